"""AggHB with no learning rate, as an Optax transformation. See auto_rule.py."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._checks import check_betas
from agghb_optax._dtypes import real_working_dtype
from agghb_optax._norm import norm
from agghb_optax._transform import auto_rule, proximal, stationarity
from agghb_optax._transform.agghb import StackedLayout
from agghb_optax._transform.auto_rule import BETAS, AutoRule, Memory, Point
from agghb_optax._transform.operators import (
    Operator,
    check_prox,
    may_be_approximate,
    penalty_of,
)
from agghb_optax._transform.state import AutoAggHBState, check_state
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Prox, Vector


def auto_agghb(
    prox: Prox | None = None, betas: Vector = BETAS
) -> optax.GradientTransformationExtraArgs:
    """AggHB with no learning rate to tune, for exact gradients.

    These are the steps of `minimize`, for a loop of your own and with no scaling. It
    estimates the loss's curvature from one gradient a step. It has no proof of
    convergence. The loss must be smooth, so put a term such as ``abs(x)`` in the prox.

    It takes any noise for curvature, and cannot be differentiated. So `run` refuses
    minibatches and ``jax.grad``, and traces the loss at full matmul precision.

    A step that proves too long is undone by the next. `run` never ends on such a step,
    or above its start unless it has met its tolerance. Its result resumes exactly if
    the first beta is 0.

    A loop of your own should end on the state's ``last_params``. It should also pass
    the loss to ``update`` as ``value=``, since only that can prove a step outside the
    loss's domain. It needs no ``optax.apply_if_finite``, which would hide such a step.

    Args:
        prox: A penalty or a constraint, as for `proximal_agghb`. The start may lie
            outside the constraint.
        betas: As for `agghb`. The weights are equal. The largest is higher than
            there, since the buffers are cleared when they overshoot.

    Returns:
        An Optax transformation with an `AutoAggHBState`. Its ``update`` needs
        ``params``, and its updates have their dtype. Put it last in a chain.

    Examples:
        >>> from agghb_optax import prox, run
        >>> loss = lambda x: 1e6 * jnp.sum((x - jnp.array([3.0, 0.5])) ** 2)
        >>> optimizer = auto_agghb(prox.box(0.0, 1.0))
        >>> print(run(loss, jnp.zeros(2), optimizer, 100).params.round(3))
        [1.  0.5]

    References:
        Malitsky and Mishchenko also estimate the curvature from gradients,
        https://arxiv.org/abs/2308.02261. The clearing of buffers follows the restarts
        of O'Donoghue and Candès.
    """
    if prox is not None:
        check_prox(prox)
    beta_vector = check_betas(betas)
    m = len(beta_vector)

    def init(params: optax.Params) -> AutoAggHBState:
        dtype = real_working_dtype(*jax.tree.leaves(params))
        return AutoAggHBState(
            momentum=StackedLayout(m, accumulator_dtype=None).init(params).momentum,
            subgradient=None if prox is None else proximal.zeros_like_buffer(params),
            penalty=penalty_of(prox, params),
            curvature=jnp.zeros((), dtype),
            is_opening=jnp.array(True),
            slope=jnp.zeros((), dtype),
            last_params=proximal.zeros_like_buffer(params),
            last_grads=proximal.zeros_like_buffer(params),
        )

    def update(
        updates: optax.Updates,
        state: AutoAggHBState | stationarity.Question,
        params: optax.Params | None = None,
        *,
        value: jax.typing.ArrayLike | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, AutoAggHBState | stationarity.Question]:
        if isinstance(state, stationarity.Question):
            step_size = auto_rule.learning_rate_at(state.state.curvature, beta_vector)
            return stationarity.answer(state, updates, params, prox, m, step_size)
        check_state(state, AutoAggHBState)
        proximal.require_params("auto_agghb", params, updates)
        trainable = Trainable(updates, params, state.momentum, m)
        here = Point(trainable.params, trainable.grads)
        last = Point(*map(trainable.take, (state.last_params, state.last_grads)))
        memory = Memory(
            trainable.stacks, abs(state.curvature), state.is_opening, state.slope, last
        )
        rule = AutoRule(
            proximal.Rule.of(prox, trainable, beta_vector, weights=np.ones(m)),
            prox_may_be_approximate=may_be_approximate(prox),
        )
        step, memory = rule.advance(memory, here, _is_valid(state, last, here, value))

        targets = _without_derivative(step.params)
        changes = optax.tree.sub(targets, here.params)
        if prox is None:
            updates, subgradient = trainable.as_updates(changes), None
        else:
            inside = Operator(prox, trainable).project(here.params)
            updates = proximal.updates_within_bounds(
                trainable, inside, changes, targets
            )
            subgradient = trainable.put(state.subgradient, step.subgradients)
        return updates, AutoAggHBState(
            momentum=trainable.put(state.momentum, memory.stacks),
            subgradient=subgradient,
            penalty=penalty_of(prox, trainable.as_tree(targets)),
            curvature=memory.curvature,
            is_opening=memory.is_opening,
            slope=memory.slope,
            last_params=trainable.put(state.last_params, memory.last.params),
            last_grads=trainable.put(state.last_grads, memory.last.grads),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _is_valid(
    state: AutoAggHBState, last: Point, here: Point, value: jax.typing.ArrayLike | None
) -> jax.Array:
    """Whether the last step ended where the loss and its gradient are finite."""
    # trials.py marks a state in these two ways, when it knows of a bad step.
    is_marked = (state.curvature < 0) | jnp.isinf(state.slope)
    is_valid = ~is_marked & jnp.isfinite(norm(here.grads))
    if value is not None:
        return is_valid & jnp.isfinite(value)
    has_stepped = state.curvature != 0
    return is_valid & ~(has_stepped & auto_rule.may_have_left_the_domain(last, here))


@jax.custom_jvp
def _without_derivative(arrays: Arrays) -> Arrays:
    return arrays


@_without_derivative.defjvp
def _refuse_derivative(primals: object, tangents: object) -> NoReturn:
    raise TypeError(
        "auto_agghb cannot be differentiated, since the derivative of its steps grows "
        "without bound. Use minimize, whose solution has its implicit derivative"
    )

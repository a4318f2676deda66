"""AggHB with no learning rate, as an Optax transformation. See auto_rule.py."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._checks import check_betas
from agghb_optax._dtypes import real_working_dtype
from agghb_optax._norm import norm
from agghb_optax._transform import proximal
from agghb_optax._transform.agghb import StackedLayout
from agghb_optax._transform.auto_rule import BETAS, AutoRule, Memory, Point
from agghb_optax._transform.state import AutoAggHBState, check_state
from agghb_optax._transform.trees.trainable import Trainable
from agghb_optax._types import Prox, Vector


def auto_agghb(
    prox: Prox | None = None, betas: Vector = BETAS
) -> optax.GradientTransformationExtraArgs:
    """AggHB with no learning rate to tune, for exact gradients.

    It estimates the loss's curvature from one gradient a step, and needs no value of
    the loss. A step that proves too long is undone by the next. So the loss does not
    fall at every step, and now and then an iterate is far off or has no finite loss.

    **It has no proof of convergence.** The loss must be smooth, so put a term such as
    ``abs(x)`` into the prox.

    **It fails with minibatches.** It takes their noise for curvature, so its rate falls
    to zero and it stalls short of the minimum. Use `proximal_agghb` for those.

    Outside its domain, a loss such as ``x - log(x)`` still has a finite gradient. Such
    a step is undone only if ``update`` gets the loss as ``value=``, as in `run`.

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
        proximal.check_prox(prox)
    beta_vector = check_betas(betas)
    m = len(beta_vector)

    def init(params: optax.Params) -> AutoAggHBState:
        dtype = real_working_dtype(*jax.tree.leaves(params))
        return AutoAggHBState(
            momentum=StackedLayout(m, accumulator_dtype=None).init(params).momentum,
            subgradient=None if prox is None else proximal.zeros_like_buffer(params),
            penalty=proximal.penalty_of(prox, params),
            curvature=jnp.zeros((), dtype),
            is_opening=jnp.array(True),
            slope=jnp.zeros((), dtype),
            last_params=proximal.zeros_like_buffer(params),
            last_grads=proximal.zeros_like_buffer(params),
        )

    def update(
        updates: optax.Updates,
        state: AutoAggHBState,
        params: optax.Params | None = None,
        *,
        value: jax.typing.ArrayLike = 0.0,
        grad: optax.Updates | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, AutoAggHBState]:
        check_state(state, AutoAggHBState)
        proximal.require_params("auto_agghb", params, updates)
        trainable = Trainable(updates, params, state.momentum, m)
        is_valid = jnp.isfinite(norm(trainable.grads)) & jnp.isfinite(value)
        last = Point(*map(trainable.take, (state.last_params, state.last_grads)))
        memory = Memory(
            trainable.stacks, state.curvature, state.is_opening, state.slope, last
        )
        on_arrays = None if prox is None else proximal.on_arrays(prox, trainable)
        rule = AutoRule(
            proximal.Rule(on_arrays, beta_vector, weights=np.ones(m)),
            prox_may_be_inexact=proximal.may_be_inexact(prox),
        )
        here = Point(trainable.params, trainable.grads)
        step, memory, undoes = rule.advance(memory, here, is_valid)

        subgradient = None
        if prox is not None:
            added = proximal.added_by_chain(trainable, grad)
            added = [jnp.where(is_valid & ~undoes, x, 0) for x in added]
            subgradients = optax.tree.add(step.subgradients, added)
            subgradient = trainable.put(state.subgradient, subgradients)
        changes = optax.tree.sub(step.params, here.params)
        return trainable.as_updates(changes), AutoAggHBState(
            momentum=trainable.put(state.momentum, memory.stacks),
            subgradient=subgradient,
            penalty=proximal.penalty_of(prox, trainable.as_tree(step.params)),
            curvature=memory.curvature,
            is_opening=memory.is_opening,
            slope=memory.slope,
            last_params=trainable.put(state.last_params, memory.last.params),
            last_grads=trainable.put(state.last_grads, memory.last.grads),
        )

    return optax.GradientTransformationExtraArgs(init, update)

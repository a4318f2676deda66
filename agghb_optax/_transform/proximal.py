"""AggHB for a smooth loss f plus a penalty or a constraint h.

``prox(v, t)`` is the z that minimises ``h(z) + |z - v|**2 / (2 * t)``. One step is::

    V[i]   = betas[i] * V[i] + gradient of f
    before = x - rate * mean(weights[i] * V[i])
    t      = rate * mean(weights)
    after  = prox(before, t)
    V[i]  += (before - after) / t

The first two lines are `agghb`. The last adds a subgradient of h, so the buffers sum
subgradients of f + h, which vanish at its minimum. Without that line the momentum would
amplify f but not h, and the method would solve a problem with a far weaker penalty.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._checks import check_betas, check_learning_rate, check_weights
from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._transform import stationarity
from agghb_optax._transform.agghb import StackedLayout, mean_factors, step_stack
from agghb_optax._transform.operators import (
    Operator,
    check_prox,
    may_be_approximate,
    penalty_of,
)
from agghb_optax._transform.state import ProximalAggHBState, check_state
from agghb_optax._transform.trees import leaves
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Array, Prox, Vector

# The rule


class Step(NamedTuple):
    """The result of one step, with an array for each trainable leaf.

    Attributes:
        changes: The new parameters less the old ones.
        step_size: The t of the formulas.
        subgradients: Those of h at the new parameters, or zeros if t is zero.
    """

    params: Arrays
    changes: Arrays
    stacks: Arrays
    step_size: jax.Array
    subgradients: Arrays


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """The step at any learning rate. `auto_agghb` shares it, and may have no prox.

    Attributes:
        nearest_subgradient: It restores what rounding took from the last line.
    """

    prox: Callable[[Arrays, jax.Array], Arrays] | None
    betas: Array
    weights: Array
    nearest_subgradient: Callable[[Arrays, Arrays], Arrays] | None = None

    @classmethod
    def of(
        cls, prox: Prox | None, trainable: Trainable, betas: Array, weights: Array
    ) -> "Rule":
        if prox is None:
            return cls(None, betas, weights)
        operator = Operator(prox, trainable)
        if may_be_approximate(prox):
            return cls(operator, betas, weights)
        return cls(operator, betas, weights, operator.nearest_subgradient)

    def step(
        self,
        rate: jax.Array,
        params: Arrays,
        grads: Arrays,
        stacks: Arrays,
    ) -> Step:
        """Takes the five lines above."""
        betas = jnp.asarray(self.betas)
        factors = mean_factors(self.weights, scale=-rate)
        plain_steps = [
            step_stack(betas, factors, stack, grad, update_dtype=None)
            for stack, grad in zip(stacks, grads, strict=True)
        ]
        changes = [change for change, _ in plain_steps]
        stacks = [stack for _, stack in plain_steps]
        before = optax.tree.add(params, changes)
        step_size = cast(-factors.sum(), real_working_dtype(*params))
        if self.prox is None:
            zeros = optax.tree.zeros_like(params)
            return Step(before, changes, stacks, step_size, zeros)

        after = self.prox(before, step_size)

        def per_step(moves: Arrays) -> Arrays:
            # A warm-up may start at a rate of zero, which tells nothing about h.
            divisor = jnp.where(step_size == 0, jnp.inf, step_size)
            return [move / cast(divisor, move.dtype) for move in moves]

        subgradients = per_step(optax.tree.sub(before, after))
        if self.nearest_subgradient is not None:
            # Unlike before - after, this keeps the digits of a small change.
            moves = optax.tree.add(optax.tree.sub(params, after), changes)
            nearest = self.nearest_subgradient(after, per_step(moves))
            exact = jax.tree.map(_with_derivative_of, subgradients, nearest)
            subgradients = optax.tree.where(step_size == 0, subgradients, exact)

        def whole_change(
            x: jax.Array, change: jax.Array, before: jax.Array, after: jax.Array
        ) -> jax.Array:
            # Where after is 0, x + (after - x) is exactly 0. But after - x loses the
            # digits of a small change, so it is taken only where the prox has acted.
            return jnp.where(after == before, change, after - x)

        return Step(
            params=after,
            changes=jax.tree.map(whole_change, params, changes, before, after),
            stacks=jax.tree.map(lambda v, u: v + u[None], stacks, subgradients),
            step_size=step_size,
            subgradients=subgradients,
        )


def _with_derivative_of(source: jax.Array, value: jax.Array) -> jax.Array:
    return value + (source - jax.lax.stop_gradient(source))


# What the optimizers need around it


def updates_within_bounds(
    trainable: Trainable, inside: Arrays, changes: Arrays, targets: Arrays
) -> optax.Updates:
    """Returns the changes as updates, rounded so that none ends outside a bound.

    Take a lower bound of 1e-10 in float32. From 1, the change rounds to -1 and would
    end at 0, so it is shortened. From -1, which is outside, it rounds to 1 and would
    end at 0 too, so it is lengthened.

    Args:
        inside: The parameters, moved into the constraint.
    """

    def rounded(
        x: jax.Array,
        inside: jax.Array,
        change: jax.Array,
        target: jax.Array,
        dtype: np.dtype,
    ) -> jax.Array:
        if jnp.iscomplexobj(x):
            return change
        numbers = jnp.finfo(dtype)
        eps = float(numbers.eps)
        applied = jax.lax.reduce_precision(change, numbers.nexp, numbers.nmant)
        miss = (x + applied) - target
        comes_from_outside = abs(x - inside) > abs(target - inside)
        inwards = jnp.sign(jnp.where(comes_from_outside, change, -change))
        ends_outside = inwards * miss < -eps * abs(target)
        return jnp.where(ends_outside, change + inwards * eps * abs(change), change)

    columns = (trainable.params, inside, changes, targets, trainable.param_dtypes)
    return trainable.as_updates(list(map(rounded, *columns)))


def require_params(
    name: str, params: optax.Params | None, grads: optax.Updates
) -> None:
    if params is None and jax.tree.leaves(grads):
        raise ValueError(
            f"{name} needs the parameters: call update(grads, state, params)"
        )


def zeros_like_buffer(params: optax.Params) -> optax.Updates:
    return jax.tree.map(lambda x: leaves.zero_buffer(x, accumulator_dtype=None), params)


# The public function


def proximal_agghb(
    learning_rate: optax.ScalarOrSchedule,
    prox: Prox,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    weights: Vector | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AggHB with a penalty or a constraint, such as that of a lasso or a box.

    It minimises ``loss + h``, given the gradient of the loss alone and the proximal
    operator of h. Every iterate is a result of that operator, so zeros are exact and
    bounds hold. The start may lie outside the constraint. It takes minibatches and
    schedules. For exact gradients, `minimize` needs no learning rate.

    Put it last in a chain, since a later change to its updates would undo the prox. An
    earlier member changes the loss's gradient, but not the penalty's. So a clipping
    that is still active at the solution makes the penalty stronger.

    Args:
        learning_rate, betas, weights: As for `agghb`, which this is if the prox does
            nothing.
        prox: ``prox(params, step_size)`` returns the z that minimises
            ``h(z) + |z - params|**2 / (2 * step_size)``. It gets the whole tree, in at
            least float32, with None for each leaf that is not trained. If it has an
            attribute ``penalty(params)`` that returns h, the state keeps that value.
            ``agghb_optax.prox`` has ready-made ones.

    Returns:
        An Optax transformation with a `ProximalAggHBState`. Its ``update`` needs
        ``params``, and its updates have their dtype.

    Examples:
        >>> from agghb_optax import prox, run
        >>> loss = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> optimizer = proximal_agghb(0.5, prox.l1(1.0))
        >>> print(run(loss, jnp.ones(2), optimizer, 1000).params.round(3))
        [2. 0.]

    References:
        With one beta and a constant rate, this is iPiano, of Ochs et al. (2014).
    """
    check_prox(prox)
    beta_vector = check_betas(betas)
    m = len(beta_vector)
    weight_vector = check_weights(weights, m)
    learning_rate = check_learning_rate(learning_rate)

    def init(params: optax.Params) -> ProximalAggHBState:
        return ProximalAggHBState(
            count=jnp.zeros((), jnp.int32),
            momentum=StackedLayout(m, accumulator_dtype=None).init(params).momentum,
            step_size=jnp.zeros((), real_working_dtype(*jax.tree.leaves(params))),
            subgradient=zeros_like_buffer(params),
            penalty=penalty_of(prox, params),
        )

    def update(
        updates: optax.Updates,
        state: ProximalAggHBState | stationarity.Question,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, ProximalAggHBState | stationarity.Question]:
        if isinstance(state, stationarity.Question):
            step_size = state.state.step_size
            return stationarity.answer(state, updates, params, prox, m, step_size)
        check_state(state, ProximalAggHBState)
        require_params("proximal_agghb", params, updates)
        trainable = Trainable(updates, params, state.momentum, m)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate

        # The jump from a start outside the constraint must not become momentum.
        inside = Operator(prox, trainable).project(trainable.params)
        rule = Rule.of(prox, trainable, beta_vector, weight_vector)
        step = rule.step(cast(rate, float), inside, trainable.grads, trainable.stacks)
        changes = [
            jnp.where(x == start, change, after - x)
            for x, start, change, after in zip(
                trainable.params, inside, step.changes, step.params, strict=True
            )
        ]

        subgradients = optax.tree.where(
            step.step_size == 0, trainable.take(state.subgradient), step.subgradients
        )
        new_state = ProximalAggHBState(
            count=optax.safe_increment(state.count),
            momentum=trainable.put(state.momentum, step.stacks),
            step_size=cast(step.step_size, state.step_size.dtype),
            subgradient=trainable.put(state.subgradient, subgradients),
            penalty=penalty_of(prox, trainable.as_tree(step.params)),
        )
        return updates_within_bounds(trainable, inside, changes, step.params), new_state

    return optax.GradientTransformationExtraArgs(init, update)

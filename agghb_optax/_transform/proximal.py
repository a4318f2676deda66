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

import chex
import jax
import jax.numpy as jnp
import optax

from agghb_optax import prox as ready_made
from agghb_optax._checks import check_betas, check_learning_rate, check_weights
from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._transform.agghb import StackedLayout, mean_factors, step_stack
from agghb_optax._transform.state import ProximalAggHBState, check_state
from agghb_optax._transform.trees import align, leaves
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Array, Prox, Vector
from agghb_optax.prox._leafwise import Leafwise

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
    """The step at any learning rate. `auto_agghb` shares it, and may have no prox."""

    prox: Callable[[Arrays, jax.Array], Arrays] | None
    betas: Array
    weights: Array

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

        def subgradient(before: jax.Array, after: jax.Array) -> jax.Array:
            # A warm-up may start at a rate of zero, which tells nothing about h.
            divisor = jnp.where(step_size == 0, jnp.inf, step_size)
            return (before - after) / cast(divisor, before.dtype)

        def whole_change(
            x: jax.Array, change: jax.Array, before: jax.Array, after: jax.Array
        ) -> jax.Array:
            # Where after is 0, x + (after - x) is exactly 0. But after - x loses the
            # digits of a small change, so it is taken only where the prox has acted.
            return jnp.where(after == before, change, after - x)

        subgradients = jax.tree.map(subgradient, before, after)
        return Step(
            params=after,
            changes=jax.tree.map(whole_change, params, changes, before, after),
            stacks=jax.tree.map(lambda v, u: v + u[None], stacks, subgradients),
            step_size=step_size,
            subgradients=subgradients,
        )


# What the optimizers need around it


def on_arrays(
    prox: Prox, trainable: Trainable
) -> Callable[[Arrays, jax.Array], Arrays]:
    """Returns the prox as a function of the trainable leaves. It still sees a tree."""

    def call(arrays: Arrays, step_size: jax.Array) -> Arrays:
        returned = call_checked(prox, trainable.as_tree(arrays), step_size)
        return trainable.take_checked(returned, "the result of prox")

    return call


def call_checked(
    prox: Prox, params: optax.Params, step_size: chex.ArrayTree
) -> optax.Params:
    returned = prox(params, step_size)
    given_structure: object = jax.tree.structure(params)
    returned_structure: object = jax.tree.structure(returned)
    if returned_structure != given_structure:
        raise ValueError(
            f"prox must return a tree like the one that it gets. It got "
            f"{given_structure}, and returned {returned_structure}"
        )
    return returned


def penalty_of(prox: Prox | None, params: optax.Params) -> jax.Array | None:
    """Returns h at these parameters, or None if the prox does not tell."""
    if prox is None or not hasattr(prox, "penalty"):
        return None
    # An optimizer's init also takes mere shapes.
    params = jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x,
        params,
    )
    return cast(prox.penalty(params), real_working_dtype(*jax.tree.leaves(params)))


def may_be_inexact(prox: Prox | None) -> bool:
    """Whether the prox may come from an iteration, as any but a ready-made one may."""
    return prox is not None and not isinstance(prox, Leafwise)


def check_prox(prox: object) -> None:
    # The makers in agghb_optax.prox are functions too, and easily passed uncalled.
    is_maker = any(prox is getattr(ready_made, name) for name in ready_made.__all__)
    if is_maker or not callable(prox):
        raise TypeError(
            "prox must be a function prox(params, step_size), such as prox.l1(0.1) "
            f"from agghb_optax, got {prox!r}"
        )
    if any(prox is projection for projection in vars(optax.projections).values()):
        raise TypeError(
            "a projection would take the step size for its own second argument: pass "
            "prox.from_projection(projection, ...) from agghb_optax"
        )


def require_params(
    name: str, params: optax.Params | None, grads: optax.Updates
) -> None:
    if params is None and jax.tree.leaves(grads):
        raise ValueError(
            f"{name} needs the parameters: call update(grads, state, params)"
        )


def zeros_like_buffer(params: optax.Params) -> optax.Updates:
    return jax.tree.map(lambda x: leaves.zero_buffer(x, accumulator_dtype=None), params)


def added_by_chain(trainable: Trainable, loss_grads: optax.Updates | None) -> Arrays:
    """Returns what earlier members of a chain added to the loss's gradient, or zeros.

    A weight decay is such a member. A run is at rest once the loss's gradient, this
    and the prox's subgradient sum to zero. So the state keeps the sum of the last two,
    and `run` adds the first.
    """
    given = align.by_path(loss_grads)
    is_comparable = all(
        getattr(given.get(path), "shape", None) == grad.shape
        for path, grad in align.by_path(trainable.as_tree(trainable.grads)).items()
        if grad is not None
    )
    if not is_comparable:  # There is no grad=, or a wrapper has rearranged the tree.
        return optax.tree.zeros_like(trainable.grads)
    return optax.tree.sub(trainable.grads, trainable.take_checked(loss_grads, "grad"))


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
    operator of h. Every iterate is a result of that operator. So zeros are exact, and
    constraints hold up to the rounding of ``optax.apply_updates``. It takes minibatches
    and schedules. For exact gradients, `auto_agghb` needs no learning rate.

    Put it last in a chain, since a later change to its updates would undo the prox.
    Clipping before it weakens the loss but not the penalty, so it moves the solution
    unless it is inactive there. Start inside the constraint, or the first jump into it
    becomes momentum.

    The penalty is lost in rounding if ``learning_rate * strength`` is below the
    precision of the parameters. For the same reason, a ``tolerance`` must be above
    about ``eps * norm(params) / learning_rate``.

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
        state: ProximalAggHBState,
        params: optax.Params | None = None,
        *,
        grad: optax.Updates | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, ProximalAggHBState]:
        check_state(state, ProximalAggHBState)
        require_params("proximal_agghb", params, updates)
        trainable = Trainable(updates, params, state.momentum, m)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rule = Rule(on_arrays(prox, trainable), beta_vector, weight_vector)
        step = rule.step(
            cast(rate, float),
            trainable.params,
            trainable.grads,
            trainable.stacks,
        )
        subgradients = optax.tree.where(
            step.step_size == 0,
            trainable.take(state.subgradient),
            optax.tree.add(step.subgradients, added_by_chain(trainable, grad)),
        )
        return trainable.as_updates(step.changes), ProximalAggHBState(
            count=optax.safe_increment(state.count),
            momentum=trainable.put(state.momentum, step.stacks),
            step_size=cast(step.step_size, state.step_size.dtype),
            subgradient=trainable.put(state.subgradient, subgradients),
            penalty=penalty_of(prox, trainable.as_tree(step.params)),
        )

    return optax.GradientTransformationExtraArgs(init, update)

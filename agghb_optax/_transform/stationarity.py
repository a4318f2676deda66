"""How far a point is from stationary, as the optimizer that holds the prox sees it.

That optimizer may lie under any wrappers, and only its state is sure to pass through
them all. So a caller puts a `Question` in place of that state, and calls ``update``
with a gradient of zero. The optimizer then takes no step, and returns the answer as its
new state. Whatever gradient reaches it was added on the way, as by a weight decay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._norm import norm
from agghb_optax._transform.operators import Operator, may_be_approximate, penalty_of
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Prox

UNANSWERED = -1.0  # A wrapper such as optax.MultiSteps may keep the old state.

_ROUNDING_ERRORS = 4  # A move of this many is visible.
_LONG_OVER_SHORT = 1000  # The short step shows entries far below the largest.


class Answer(NamedTuple):
    """What an optimizer with a prox knows of a point.

    Attributes:
        residual_norm: That of the whole objective's least subgradient.
        added_norm: That of what was added to the gradient, or `UNANSWERED`.
        penalty: It is 0 if the prox does not tell.
        knows_objective: Whether the objective is just the loss plus that penalty. It
            is not with a weight decay, or outside the constraint.
    """

    residual_norm: jax.Array
    added_norm: jax.Array
    penalty: jax.Array
    knows_objective: jax.Array


class Question(NamedTuple):
    """Stands in for the ``state`` of `proximal_agghb` or `auto_agghb`.

    Attributes:
        grad: The loss's gradient, in a tree like that optimizer's parameters.
        tolerance: The least residual that must not be lost in rounding, if any.
    """

    state: optax.OptState
    grad: optax.Updates
    tolerance: jax.typing.ArrayLike | None
    answer: Answer


def answer(
    question: Question,
    added: optax.Updates,
    params: optax.Params,
    prox: Prox | None,
    m: int,
    last_step_size: jax.Array,
) -> tuple[optax.Updates, Question]:
    """Returns updates of zero, and the question with its answer."""
    trainable = Trainable(added, params, question.state.momentum, m)
    x = trainable.params
    residual = optax.tree.add(trainable.take(question.grad), trainable.grads)
    added_norm = norm(trainable.grads)
    knows_objective = added_norm == 0
    penalty = penalty_of(prox, trainable.as_tree(x))

    if prox is not None:
        operator = Operator(prox, trainable)
        dtypes = trainable.param_dtypes
        eps = max((float(jnp.finfo(dtype).eps) for dtype in dtypes), default=0.0)
        if may_be_approximate(prox):
            residual = _largest_mapping(
                operator, residual, last_step_size, question.tolerance, eps
            )
        else:
            residual = _least_subgradient(operator, residual, eps)
        is_inside = norm(optax.tree.sub(x, operator.project(x))) <= eps**0.5 * norm(x)
        knows_objective &= is_inside & (penalty is not None)

    penalty = jnp.zeros(()) if penalty is None else penalty
    found = Answer(norm(residual), added_norm, penalty, knows_objective)
    no_step = trainable.as_updates(optax.tree.zeros_like(x))
    found = optax.tree.cast_like(found, question.answer)
    return no_step, question._replace(answer=found)


def _least_subgradient(operator: Operator, grads: Arrays, eps: float) -> Arrays:
    """Outside the constraint there is none, so a wall of slope 1 / eps stands in."""
    x = operator.trainable.params
    inside = operator.project(x)
    of_wall = [outside / eps for outside in _beyond_rounding(x, inside, eps)]
    # A parameter within its rounding of a bound counts as at that bound.
    for factor in (1 - eps, 1 + eps):
        nudged = [factor * leaf for leaf in x]
        clipped = operator.project(nudged)
        inside = [
            jnp.where(after == before, old, after)
            for before, after, old in zip(nudged, clipped, inside, strict=True)
        ]
    of_penalty = operator.nearest_subgradient(inside, [-grad for grad in grads])
    return optax.tree.add(grads, of_penalty, of_wall)


def _largest_mapping(
    operator: Operator,
    grads: Arrays,
    last_step_size: jax.Array,
    tolerance: jax.typing.ArrayLike | None,
    eps: float,
) -> Arrays:
    """Returns a *gradient mapping*: a proximal gradient step, over its step size.

    It is 0 at a solution. The step size is the optimizer's own if possible, since an
    approximate prox has another solution for each. But a short step can lose the
    residual in rounding, and a long one can hide it behind a bound or a zero.
    """
    x = operator.trainable.params

    def mapping(step_size: jax.Array) -> Arrays:
        steps = [cast(step_size, grad.dtype) * grad for grad in grads]
        after = operator(optax.tree.sub(x, steps), step_size)
        return [
            move / cast(step_size, move.dtype)
            for move in _beyond_rounding(x, after, eps)
        ]

    size = jnp.where(norm(x) == 0, 1, norm(x))
    slope = norm(grads)
    longest = size / jnp.maximum(slope, eps**2)  # Its step is as long as the point.
    own = jnp.minimum(cast(last_step_size, size.dtype), longest)
    visible_move = _ROUNDING_ERRORS * eps * size
    if tolerance is None:
        least_residual = eps**0.5 * (1 + slope)  # It is only recorded, so this will do.
        return mapping(jnp.maximum(own, visible_move / least_residual))

    # At this step size, a residual of the tolerance makes a visible move.
    least_residual = jnp.maximum(cast(tolerance, slope.dtype), eps * slope + eps**3)
    resolving = visible_move / least_residual
    long = mapping(jnp.maximum(own, resolving))
    short = mapping(jnp.maximum(own, resolving / _LONG_OVER_SHORT))
    return optax.tree.where(norm(short) > norm(long), short, long)


def _beyond_rounding(x: Arrays, other: Arrays, eps: float) -> Arrays:
    """Returns ``x - other``, with 0 for each entry that is within the rounding of x."""
    pairs = zip(x, optax.tree.sub(x, other), strict=True)
    return [jnp.where(abs(move) <= eps * abs(leaf), 0, move) for leaf, move in pairs]

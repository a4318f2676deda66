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
from agghb_optax._transform.operators import Operator, may_be_inexact, penalty_of
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Prox

UNANSWERED = -1.0  # A wrapper such as optax.MultiSteps may keep the old state.

_ROUNDING_ERRORS = 4  # A residual of the tolerance moves a point by this many.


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
        # In half precision, a parameter at a bound is only near it.
        if may_be_inexact(prox) or any(dtype.itemsize < 4 for dtype in dtypes):
            step_size = _resolving_step_size(
                x, residual, last_step_size, question.tolerance, eps
            )
            residual = _gradient_mapping(operator, residual, step_size)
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
    of_penalty = operator.nearest_subgradient(inside, [-grad for grad in grads])
    of_wall = [outside / eps for outside in optax.tree.sub(x, inside)]
    return optax.tree.add(grads, of_penalty, of_wall)


def _gradient_mapping(
    operator: Operator, grads: Arrays, step_size: jax.Array
) -> Arrays:
    """Returns a proximal gradient step over its step size. It is 0 at a solution."""
    x = operator.trainable.params
    steps = [cast(step_size, grad.dtype) * grad for grad in grads]
    after = operator(optax.tree.sub(x, steps), step_size)
    return [moved / cast(step_size, moved.dtype) for moved in optax.tree.sub(x, after)]


def _resolving_step_size(
    x: Arrays,
    grads: Arrays,
    last_step_size: jax.Array,
    tolerance: jax.typing.ArrayLike | None,
    eps: float,
) -> jax.Array:
    """Returns the step size at which a gradient mapping tells the truth.

    That is the optimizer's own if possible, since an inexact prox has another solution
    for each. But a step that is longer than the point could hide the residual behind a
    bound, and a very short one would lose it in rounding.
    """
    size = norm(x)
    size = jnp.where(size == 0, 1, size)
    slope = norm(grads)
    smallest_residual = eps**0.5 * (1 + slope)
    if tolerance is not None:
        smallest_residual = jnp.maximum(cast(tolerance, slope.dtype), eps * slope)
    longest = size / jnp.maximum(slope, eps**2)
    shortest = _ROUNDING_ERRORS * eps * size / jnp.maximum(smallest_residual, eps**3)
    return jnp.maximum(jnp.minimum(cast(last_step_size, size.dtype), longest), shortest)

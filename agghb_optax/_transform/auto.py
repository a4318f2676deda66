"""AggHB that finds its own learning rate, from the gradients alone.

The rate is just below the one at which a quadratic with curvature L would diverge. L is
an estimate. The gradients at both ends of the last step give a curvature, which we say
was *seen*. They also tell whether the step *ended uphill*, past the lowest point on its
line. The first row that fits decides what follows:

    the last step                        L becomes           and
    saw more than 4 L, or a NaN          4 L                 the step is *undone*
    ended uphill, saw less than 0.6 L    1.15 L              a *restart*
    ended uphill, saw less than L        1.15 L
    any other                            max(0.93 L, seen)

- To undo a step, the next is taken from the point before it, with no momentum.
- A restart clears the buffers. The rate was safe, so it was the momentum that overshot.
- L rises after an uphill end since the step may have leapt over a sharp bend. That
  could go on for ever.
- Otherwise L sinks. If it sinks too far, the direction with the highest curvature
  oscillates, and so is seen before it does harm.

A run starts with an *opening*: L starts far too high, and falls tenfold a step with no
momentum. That ends once L meets what is seen, or a step ends uphill and is undone. A
step that sees almost no curvature starts another opening.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._checks import check_betas
from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._norm import norm
from agghb_optax._transform import proximal
from agghb_optax._transform.agghb import StackedLayout
from agghb_optax._transform.state import AutoAggHBState, check_state
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Array, Prox, Vector

Tree = TypeVar("Tree")

# These were chosen on TUNING in experiments/solvers/problems.py, and on test_auto.py.
_SHARE_OF_LIMIT = 0.85  # The rate, over the one at which a quadratic diverges.
_LEAST_COSINE = 0.1  # It caps what is seen if the gradient changes sideways.
_UNDO_ABOVE = 4  # A step that sees this times L is undone, and L grows by this factor.
_RESTART_BELOW = 0.6  # Only a step that sees less than this times L causes a restart.
_REOPEN_BELOW = 1e-6  # A step that sees less than this times L starts another opening.
_RISING, _SINKING, _FALLING = 1.15, 0.93, 0.1  # The factors of L. It falls in openings.
_FIRST_STEP = 1e-4  # About the first step's length, over 1 + |params|.


class _Point(NamedTuple):
    params: Arrays
    grads: Arrays


class _Seen(NamedTuple):
    curvature: jax.Array
    ended_uphill: jax.Array


class _Estimate(NamedTuple):
    """The curvature L, which is 0 until there has been a finite gradient."""

    curvature: jax.Array
    is_opening: jax.Array


# What the last step showed, and what follows from it


def _look_back(last: _Point, here: _Point, slope_at_last: jax.Array) -> _Seen:
    """With the step s and the gradient's change y, the curvature is |y|**2 / <y, s>.

    That weights the steep directions more than |y| / |s| does, so it sees an
    oscillation sooner. It is computed as |y| / (|s| cosine), with a floor under the
    cosine. So a concave stretch counts as strongly curved, and not as negative.
    """
    step = optax.tree.sub(here.params, last.params)
    change = optax.tree.sub(here.grads, last.grads)
    # An entry that the prox holds still cannot oscillate, so it is left out.
    change = jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), step, change)
    added_slope = _component(change, along=step)
    change_norm = norm(change)
    cosine = jnp.maximum(_divide(added_slope, change_norm), _LEAST_COSINE)
    curvature = _divide(change_norm, norm(step) * cosine)
    return _Seen(curvature, ended_uphill=slope_at_last + added_slope > 0)


def _must_undo(seen: _Seen, old: _Estimate, is_valid: jax.Array) -> jax.Array:
    is_short_enough = is_valid & (seen.curvature <= _UNDO_ABOVE * old.curvature)
    has_stepped = old.curvature > 0
    return has_stepped & (~is_short_enough | (old.is_opening & seen.ended_uphill))


def _must_restart(seen: _Seen, old: _Estimate) -> jax.Array:
    return seen.ended_uphill & (seen.curvature < _RESTART_BELOW * old.curvature)


def _first_estimate(here: _Point, is_valid: jax.Array) -> _Estimate:
    guess = jnp.maximum(_unit_curvature(here) / _FIRST_STEP, _least_curvature(here))
    return _Estimate(jnp.where(is_valid, guess, 0), is_opening=jnp.array(True))


def _estimate_after_undo(seen: _Seen, old: _Estimate, last: _Point) -> _Estimate:
    # A gradient of zero gave L no scale, so what was seen is the better guess.
    was_blind = (norm(last.grads) == 0) & jnp.isfinite(seen.curvature)
    guess = jnp.where(was_blind, seen.curvature, 0)
    return _Estimate(jnp.maximum(_UNDO_ABOVE * old.curvature, guess), jnp.array(False))


def _next_estimate(seen: _Seen, old: _Estimate, here: _Point) -> _Estimate:
    must_rise = seen.ended_uphill & (seen.curvature < old.curvature)
    drifted = old.curvature * jnp.where(must_rise, _RISING, _SINKING)
    proposed = jnp.where(old.is_opening, _FALLING * old.curvature, drifted)
    floor = jnp.maximum(seen.curvature, _least_curvature(here))
    opens_again = floor < _REOPEN_BELOW * old.curvature
    is_opening = jnp.where(old.is_opening, floor < proposed, opens_again)
    return _Estimate(jnp.maximum(proposed, floor), is_opening)


def _unit_curvature(point: _Point) -> jax.Array:
    """Returns the L at which a step is about as long as the parameters are."""
    return norm(point.grads) / (1 + norm(point.params))


def _least_curvature(point: _Point) -> jax.Array:
    """Returns the L below which a step would drown the parameters in its rounding.

    Nothing else stops L if the loss is linear, or if the prox holds all entries still.
    """
    unit = _unit_curvature(point)
    numbers = jnp.finfo(unit.dtype)
    return jnp.maximum(unit * numbers.eps**0.5, numbers.tiny / numbers.eps)


def _keep_finite(estimate: _Estimate) -> _Estimate:
    """Caps L, so that its multiples are finite and the learning rate is not zero."""
    largest = jnp.finfo(estimate.curvature.dtype).max / 64
    return estimate._replace(curvature=jnp.minimum(estimate.curvature, largest))


def _learning_rate(curvature: jax.Array, betas: Array) -> jax.Array:
    """Returns a share of `theory.stability_limit`, or 0 while there is no estimate."""
    limit_at_one = 2 / jnp.mean(1 / (1 + cast(betas, curvature.dtype)))
    return _divide(_SHARE_OF_LIMIT * limit_at_one, curvature)


# Small operations on lists of arrays


def _component(vector: Arrays, along: Arrays) -> jax.Array:
    """Returns the real inner product of a vector with a direction of length 1."""
    dtype = real_working_dtype(*vector)
    pairs = zip(vector, _divide(along, norm(along)), strict=True)
    terms = (cast(jnp.sum(x.conj() * y).real, dtype) for x, y in pairs)
    return sum(terms, jnp.zeros((), dtype))


def _divide(tree: Tree, divisor: jax.Array) -> Tree:
    """Divides each array, and gives zeros for a divisor of zero."""
    divisor = jnp.where(divisor == 0, jnp.inf, divisor)
    return jax.tree.map(lambda x: x / cast(divisor, x.dtype), tree)


def _zero_unless(condition: jax.Array, arrays: Arrays) -> Arrays:
    return [jnp.where(condition, x, 0) for x in arrays]


# The public function


def auto_agghb(
    prox: Prox | None = None, betas: Vector = (0.0, 0.9, 0.99, 0.999)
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
    rule = proximal.Rule(prox, beta_vector, weights=np.ones(m))

    def init(params: optax.Params) -> AutoAggHBState:
        dtype = real_working_dtype(*jax.tree.leaves(params))
        return AutoAggHBState(
            momentum=StackedLayout(m, accumulator_dtype=None).init(params).momentum,
            subgradient=None if prox is None else proximal.zeros_like_buffer(params),
            penalty=rule.penalty(params),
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
        here = _Point(trainable.params, _zero_unless(is_valid, trainable.grads))
        last = _Point(*map(trainable.take, (state.last_params, state.last_grads)))

        old = _Estimate(state.curvature, state.is_opening)
        seen = _look_back(last, here, state.slope)
        undoes = _must_undo(seen, old, is_valid)
        raised = _estimate_after_undo(seen, old, last)
        revised = optax.tree.where(undoes, raised, _next_estimate(seen, old, here))
        first = _first_estimate(here, is_valid)
        new = _keep_finite(optax.tree.where(old.curvature == 0, first, revised))

        origin = optax.tree.where(undoes, last, here)
        restarts = undoes | old.is_opening | new.is_opening | _must_restart(seen, old)
        stacks = _zero_unless(~restarts, trainable.stacks)
        rate = _learning_rate(new.curvature, beta_vector)
        step = rule.step(trainable, rate, origin.params, origin.grads, stacks)
        slope = _component(
            optax.tree.add(origin.grads, step.subgradients),
            along=optax.tree.sub(step.params, origin.params),
        )

        subgradient = None
        if prox is not None:
            added = proximal.added_by_chain(trainable, grad)
            added = _zero_unless(is_valid & ~undoes, added)  # It may hold a NaN.
            subgradients = optax.tree.add(step.subgradients, added)
            subgradient = trainable.put(state.subgradient, subgradients)
        changes = optax.tree.sub(step.params, here.params)
        return trainable.as_updates(changes), AutoAggHBState(
            momentum=trainable.put(state.momentum, step.stacks),
            subgradient=subgradient,
            penalty=rule.penalty(trainable.as_tree(step.params)),
            curvature=new.curvature,
            is_opening=new.is_opening,
            slope=slope,
            last_params=trainable.put(state.last_params, origin.params),
            last_grads=trainable.put(state.last_grads, origin.grads),
        )

    return optax.GradientTransformationExtraArgs(init, update)

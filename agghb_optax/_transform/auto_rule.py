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

A prox that comes from a fixed number of iterations has another solution for each rate.
So L is *held* once a change of the rate moves the step more than an exact prox allows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._norm import inner, norm
from agghb_optax._transform import proximal
from agghb_optax._transform.trees.trainable import Arrays
from agghb_optax._types import Array

Tree = TypeVar("Tree")

BETAS = (0.0, 0.9, 0.99, 0.999)

# These were chosen on TUNING in experiments/solvers/problems.py, and on test_auto.py.
_SHARE_OF_LIMIT = 0.85  # The rate, over the one at which a quadratic diverges.
_LEAST_COSINE = 0.1  # It caps what is seen if the gradient changes across the step.
_UNDO_ABOVE = 4  # A step that sees this times L is undone, and L grows by this factor.
_RESTART_BELOW = 0.6  # Only a step that sees less than this times L causes a restart.
_REOPEN_BELOW = 1e-6  # A step that sees less than this times L starts another opening.
_RISING, _SINKING, _FALLING = 1.15, 0.93, 0.1  # The factors of L. It falls in openings.
_FIRST_STEP = 1e-4  # About the first step's length, over 1 + |params|.
_HOLD_ABOVE = 2  # How much further than an exact prox's a step must move, to hold L.


class Point(NamedTuple):
    params: Arrays
    grads: Arrays


class Memory(NamedTuple):
    """What one step hands to the next. `AutoAggHBState` describes the fields."""

    stacks: Arrays
    curvature: jax.Array
    is_opening: jax.Array
    slope: jax.Array
    last: Point


class _Seen(NamedTuple):
    curvature: jax.Array
    ended_uphill: jax.Array


class _Estimate(NamedTuple):
    """The curvature L, which is 0 until there has been a finite gradient."""

    curvature: jax.Array
    is_opening: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class AutoRule:
    """The step of `auto_agghb`, on lists of arrays. `minimize` sets the last two.

    Attributes:
        to_scaled: Takes a vector to the variables in which its length is measured.
        first_curvature: The L from which the first opening falls, if a bound is known.
    """

    rule: proximal.Rule
    prox_may_be_approximate: bool
    to_scaled: Callable[[Arrays], Arrays] = list
    first_curvature: float | None = None

    def advance(
        self, memory: Memory, here: Point, is_valid: jax.Array
    ) -> tuple[proximal.Step, Memory]:
        """Returns the next step and the new memory. An invalid point is undone."""
        here = Point(here.params, _zero_unless(is_valid, here.grads))
        old = _Estimate(memory.curvature, memory.is_opening)
        moved = Point(*map(self.to_scaled, optax.tree.sub(here, memory.last)))
        seen = _look_back(moved, memory.slope)
        undoes = _must_undo(seen, old, is_valid)
        new = self._revise(seen, old, undoes, here, memory.last, is_valid)

        origin = optax.tree.where(undoes, memory.last, here)
        starts_afresh = undoes | old.is_opening | new.is_opening
        restarts = starts_afresh | _must_restart(seen, old)
        stacks = _zero_unless(~restarts, memory.stacks)

        def step_at(curvature: jax.Array) -> proximal.Step:
            rate = learning_rate_at(curvature, self.rule.betas)
            return self.rule.step(rate, origin.params, origin.grads, stacks)

        step = step_at(new.curvature)
        if self.prox_may_be_approximate:
            held = step_at(old.curvature)
            may_hold = ~starts_afresh & (seen.curvature <= old.curvature)
            holds = may_hold & self._shows_approximate_prox(step, held)
            step, new = optax.tree.where(holds, (held, old), (step, new))

        slope = _component(
            self.to_scaled(optax.tree.add(origin.grads, step.subgradients)),
            along=self.to_scaled(optax.tree.sub(step.params, origin.params)),
        )
        return step, Memory(step.stacks, *new, slope, origin)

    def _revise(
        self,
        seen: _Seen,
        old: _Estimate,
        undoes: jax.Array,
        here: Point,
        last: Point,
        is_valid: jax.Array,
    ) -> _Estimate:
        """Returns the new L, by the table above."""
        # The L at which a step is about as long as the parameters are.
        unit = norm(self.to_scaled(here.grads)) / (
            1 + norm(self.to_scaled(here.params))
        )
        raised = _estimate_after_undo(seen, old, last)
        revised = optax.tree.where(undoes, raised, _next_estimate(seen, old, unit))
        guess = self.first_curvature or unit / _FIRST_STEP
        first = _first_estimate(guess, unit, is_valid)
        return _keep_finite(optax.tree.where(old.curvature == 0, first, revised))

    def _shows_approximate_prox(
        self, new: proximal.Step, old: proximal.Step
    ) -> jax.Array:
        """With an exact prox, a step changes by no larger a share than its rate."""
        share = abs(_divide(new.step_size, old.step_size) - 1)
        difference = norm(self.to_scaled(optax.tree.sub(new.changes, old.changes)))
        return difference > _HOLD_ABOVE * share * norm(self.to_scaled(old.changes))


# What the last step showed, and what follows from it


def _look_back(moved: Point, slope_at_last: jax.Array) -> _Seen:
    """With the step s and the gradient's change y, the curvature is |y|**2 / <y, s>.

    That weights the steep directions more than |y| / |s| does, so it sees an
    oscillation sooner. It is computed as |y| / (|s| cosine), with a floor under the
    cosine. So a concave stretch counts as strongly curved, and not as negative.
    """
    step, change = moved
    # An entry that the prox holds still cannot oscillate, so it is left out.
    change = jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), step, change)
    added_slope = _component(change, along=step)
    change_norm = norm(change)
    cosine = jnp.maximum(_divide(added_slope, change_norm), _LEAST_COSINE)
    curvature = _divide(change_norm, norm(step) * cosine)
    return _Seen(curvature, ended_uphill=slope_at_last + added_slope > 0)


def may_have_left_the_domain(last: Point, here: Point) -> jax.Array:
    """Whether a step was longer than the parameters, and the slope fell along it.

    A leap over the pole of a logarithm looks like that. A concave loss does too, and
    is then crossed in shorter steps.
    """
    step, change = optax.tree.sub(here, last)
    is_long = norm(step) > norm(last.params) + 10 * _FIRST_STEP
    return is_long & (_component(change, along=step) < -_LEAST_COSINE * norm(change))


def _must_undo(seen: _Seen, old: _Estimate, is_valid: jax.Array) -> jax.Array:
    is_short_enough = is_valid & (seen.curvature <= _UNDO_ABOVE * old.curvature)
    has_stepped = old.curvature > 0
    return has_stepped & (~is_short_enough | (old.is_opening & seen.ended_uphill))


def _must_restart(seen: _Seen, old: _Estimate) -> jax.Array:
    return seen.ended_uphill & (seen.curvature < _RESTART_BELOW * old.curvature)


def _first_estimate(
    guess: jax.typing.ArrayLike, unit: jax.Array, is_valid: jax.Array
) -> _Estimate:
    guess = jnp.maximum(guess, _least_curvature(unit))
    return _Estimate(jnp.where(is_valid, guess, 0), is_opening=jnp.array(True))


def _estimate_after_undo(seen: _Seen, old: _Estimate, last: Point) -> _Estimate:
    # A gradient of zero gave L no scale, so what was seen is the better guess.
    was_blind = (norm(last.grads) == 0) & jnp.isfinite(seen.curvature)
    guess = jnp.where(was_blind, seen.curvature, 0)
    return _Estimate(jnp.maximum(_UNDO_ABOVE * old.curvature, guess), jnp.array(False))


def _next_estimate(seen: _Seen, old: _Estimate, unit: jax.Array) -> _Estimate:
    must_rise = seen.ended_uphill & (seen.curvature < old.curvature)
    drifted = old.curvature * jnp.where(must_rise, _RISING, _SINKING)
    proposed = jnp.where(old.is_opening, _FALLING * old.curvature, drifted)
    floor = jnp.maximum(seen.curvature, _least_curvature(unit))
    opens_again = floor < _REOPEN_BELOW * old.curvature
    is_opening = jnp.where(old.is_opening, floor < proposed, opens_again)
    return _Estimate(jnp.maximum(proposed, floor), is_opening)


def _least_curvature(unit: jax.Array) -> jax.Array:
    """Returns the L below which a step would drown the parameters in its rounding.

    Nothing else stops L if the loss is linear, or if the prox holds all entries still.
    """
    numbers = jnp.finfo(unit.dtype)
    return jnp.maximum(unit * numbers.eps**0.5, numbers.tiny / numbers.eps)


def _keep_finite(estimate: _Estimate) -> _Estimate:
    """Caps L, so that its multiples are finite and the learning rate is not zero."""
    largest = jnp.finfo(estimate.curvature.dtype).max / 64
    return estimate._replace(curvature=jnp.minimum(estimate.curvature, largest))


def learning_rate_at(curvature: jax.Array, betas: Array) -> jax.Array:
    """Returns a share of `theory.stability_limit`, or 0 while there is no estimate."""
    limit_at_one = 2 / jnp.mean(1 / (1 + cast(betas, curvature.dtype)))
    return _divide(_SHARE_OF_LIMIT * limit_at_one, curvature)


# Small operations on lists of arrays


def _component(vector: Arrays, along: Arrays) -> jax.Array:
    """Returns the real inner product of a vector with a direction of length 1."""
    return inner(vector, _divide(along, norm(along)))


def _divide(tree: Tree, divisor: jax.Array) -> Tree:
    """Divides each array, and gives zeros for a divisor of zero."""
    divisor = jnp.where(divisor == 0, jnp.inf, divisor)
    return jax.tree.map(lambda x: x / cast(divisor, x.dtype), tree)


def _zero_unless(condition: jax.Array, arrays: Arrays) -> Arrays:
    return [jnp.where(condition, x, 0) for x in arrays]

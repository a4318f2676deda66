"""The steps of one round, and what they remember of the points that they pass."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._minimize.arrays import rounding_error, times
from agghb_optax._minimize.gauge import Candidate, Gauge, residual
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._transform import proximal
from agghb_optax._transform.auto_rule import BETAS, AutoRule, Memory, Point
from agghb_optax._transform.trees.trainable import Arrays

# These were chosen on the TUNING halves in experiments/solvers/, and on the tests.
_FIRST_CURVATURE = 100.0  # Rows of length 1 keep L below this, up to 10,000 entries.
_STALE_CURVATURE = 1 / 16  # An L below this shows that the step sizes are too small.
_FEWEST_STEPS = 4  # In a round.
_RESIDUAL_RATES = (1 / 32, 32)  # Beyond these, rounding or a bound could hide it.

# A descent is idle after max(steps, gradients so far / part) with no progress.
_LONG_STEPS, _LONG_PART = 150, 4
_SHORT_STEPS, _SHORT_PART = 12, 16  # These apply once the residual is small.


class Progress(NamedTuple):
    """The best point and the least residual at the last progress, and when that was.

    Attributes:
        has_cleared: Whether the momentum has been cleared since, as the descent was
            idle. The wait then starts again.
    """

    params: Arrays
    residual_length: jax.Array
    num_gradients: jax.Array
    has_cleared: jax.Array


class Descent(NamedTuple):
    """What a step changes.

    Attributes:
        lowest: The point with the least objective so far.
        stillest: This round's point with the least residual. Near a solution, rounding
            hides the differences in the objective long before those in the residual.
    """

    here: Evaluation
    memory: Memory
    lowest: Evaluation
    stillest: Candidate
    progress: Progress
    num_gradients: jax.Array

    @classmethod
    def starting_at(
        cls, point: Evaluation, lowest: Evaluation, num_gradients: jax.Array
    ) -> "Descent":
        """Returns a descent with no momentum, and with no residual yet."""
        zero = jnp.zeros_like(point.value)
        stacks = [jnp.stack([jnp.zeros_like(x)] * len(BETAS)) for x in point.params]
        last = Point(point.params, point.grads)
        return cls(
            here=point,
            memory=Memory(stacks, zero, jnp.array(True), zero, last),
            lowest=lowest,
            stillest=Candidate(point, zero + jnp.inf, size=zero, rate=zero + 1),
            progress=Progress(
                point.params, zero + jnp.inf, num_gradients, jnp.array(False)
            ),
            num_gradients=num_gradients,
        )

    def best(self, problem: Problem) -> Evaluation:
        """Without the penalty, only the residual can tell which point is best."""
        return self.stillest.point if problem.penalty is None else self.lowest

    def has_small_residual(self, tolerance: jax.Array | None) -> jax.Array:
        return self.stillest.is_negligible(self.stillest.residual_length, tolerance)

    def is_idle(self, tolerance: jax.Array | None) -> jax.Array:
        short = jnp.maximum(_SHORT_STEPS, self.num_gradients // _SHORT_PART)
        long = jnp.maximum(_LONG_STEPS, self.num_gradients // _LONG_PART)
        patience = jnp.where(self.has_small_residual(tolerance), short, long)
        return self.num_gradients - self.progress.num_gradients >= patience

    def has_stalled(self, tolerance: jax.Array | None) -> jax.Array:
        """Old momentum can hold the iterates off a solution, so it is cleared first."""
        return self.progress.has_cleared & self.is_idle(tolerance)


def descend(
    problem: Problem,
    gauge: Gauge,
    tolerance: jax.Array | None,
    descent: Descent,
    max_gradients: jax.Array,
) -> Descent:
    """Takes steps until progress ends, the gauge is stale, or the gradients run out."""
    earliest_end = descent.num_gradients + _FEWEST_STEPS
    rule = _scaled_rule(problem, gauge.tied)

    def goes_on(descent: Descent) -> jax.Array:
        is_stale = descent.memory.curvature < _STALE_CURVATURE
        wants_to_end = is_stale | descent.has_stalled(tolerance)
        ends_early = wants_to_end & (descent.num_gradients >= earliest_end)
        return (descent.num_gradients < max_gradients) & ~ends_early

    def step(old: Descent) -> Descent:
        scaled = Point(old.here.params, times(gauge.tied, old.here.grads))
        was_valid = _is_valid(problem, gauge, old.here)
        clears = old.is_idle(tolerance) & ~old.progress.has_cleared
        cleared = old.progress._replace(
            num_gradients=old.num_gradients, has_cleared=jnp.array(True)
        )
        stacks = [jnp.where(clears, 0, stack) for stack in old.memory.stacks]
        taken, memory = rule.advance(
            old.memory._replace(stacks=stacks), scaled, was_valid
        )
        here = problem.evaluate(taken.params, gauge.centring)

        # An approximate prox has another solution for each rate, so it gets the step's.
        rate = jnp.ones_like(taken.step_size)
        if problem.prox_may_be_approximate:
            rate = jnp.clip(taken.step_size, *_RESIDUAL_RATES)
        length = gauge.length(residual(problem, gauge, here, rate))
        candidate = Candidate(here, length, gauge.size(here), rate)

        is_valid = _is_valid(problem, gauge, here)
        is_lower = is_valid & (here.value < old.lowest.value)
        is_stiller = is_valid & (length < old.stillest.residual_length)
        new = Descent(
            here=here,
            memory=memory,
            lowest=optax.tree.where(is_lower, here, old.lowest),
            stillest=optax.tree.where(is_stiller, candidate, old.stillest),
            progress=optax.tree.where(clears, cleared, old.progress),
            num_gradients=old.num_gradients + 1,
        )
        return new._replace(progress=_progress(problem, gauge, tolerance, new))

    return jax.lax.while_loop(goes_on, step, descent)


def _scaled_rule(problem: Problem, step_sizes: Arrays) -> AutoRule:
    """Returns `auto_agghb` in the scaled variables.

    It takes the unscaled parameters, and gradients that are multiplied by the step
    sizes. So each iterate is exactly what the prox has returned.
    """

    def prox(x: Arrays, rate: jax.Array) -> Arrays:
        return problem.prox(x, times(rate, step_sizes))

    weights = np.ones(len(BETAS))
    return AutoRule(
        proximal.Rule(prox if problem.has_prox else None, np.array(BETAS), weights),
        problem.prox_may_be_approximate,
        to_scaled=functools.partial(times, [jax.lax.rsqrt(w) for w in step_sizes]),
        first_curvature=_FIRST_CURVATURE,
    )


def _is_valid(problem: Problem, gauge: Gauge, point: Evaluation) -> jax.Array:
    """A point above the start is undone too, or a leap could end on a high plateau."""
    if problem.penalty is None:
        return point.is_finite
    size_of_terms = abs(gauge.start.value) + gauge.start_size**2
    rounding = rounding_error(point.params) * size_of_terms
    return point.is_finite & (point.value <= gauge.start.value + rounding)


def _progress(
    problem: Problem, gauge: Gauge, tolerance: jax.Array | None, descent: Descent
) -> Progress:
    """Progress is a residual that has halved, or a best point that has moved."""
    old, stillest = descent.progress, descent.stillest
    has_halved = stillest.residual_length < old.residual_length / 2
    if tolerance is not None:
        has_halved &= old.residual_length > tolerance * stillest.size
    best = descent.best(problem).params
    distance = gauge.length(optax.tree.sub(best, old.params))
    has_moved = ~stillest.is_negligible(distance, tolerance)
    new = Progress(
        best, stillest.residual_length, descent.num_gradients, jnp.array(False)
    )
    return optax.tree.where(has_halved | has_moved, new, old)

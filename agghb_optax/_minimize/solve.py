"""The solver's loop, which goes in *rounds*.

A round first measures the step sizes, and judges the point at which it measures. Unless
that ends the run, it then takes steps of `auto_agghb` until one of these holds:

- The residual is within the tolerance, or progress has ended. A verdict is then due.
- The step sizes may be out of date, because the gradients so far have doubled or the
  curvature has fallen.

The momentum lasts from round to round, unless the step sizes change.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast
from agghb_optax._minimize import scales, verdict
from agghb_optax._minimize.arrays import any_of, coarsest_eps, filled, times
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._minimize.solution import Status
from agghb_optax._minimize.verdict import Fading, Gauge
from agghb_optax._transform import proximal
from agghb_optax._transform.auto_rule import (
    BETAS,
    AutoRule,
    Memory,
    Point,
)
from agghb_optax._transform.trees.trainable import Arrays

# These were chosen on the TUNING halves in experiments/solvers/, and on the tests.
_FIRST_CURVATURE = 100.0  # Rows of length 1 keep L below this, up to 10,000 entries.
_STALE_CURVATURE = 1 / 16  # An L below this shows that the step sizes are too small.
_FEWEST_STEPS = 4  # In a round.
_USUAL_STEPS = 128  # In a round, unless the gradients so far are more.
_STEPS_WHILE_FLAT = 16  # In a round in which a moving entry has only a guessed scale.

# Progress has ended after so many steps without any, or this share of all so far.
_PATIENCE_IF_SMALL = (16, 1 / 8)
_PATIENCE = (300, 1 / 2)


class Limits(NamedTuple):
    tolerance: jax.Array | None
    max_steps: jax.Array


class Found(NamedTuple):
    """The result. The prox allows its ``step_sizes``, and it is a fixed point at them."""

    params: Arrays
    value: jax.Array
    step_sizes: Arrays
    status: jax.Array
    num_gradients: jax.Array


class _Candidate(NamedTuple):
    """A point, with its residual's length, its own length and the residual's rate."""

    point: Evaluation
    residual: jax.Array
    size: jax.Array
    rate: jax.Array


class _Progress(NamedTuple):
    """The best point and its residual at the last progress, and when that was."""

    params: Arrays
    residual: jax.Array
    num_gradients: jax.Array


class _Descent(NamedTuple):
    """What a step changes.

    Attributes:
        lowest: The point with the least objective so far.
        stillest: This round's point with the least residual.
    """

    here: Evaluation
    memory: Memory
    lowest: Evaluation
    stillest: _Candidate
    progress: _Progress
    num_gradients: jax.Array


class _Carry(NamedTuple):
    descent: _Descent
    step_sizes: Arrays
    fading: Fading
    status: jax.Array


def solve(problem: Problem, start: Arrays, limits: Limits) -> Found:
    """Takes rounds until there is a verdict, or no gradient is left."""
    first = problem.evaluate(problem.project(start))
    if limits.tolerance is not None:
        limits = limits._replace(tolerance=cast(limits.tolerance, first.value.dtype))
    carry = _Carry(
        descent=_start_at(first, lowest=first, num_gradients=jnp.int32(1)),
        step_sizes=[filled(x, 1) for x in start],
        fading=Fading.at_start(start),
        status=jnp.int32(
            jnp.where(_is_finite(first), Status.RUNNING, Status.NOT_FINITE)
        ),
    )

    def goes_on(carry: _Carry) -> jax.Array:
        needed = carry.descent.num_gradients + scales.cost_of_probes(problem)
        return (carry.status == Status.RUNNING) & (needed <= limits.max_steps)

    descent, step_sizes, _, status = jax.lax.while_loop(
        goes_on, functools.partial(_round, problem, limits, first), carry
    )
    best = _choose_point(problem, descent, wants_stillest=status == Status.CONVERGED)
    tied = problem.tie(step_sizes)
    return Found(
        params=best.params,
        value=best.value,
        step_sizes=times([descent.stillest.rate] * len(tied), tied),
        status=jnp.where(status == Status.RUNNING, int(Status.OUT_OF_STEPS), status),
        num_gradients=descent.num_gradients,
    )


def _start_at(
    point: Evaluation, lowest: Evaluation, num_gradients: jax.Array
) -> _Descent:
    """Returns a descent with no momentum, and with no residual yet."""
    zero = jnp.zeros_like(point.value)
    stacks = [jnp.stack([jnp.zeros_like(x)] * len(BETAS)) for x in point.params]
    return _Descent(
        here=point,
        memory=Memory(
            stacks, zero, jnp.array(True), zero, Point(point.params, point.grads)
        ),
        lowest=lowest,
        stillest=_Candidate(point, residual=zero + jnp.inf, size=zero, rate=zero + 1),
        progress=_Progress(point.params, zero + jnp.inf, num_gradients),
        num_gradients=num_gradients,
    )


def _choose_point(
    problem: Problem, descent: _Descent, wants_stillest: jax.Array
) -> Evaluation:
    """Without the penalty, only the residual can tell which point is best."""
    if problem.penalty is None:
        return descent.stillest.point
    return optax.tree.where(wants_stillest, descent.stillest.point, descent.lowest)


# One round


def _round(
    problem: Problem, limits: Limits, start: Evaluation, carry: _Carry
) -> _Carry:
    descent = carry.descent
    has_stalled = _has_stalled(descent, limits)
    is_candidate = has_stalled & _is_small(descent.stillest, limits)
    is_tied = descent.stillest.point.value <= descent.lowest.value + _rounding(
        descent.lowest
    )
    point = _choose_point(problem, descent, wants_stillest=is_candidate | is_tied)

    typical_value = jnp.maximum(abs(start.value), abs(point.value))
    measured = scales.measure(
        problem,
        point,
        carry.step_sizes,
        jnp.where(typical_value > 0, typical_value, 1),
        descent.num_gradients,
        limits.max_steps,
    )
    gauge = Gauge.of(problem, measured.step_sizes, start)
    residual = verdict.careful_residual(problem, gauge, point, descent.stillest.rate)
    on_the_move = verdict.is_on_the_move(point, residual, start)
    fading = carry.fading.updated(measured, point, residual, on_the_move)

    # The verdict, by the three rules of verdict.py.
    judged = _Candidate(
        point, gauge.length(residual), gauge.size(point), descent.stillest.rate
    )
    is_stuck = has_stalled & ~measured.has_changed
    is_small = is_stuck & _is_small(judged, limits)
    can_probe = (
        measured.num_gradients + 2 * scales.cost_of_probes(problem) <= limits.max_steps
    )
    is_small &= can_probe | ~any_of(on_the_move)
    has_settled, cost = verdict.curvature_has_settled(
        problem, gauge, point, residual, on_the_move, is_wanted=is_small
    )
    is_level = verdict.has_levelled_off(problem, gauge, point, start)
    overflows = descent.lowest.value < -(jnp.finfo(point.value.dtype).max ** 0.75)
    status = _first_that_holds(
        (overflows, Status.NO_MINIMUM),
        (is_small & fading.has_run_off(measured), Status.NO_MINIMUM),
        (is_small & measured.curves_down & (not problem.has_prox), Status.SADDLE),
        (is_small & has_settled & is_level, Status.CONVERGED),
        (is_small & ~is_level, Status.NO_MINIMUM),
        (is_stuck & ~is_small, Status.STALLED),
    )

    num_gradients = measured.num_gradients + cost
    restarted = _start_at(point, descent.lowest, num_gradients)
    descent = descent._replace(num_gradients=num_gradients)
    descent = optax.tree.where(measured.has_changed, restarted, descent)
    # A candidate that was refused must make way for the next.
    descent = descent._replace(
        stillest=judged._replace(
            residual=jnp.where(has_stalled, jnp.inf, judged.residual)
        ),
        progress=optax.tree.where(has_stalled, restarted.progress, descent.progress),
    )

    is_guessed = any_of(
        flat & (r != 0) for flat, r in zip(measured.is_flat, residual, strict=True)
    )
    num_steps = jnp.where(
        is_guessed, _STEPS_WHILE_FLAT, jnp.maximum(_USUAL_STEPS, num_gradients)
    )
    num_steps = jnp.where(status == Status.RUNNING, num_steps, 0)
    descent = _descend(problem, limits, start, gauge, descent, num_steps)
    return _Carry(descent, measured.step_sizes, fading, status)


def _first_that_holds(*cases: tuple[jax.Array, Status]) -> jax.Array:
    conditions = [condition for condition, _ in cases]
    codes = [np.int32(status) for _, status in cases]
    return jnp.select(conditions, codes, default=np.int32(Status.RUNNING))


def _is_small(candidate: _Candidate, limits: Limits) -> jax.Array:
    point, residual, size, _ = candidate
    return verdict.is_small(residual, size, point, limits.tolerance)


def _has_stalled(descent: _Descent, limits: Limits) -> jax.Array:
    def has_waited(fewest: int, share: float) -> jax.Array:
        waited = descent.num_gradients - descent.progress.num_gradients
        return waited >= jnp.maximum(fewest, descent.num_gradients // round(1 / share))

    is_small = _is_small(descent.stillest, limits)
    return has_waited(*_PATIENCE) | (is_small & has_waited(*_PATIENCE_IF_SMALL))


# The steps of a round


def _descend(
    problem: Problem,
    limits: Limits,
    start: Evaluation,
    gauge: Gauge,
    descent: _Descent,
    num_steps: jax.Array,
) -> _Descent:
    """Takes up to so many steps."""
    began = descent.num_gradients
    end = jnp.minimum(began + num_steps, limits.max_steps)
    rule = _scaled_rule(problem, gauge.tied)

    def goes_on(descent: _Descent) -> jax.Array:
        has_stalled = _has_stalled(descent, limits)
        is_stale = descent.memory.curvature < _STALE_CURVATURE
        may_end = descent.num_gradients >= began + _FEWEST_STEPS
        ends_early = may_end & (has_stalled | is_stale)
        return (descent.num_gradients < end) & ~ends_early

    def step(old: _Descent) -> _Descent:
        is_valid = _is_finite(old.here) & ~_is_above_start(
            problem, gauge, old.here, start
        )
        scaled = Point(old.here.params, times(gauge.tied, old.here.grads))
        taken, memory, _ = rule.advance(old.memory, scaled, is_valid)
        here = problem.evaluate(taken.params)
        num_gradients = old.num_gradients + 1

        rate = verdict.rate_of_residual(problem, taken.step_size)
        residual = gauge.length(verdict.residual(problem, gauge, here, rate))
        candidate = _Candidate(here, residual, gauge.size(here), rate)
        is_eligible = _is_finite(here) & ~_is_above_start(problem, gauge, here, start)
        is_lower = is_eligible & (here.value < old.lowest.value)
        is_stiller = is_eligible & (residual < old.stillest.residual)
        lowest = optax.tree.where(is_lower, here, old.lowest)
        stillest = optax.tree.where(is_stiller, candidate, old.stillest)
        new = _Descent(here, memory, lowest, stillest, old.progress, num_gradients)
        return new._replace(progress=_note_progress(problem, limits, gauge, new))

    return jax.lax.while_loop(goes_on, step, descent)


def _scaled_rule(problem: Problem, step_sizes: Arrays) -> AutoRule:
    """Returns `auto_agghb` in the scaled variables.

    It takes the unscaled parameters, and gradients that are multiplied by the step
    sizes. So each iterate is exactly what the prox returned.
    """

    def prox(x: Arrays, rate: jax.Array) -> Arrays:
        return problem.prox(x, times([rate] * len(x), step_sizes))

    return AutoRule(
        proximal.Rule(
            prox if problem.has_prox else None, np.array(BETAS), np.ones(len(BETAS))
        ),
        problem.prox_may_be_inexact,
        unscale=functools.partial(times, [jax.lax.rsqrt(w) for w in step_sizes]),
        first_curvature=_FIRST_CURVATURE,
    )


def _rounding(point: Evaluation) -> jax.Array:
    return 32 * coarsest_eps(point.params) * abs(point.value)


def _is_finite(point: Evaluation) -> jax.Array:
    return jnp.isfinite(point.value) & ~any_of(~jnp.isfinite(g) for g in point.grads)


def _is_above_start(
    problem: Problem, gauge: Gauge, point: Evaluation, start: Evaluation
) -> jax.Array:
    """Such a point is undone, or a long step could end on a plateau that is worse."""
    if problem.penalty is None:
        return jnp.array(False)
    rounding = coarsest_eps(point.params) ** (2 / 3) * (
        abs(start.value) + gauge.start_size**2
    )
    return point.value > start.value + rounding


def _note_progress(
    problem: Problem, limits: Limits, gauge: Gauge, descent: _Descent
) -> _Progress:
    """Progress is a residual that has halved, or a best point that has moved."""
    old, stillest = descent.progress, descent.stillest
    share = 0 if limits.tolerance is None else limits.tolerance
    has_halved = (stillest.residual < old.residual / 2) & (
        old.residual > share * stillest.size
    )
    best = _choose_point(problem, descent, wants_stillest=jnp.array(False))
    moved = gauge.length(optax.tree.sub(best.params, old.params))
    has_moved = ~verdict.is_small(moved, stillest.size, best, limits.tolerance)
    new = _Progress(best.params, stillest.residual, descent.num_gradients)
    return optax.tree.where(has_halved | has_moved, new, old)

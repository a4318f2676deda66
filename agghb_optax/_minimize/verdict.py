"""Whether the run has ended, and why.

A point is judged once progress has ended, under a gauge that was just confirmed there.
It is a solution if its residual is small, unless that has one of these causes:

    example   why the residual is small        detected by
    exp(-x)   the curvature fades as well      `_curvature_changes`
    exp(-x)   the gradient has underflowed     `Fading`
    -x        the parameters are so large      `_still_falls`
    -x**2     the start was exactly on top     a probe that curves down

An objective that is about to overflow or underflow ends the run in any round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._minimize import scales
from agghb_optax._minimize.arrays import any_of, coarsest_eps, filled, times
from agghb_optax._minimize.gauge import Candidate, Gauge, residual
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._minimize.solution import Status
from agghb_optax._norm import inner
from agghb_optax._transform.trees.trainable import Arrays

_LONGER = 32.0  # A step that is too short is taken again, this many times as long.
_ON_THE_MOVE = 1e-4  # An entry is on the move if its residual is this share of it.
_LOOK_AHEAD = 4  # The curvature is compared with that after this many steps.
_MOST_CHANGE = 2  # It has changed if the two differ by more than this factor.
_FADED = 1e4  # A curvature has faded if it has fallen by this factor.
_LEVEL = 0.1  # It is level if its last slope explains less of the whole fall.


class Fading(NamedTuple):
    """Tells an entry that ran off until it underflowed from one on a true plateau.

    Attributes:
        least_step_sizes: Each entry's least so far, which is of its highest curvature.
        is_fading: Whether the entry was growing, under a faded curvature, when it last
            had any.
    """

    least_step_sizes: Arrays
    is_fading: Arrays

    @classmethod
    def at_start(cls, x: Arrays) -> "Fading":
        least = [filled(leaf, jnp.inf) for leaf in x]
        return cls(least, [jnp.zeros_like(leaf, bool) for leaf in x])

    def updated(self, measured: scales.Measurement, grows: Arrays) -> "Fading":
        least = jax.tree.map(jnp.minimum, self.least_step_sizes, measured.step_sizes)
        is_fading = [
            is_growing & (w > _FADED * least_w)
            for is_growing, w, least_w in zip(
                grows, measured.step_sizes, least, strict=True
            )
        ]

        def unless_flat(old: Arrays, new: Arrays) -> Arrays:
            return jax.tree.map(jnp.where, measured.is_flat, old, new)

        return Fading(
            unless_flat(self.least_step_sizes, least),
            unless_flat(self.is_fading, is_fading),
        )

    def has_run_off(self, measured: scales.Measurement) -> jax.Array:
        return any_of(map(jnp.logical_and, self.is_fading, measured.is_flat))


class Verdict(NamedTuple):
    """The status, and what was learnt on the way.

    Attributes:
        judged: The candidate, measured by the new gauge.
        num_gradients: All that the solver has taken.
        is_guessed: Whether an entry that has yet to move has only a guessed step size.
    """

    status: jax.Array
    judged: Candidate
    fading: Fading
    num_gradients: jax.Array
    is_guessed: jax.Array


def judge(
    problem: Problem,
    gauge: Gauge,
    measured: scales.Measurement,
    fading: Fading,
    candidate: Candidate,
    has_stalled: jax.Array,
    tolerance: jax.Array | None,
    max_gradients: jax.Array,
) -> Verdict:
    point, start = candidate.point, gauge.start
    _, steps, is_small = _careful_residual(problem, gauge, candidate, tolerance)
    judged = Candidate(point, gauge.length(steps), gauge.size(point), candidate.rate)
    is_due = has_stalled & ~measured.has_changed
    looks_solved = is_due & is_small

    # The signs of a loss with no minimum.
    moves = jax.tree.map(_is_on_the_move, point.params, steps, start.params)
    grows = jax.tree.map(_is_growing, point.params, steps, start.params)
    fading = fading.updated(measured, jax.tree.map(jnp.logical_and, moves, grows))
    has_grown = judged.size > 2 * gauge.start_size
    is_out_of_range = has_grown & _is_out_of_range(point.value, fading)
    still_falls = has_grown & _still_falls(problem, gauge, point)
    runs_off = fading.has_run_off(measured) | still_falls

    # Looking ahead takes gradients, so it is done only if the verdict hangs on it.
    must_look_ahead = looks_solved & any_of(moves)
    after_looking = measured.num_gradients + 2 * scales.cost_of_probes(problem)
    looks_ahead = must_look_ahead & (after_looking <= max_gradients)
    changes = _curvature_changes(problem, gauge, point, steps, moves, looks_ahead)
    has_settled = ~must_look_ahead | (looks_ahead & ~changes)
    num_gradients = jnp.where(looks_ahead, after_looking, measured.num_gradients)

    # With a prox, a direction that curves down may be blocked.
    is_saddle = measured.curves_down & (not problem.has_prox)
    status = Status.first_of(
        (is_out_of_range | (looks_solved & runs_off), Status.NO_MINIMUM),
        (looks_solved & is_saddle, Status.SADDLE),
        (looks_solved & has_settled, Status.CONVERGED),
        (is_due & ~is_small, Status.STALLED),
    )
    pairs = zip(measured.is_flat, steps, strict=True)
    is_guessed = any_of(is_flat & (step != 0) for is_flat, step in pairs)
    return Verdict(status, judged, fading, num_gradients, is_guessed)


class _Residual(NamedTuple):
    """A residual so far, and the rate at which to take the next pass."""

    next_rate: jax.Array
    steps: Arrays
    is_small: jax.Array


def _careful_residual(
    problem: Problem, gauge: Gauge, candidate: Candidate, tolerance: jax.Array | None
) -> _Residual:
    """Returns the residual, and whether it is small.

    A tied step size can be so far below an entry's own that rounding hides the entry's
    step, and it never moves. So the step is taken in passes, at rising rates. The first
    pass judges all entries. A later one judges, among themselves, the entries whose own
    step size is at least as long as its step.
    """
    point = candidate.point

    def entries_of_pass(rate: jax.Array) -> Arrays:
        is_first = rate == candidate.rate
        return [
            is_first | (cast(rate, own.dtype) * tied <= own)
            for own, tied in zip(gauge.step_sizes, gauge.tied, strict=True)
        ]

    def take_pass(old: _Residual) -> _Residual:
        masks = entries_of_pass(old.next_rate)
        steps = times(masks, residual(problem, gauge, point, old.next_rate))
        size = gauge.size(point._replace(params=times(masks, point.params)))
        part = candidate._replace(size=size)
        return _Residual(
            _LONGER * old.next_rate,
            jax.tree.map(jnp.where, masks, steps, old.steps),
            old.is_small & part.is_negligible(gauge.length(steps), tolerance),
        )

    return jax.lax.while_loop(
        lambda old: any_of(entries_of_pass(old.next_rate)),
        take_pass,
        _Residual(candidate.rate, optax.tree.zeros_like(point.params), jnp.array(True)),
    )


def _is_growing(x: jax.Array, step: jax.Array, start: jax.Array) -> jax.Array:
    return (abs(x) > abs(start)) & (abs(x - step) > abs(x))


def _is_on_the_move(x: jax.Array, step: jax.Array, start: jax.Array) -> jax.Array:
    """Whether the step is large beside the entry. A last approach to zero is not."""
    is_tiny = abs(x) <= jnp.finfo(x.dtype).eps * abs(start)
    nears_zero = is_tiny & (abs(x - step) <= abs(x))
    return (abs(step) > _ON_THE_MOVE * abs(x)) & ~nears_zero


def _curvature_changes(
    problem: Problem,
    gauge: Gauge,
    point: Evaluation,
    steps: Arrays,
    moves: Arrays,
    is_wanted: jax.Array,
) -> jax.Array:
    """Whether an entry on the move has another curvature a few steps ahead."""
    ahead = problem.project(optax.tree.sub(point.params, times(_LOOK_AHEAD, steps)))

    def probe(i: jax.Array, lengths: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        place = point._replace(params=optax.tree.where(i == 0, point.params, ahead))
        newest, _ = scales.probe(
            problem, gauge.centring, place, gauge.step_sizes, seed=0
        )
        return lengths[1], newest

    # Unlike a cond under vmap, this loop takes no gradient unless it is wanted. It runs
    # twice with the same random vectors, and leaves both results in its carry.
    ones = [filled(w, 1) for w in gauge.step_sizes]
    count = jnp.where(is_wanted, 2, 0)
    here, there = jax.lax.fori_loop(0, count, probe, (ones, ones))
    return any_of(
        is_moving & ((a > _MOST_CHANGE * b) | (b > _MOST_CHANGE * a))
        for is_moving, a, b in zip(moves, here, there, strict=True)
    )


def _still_falls(problem: Problem, gauge: Gauge, point: Evaluation) -> jax.Array:
    """Whether ``slope · (start - x)`` is much of the fall, as on a linear loss."""
    # Only a long step shows a slope that is small beside the parameters.
    steps = residual(problem, gauge, point, rate=jnp.asarray(_LONGER**2))
    slopes = times([1 / w for w in gauge.step_sizes], steps)
    explained = inner(slopes, optax.tree.sub(gauge.start.params, point.params))
    rounding = coarsest_eps(steps) * abs(gauge.start.value)
    return explained > _LEVEL * (abs(gauge.start.value - point.value) + rounding)


def _is_out_of_range(value: jax.Array, fading: Fading) -> jax.Array:
    """Whether the objective has fallen to where it nearly overflows or underflows."""
    numbers = jnp.finfo(value.dtype)
    underflows = (
        any_of(fading.is_fading) & (value > 0) & (value < numbers.tiny / numbers.eps)
    )
    return underflows | (value < -numbers.max * numbers.eps)

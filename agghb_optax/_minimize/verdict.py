"""Whether the run has ended, and why.

A point is judged once progress has ended, under a gauge that was just confirmed there.
It is a solution if its residual is small, and none of these shows that it only looks
like one:

    the loss is like   where the residual is small since    and that shows in
    exp(-x)            the curvature fades as well          `_curvature_changes`
    exp(-x), later     the gradient has underflowed         `Fading`, `_is_out_of_range`
    -x                 the parameters have grown so large   `_still_falls`
    -x**2              the start was exactly on top         a probe that curves down
"""

from typing import NamedTuple, TypeAlias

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

# A rate, the residual so far, and whether that is small.
_Ladder: TypeAlias = tuple[jax.Array, Arrays, jax.Array]

_LONGER = 32.0  # A step that is too short is taken again, this many times as long.
_ON_THE_MOVE = 1e-4  # An entry is on the move if its residual is this share of it.
_LOOK_AHEAD = 4  # The curvature is compared with that after this many steps.
_MOST_CHANGE = 2  # It has changed if the two differ by more than this factor.
_FADED = 1e4  # A curvature has faded if it has fallen by this factor.
_LEVEL = 0.1  # The last slope of the objective, over its mean slope since the start.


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
        keeps_old = Fading(measured.is_flat, measured.is_flat)
        return jax.tree.map(jnp.where, keeps_old, self, Fading(least, is_fading))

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
    point = candidate.point
    steps, is_small = _careful_residual(problem, gauge, candidate, tolerance)
    judged = Candidate(point, gauge.length(steps), gauge.size(point), candidate.rate)
    is_due = has_stalled & ~measured.has_changed
    is_small &= is_due

    moves = jax.tree.map(_is_on_the_move, point.params, steps, gauge.start.params)
    grows = jax.tree.map(lambda x, step: abs(x - step) > abs(x), point.params, steps)
    grows = jax.tree.map(jnp.logical_and, moves, grows)
    fading = fading.updated(measured, grows)

    must_look_ahead = is_small & any_of(moves)
    after_looking = measured.num_gradients + 2 * scales.cost_of_probes(problem)
    looks_ahead = must_look_ahead & (after_looking <= max_gradients)
    changes = _curvature_changes(problem, gauge, point, steps, moves, looks_ahead)
    has_settled = ~must_look_ahead | (looks_ahead & ~changes)

    has_grown = judged.size > 2 * gauge.start_size
    still_falls = has_grown & _still_falls(problem, gauge, point)
    status = Status.first_of(
        (has_grown & _is_out_of_range(point.value, any_of(grows)), Status.NO_MINIMUM),
        (is_small & (fading.has_run_off(measured) | still_falls), Status.NO_MINIMUM),
        # With a prox, the direction that curves down may be blocked.
        (is_small & measured.curves_down & (not problem.has_prox), Status.SADDLE),
        (is_small & has_settled, Status.CONVERGED),
        (is_due & ~is_small, Status.STALLED),
    )
    num_gradients = jnp.where(looks_ahead, after_looking, measured.num_gradients)
    pairs = zip(measured.is_flat, steps, strict=True)
    is_guessed = any_of(is_flat & (step != 0) for is_flat, step in pairs)
    return Verdict(status, judged, fading, num_gradients, is_guessed)


def _careful_residual(
    problem: Problem, gauge: Gauge, candidate: Candidate, tolerance: jax.Array | None
) -> tuple[Arrays, jax.Array]:
    """Returns the residual, and whether it is small.

    A tied step size can be so far below an entry's own that rounding hides the entry's
    step, and it never moves. So the step is taken again at rising rates. Each time, the
    entries for which it is not too long are judged among themselves.
    """
    point = candidate.point

    def suits(rate: jax.Array) -> Arrays:
        return [
            (rate == candidate.rate) | (cast(rate, own.dtype) * tied <= own)
            for own, tied in zip(gauge.step_sizes, gauge.tied, strict=True)
        ]

    def take_step(carry: _Ladder) -> _Ladder:
        rate, kept, is_small = carry
        masks = suits(rate)
        steps = times(masks, residual(problem, gauge, point, rate))
        size = gauge.size(point._replace(params=times(masks, point.params)))
        is_small &= candidate._replace(size=size).dwarfs(gauge.length(steps), tolerance)
        return _LONGER * rate, jax.tree.map(jnp.where, masks, steps, kept), is_small

    first = (candidate.rate, optax.tree.zeros_like(point.params), jnp.array(True))
    _, steps, is_small = jax.lax.while_loop(
        lambda carry: any_of(suits(carry[0])), take_step, first
    )
    return steps, is_small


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
    """Whether the last slope, kept up from the start, explains much of the fall."""
    # Only a long step shows a slope that is small beside the parameters.
    steps = residual(problem, gauge, point, rate=jnp.asarray(_LONGER**2))
    slopes = times([1 / w for w in gauge.step_sizes], steps)
    explained = inner(slopes, optax.tree.sub(gauge.start.params, point.params))
    rounding = coarsest_eps(steps) * abs(gauge.start.value)
    return explained > _LEVEL * (abs(gauge.start.value - point.value) + rounding)


def _is_out_of_range(value: jax.Array, grows: jax.Array) -> jax.Array:
    """Whether the objective has fallen to where it nearly overflows or underflows."""
    numbers = jnp.finfo(value.dtype)
    underflows = grows & (value > 0) & (value < numbers.tiny / numbers.eps)
    return underflows | (value < -numbers.max * numbers.eps)

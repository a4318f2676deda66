"""Whether a point is a solution.

Its *residual* is the proximal gradient step from it, at each entry's own step size. Of
that, the part that the rounding of the entry explains is left out. A point is a
solution if all of these hold, under step sizes that were just confirmed there:

1. The residual's scaled length is within the tolerance. Or progress has ended, and the
   residual is small enough to be rounding.
2. The curvature has settled. On ``exp(-x)`` the residual also becomes small, but each
   step changes the curvature as much as the first did.
3. The objective has levelled off. Down an endless slope, the parameters grow until any
   residual looks small beside them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._minimize import scales
from agghb_optax._minimize.arrays import (
    any_of,
    coarsest_eps,
    filled,
    scaled_norm,
    times,
)
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._norm import inner
from agghb_optax._transform.trees.trainable import Arrays

_ROUNDING_POWER = 2 / 3  # A relative residual below eps to this power may be rounding.
_RUNG = 32.0  # A step that is this many times too short is tried again at this length.
_LARGE_STEP = 1e-4  # An entry is on the move if its residual is this share of its size.
_LOOK_AHEAD = 4  # The curvature is compared with that after this many steps,
_MOST_CHANGE = 2  # and has settled if it differs by less than this factor.
_FADED = 1e4  # A curvature has faded if it has fallen by this factor.
_LEVEL = 0.1  # The last slope of the objective, over its mean slope since the start.


class Gauge(NamedTuple):
    """All that a residual is measured by.

    Attributes:
        step_sizes: Each entry's own.
        tied: Those that the prox allows.
        start_size: The scaled length of the start.
    """

    step_sizes: Arrays
    tied: Arrays
    start_size: jax.Array

    @classmethod
    def of(cls, problem: Problem, step_sizes: Arrays, start: Evaluation) -> "Gauge":
        start_size = scaled_norm(start.params, step_sizes)
        return cls(step_sizes, problem.tie(step_sizes), start_size)

    def length(self, residual: Arrays) -> jax.Array:
        # No residual is small beside a minimum at zero, so the start sets a floor.
        floor = coarsest_eps(residual) ** 2 * self.start_size
        return jnp.maximum(scaled_norm(residual, self.step_sizes) - floor, 0)

    def size(self, point: Evaluation) -> jax.Array:
        return scaled_norm(point.params, self.step_sizes)


# The residual


def residual(
    problem: Problem, gauge: Gauge, point: Evaluation, rate: jax.Array
) -> Arrays:
    """Returns the residual, from one step at ``rate`` times the tied step sizes."""
    used = [cast(rate, w.dtype) * w for w in gauge.tied]
    before = optax.tree.sub(point.params, times(used, point.grads))

    def beyond_rounding(x: jax.Array, after: jax.Array) -> jax.Array:
        is_rounding = abs(x - after) <= jnp.finfo(x.dtype).eps * abs(x)
        return jnp.where(is_rounding, 0, x - after)

    steps = jax.tree.map(beyond_rounding, point.params, problem.prox(before, used))
    return times(jax.tree.map(jnp.divide, gauge.step_sizes, used), steps)


def careful_residual(
    problem: Problem, gauge: Gauge, point: Evaluation, rate: jax.Array
) -> Arrays:
    """Like `residual`, but for each entry from a step of about its own size.

    A tied step size can be so far below an entry's own that rounding hides its step.
    """

    def is_too_short(rate: jax.Array) -> Arrays:
        pairs = zip(gauge.step_sizes, gauge.tied, strict=True)
        return [cast(rate, own.dtype) * tied <= own for own, tied in pairs]

    def climb(carry: tuple[jax.Array, Arrays]) -> tuple[jax.Array, Arrays]:
        rung, found = carry
        takes = [mask | (rung == rate) for mask in is_too_short(rung)]
        new = residual(problem, gauge, point, rung)
        return _RUNG * rung, jax.tree.map(jnp.where, takes, new, found)

    return jax.lax.while_loop(
        lambda carry: (carry[0] == rate) | any_of(is_too_short(carry[0])),
        climb,
        (rate, optax.tree.zeros_like(point.params)),
    )[1]


def rate_of_residual(problem: Problem, learning_rate: jax.Array) -> jax.Array:
    """An inexact prox has another solution for each rate, so gets that of the steps."""
    if problem.prox_may_be_inexact:
        return jnp.clip(learning_rate, 1 / _RUNG, _RUNG)
    return jnp.ones_like(learning_rate)


def is_small(
    length: jax.Array, size: jax.Array, point: Evaluation, tolerance: jax.Array | None
) -> jax.Array:
    """Whether a scaled length is negligible at a point of this size."""
    rounding = coarsest_eps(point.params) ** _ROUNDING_POWER
    share = rounding if tolerance is None else tolerance
    # Near a minimum at zero, only the objective tells the size of the rounded terms.
    floor = jnp.minimum(share, rounding) * jnp.sqrt(abs(point.value)) / 10
    return jnp.isfinite(size) & (length <= jnp.maximum(share * size, floor))


# Whether there is a minimum


def is_on_the_move(point: Evaluation, residual: Arrays, start: Evaluation) -> Arrays:
    """For each entry, whether its step is large beside it, and not just towards 0."""

    def is_large(x: jax.Array, step: jax.Array, first: jax.Array) -> jax.Array:
        is_tiny = abs(x) <= jnp.finfo(x.dtype).eps * abs(first)
        nears_zero = is_tiny & (abs(x - step) <= abs(x))
        return (abs(step) > _LARGE_STEP * abs(x)) & ~nears_zero

    return jax.tree.map(is_large, point.params, residual, start.params)


def curvature_has_settled(
    problem: Problem,
    gauge: Gauge,
    point: Evaluation,
    residual: Arrays,
    on_the_move: Arrays,
    is_wanted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Also returns the gradients that it took, which are none unless it is wanted."""
    ahead = problem.project(optax.tree.add_scale(point.params, -_LOOK_AHEAD, residual))
    num_points = jnp.where(is_wanted & any_of(on_the_move), 2, 0).astype(jnp.int32)

    # This loop runs twice or not at all. It leaves the last two results in its carry.
    def probe(i: jax.Array, lengths: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        there = point._replace(params=optax.tree.where(i == 0, point.params, ahead))
        newest, _ = scales.probe(problem, there, gauge.step_sizes, seed=num_points)
        return lengths[1], newest

    ones = [filled(w, 1) for w in gauge.step_sizes]
    here, there = jax.lax.fori_loop(jnp.int32(0), num_points, probe, (ones, ones))
    has_changed = any_of(
        moves & ((a > _MOST_CHANGE * b) | (b > _MOST_CHANGE * a))
        for moves, a, b in zip(on_the_move, here, there, strict=True)
    )
    return ~has_changed, num_points * scales.cost_of_probes(problem)


class Fading(NamedTuple):
    """Tells an entry that has run off until it underflows from one on a true plateau.

    Attributes:
        least_step_sizes: Each entry's least so far, which is of its highest curvature.
        is_fading: Whether it was on the move with a faded curvature, when it last had
            any.
    """

    least_step_sizes: Arrays
    is_fading: Arrays

    @classmethod
    def at_start(cls, x: Arrays) -> "Fading":
        least = [filled(leaf, jnp.inf) for leaf in x]
        return cls(least, [jnp.zeros_like(leaf, bool) for leaf in x])

    def updated(
        self,
        measured: scales.Measurement,
        point: Evaluation,
        residual: Arrays,
        on_the_move: Arrays,
    ) -> "Fading":
        least, is_fading = [], []
        for i, is_lost in enumerate(_curvature_is_lost(measured)):
            x, step_size = point.params[i], measured.step_sizes[i]
            new_least = jnp.minimum(self.least_step_sizes[i], step_size)
            grows = on_the_move[i] & (abs(x - residual[i]) > abs(x))
            fades = grows & (step_size > _FADED * new_least)
            least.append(jnp.where(is_lost, self.least_step_sizes[i], new_least))
            is_fading.append(jnp.where(is_lost, self.is_fading[i], fades))
        return Fading(least, is_fading)

    def has_run_off(self, measured: scales.Measurement) -> jax.Array:
        return any_of(
            map(jnp.logical_and, self.is_fading, _curvature_is_lost(measured))
        )


def _curvature_is_lost(measured: scales.Measurement) -> Arrays:
    """For each entry, whether its curvature is zero or about to underflow."""
    return [
        is_flat | (w > jnp.finfo(w.dtype).eps / jnp.finfo(w.dtype).tiny)
        for is_flat, w in zip(measured.is_flat, measured.step_sizes, strict=True)
    ]


def has_levelled_off(
    problem: Problem, gauge: Gauge, point: Evaluation, start: Evaluation
) -> jax.Array:
    """Whether the last slope, kept up from the start, explains little of the fall."""
    # Only a long step shows a slope that is small beside the parameters.
    step = residual(problem, gauge, point, jnp.asarray(_RUNG**2))
    gradient = times([1 / w for w in gauge.step_sizes], step)
    way = optax.tree.sub(start.params, point.params)
    explained = inner(gradient, way)
    rounding = coarsest_eps(way) * abs(start.value)
    fall = abs(start.value - point.value) + rounding
    has_grown = gauge.size(point) > 2 * gauge.start_size
    return ~(has_grown & (explained > _LEVEL * fall))

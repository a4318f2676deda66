"""The variables in which the solver works, and how it measures a point in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._minimize import scales
from agghb_optax._minimize.arrays import (
    coarsest_eps,
    filled,
    rounding_error,
    scaled_norm,
    times,
)
from agghb_optax._minimize.centring import Centring
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._transform.trees.trainable import Arrays


class Gauge(NamedTuple):
    """The variables are first centred, and then divided by ``sqrt(step_sizes)``.

    Attributes:
        step_sizes: Each entry's own, from scales.py. Lengths are measured by these.
        tied: The step sizes that the prox allows, which may be less. Steps use them.
        start: The start, in this centring.
        start_size: Its scaled length.
    """

    centring: Centring
    step_sizes: Arrays
    tied: Arrays
    start: Evaluation
    start_size: jax.Array

    @classmethod
    def of(
        cls, problem: Problem, centring: Centring, step_sizes: Arrays, start: Evaluation
    ) -> "Gauge":
        start_size = scaled_norm(centring.magnitudes(start.params), step_sizes)
        return cls(centring, step_sizes, problem.tie(step_sizes), start, start_size)

    @classmethod
    def first(cls, problem: Problem, x: Arrays) -> "Gauge":
        """Returns the user's own variables. It takes one gradient, at the start."""
        centring = Centring.first(x, problem.is_free(x))
        start = problem.evaluate(problem.project(x), centring)
        return cls.of(problem, centring, [filled(leaf, 1) for leaf in x], start)

    def size(self, point: Evaluation) -> jax.Array:
        return scaled_norm(self.centring.magnitudes(point.params), self.step_sizes)

    def length(self, step: Arrays) -> jax.Array:
        """Returns the scaled length, less a sliver so that a run towards 0 can end."""
        floor = coarsest_eps(step) ** 2 * self.start_size
        return jnp.maximum(scaled_norm(step, self.step_sizes) - floor, 0)


def cost_of_renewal(problem: Problem) -> int:
    """Returns the fewest gradients that `renew` takes."""
    return scales.cost_of_probes(problem) + (problem.times_hessian is not None)


def renew(
    problem: Problem,
    old: Gauge,
    point: Evaluation,
    num_gradients: jax.Array,
    max_gradients: jax.Array,
) -> tuple[Gauge, scales.Measurement]:
    """Returns the gauge that suits this point, which is the old one if that does."""
    centring, is_recentred = old.centring, jnp.array(False)
    if problem.times_hessian is not None:
        x = centring.uncentre(point.params)
        column = problem.times_hessian(x, problem.args, centring.pivot)
        # After only the start's gradient, there are no scales to judge the old one by.
        is_first = num_gradients == 1
        centring, is_recentred = centring.renewed(column, old.step_sizes, is_first)
        num_gradients += 1

    typical_value = jnp.maximum(abs(old.start.value), abs(point.value))
    measured = scales.measure(
        problem,
        centring,
        point.recentred(old.centring, centring),
        old.step_sizes,
        jnp.where(typical_value > 0, typical_value, 1),
        num_gradients,
        max_gradients,
    )
    start = old.start.recentred(old.centring, centring)
    gauge = Gauge.of(problem, centring, measured.step_sizes, start)
    return gauge, measured._replace(has_changed=measured.has_changed | is_recentred)


def residual(
    problem: Problem, gauge: Gauge, point: Evaluation, rate: jax.Array
) -> Arrays:
    """Returns the proximal gradient step from a point, which is zero at a solution.

    The step is taken at ``rate`` times the tied step sizes, and then stretched to each
    entry's own. It points uphill. A step within an entry's rounding counts as zero.
    """
    used = [cast(rate, w.dtype) * w for w in gauge.tied]
    before = optax.tree.sub(point.params, times(used, point.grads))

    def beyond_rounding(x: jax.Array, after: jax.Array) -> jax.Array:
        is_rounding = abs(x - after) <= jnp.finfo(x.dtype).eps * abs(x)
        return jnp.where(is_rounding, 0, x - after)

    steps = jax.tree.map(beyond_rounding, point.params, problem.prox(before, used))
    return times(jax.tree.map(jnp.divide, gauge.step_sizes, used), steps)


class Candidate(NamedTuple):
    """A point that may be the solution.

    Attributes:
        residual_length, size: The scaled lengths of its residual and of itself.
        rate: The one at which the residual was taken.
    """

    point: Evaluation
    residual_length: jax.Array
    size: jax.Array
    rate: jax.Array

    def is_negligible(
        self, length: jax.Array, tolerance: jax.Array | None
    ) -> jax.Array:
        """Whether a scaled length is at most ``tolerance * size``.

        With no tolerance, it must be small enough to be rounding.
        """
        rounding = rounding_error(self.point.params)
        share = rounding if tolerance is None else tolerance
        # The objective's root is a scaled length too, and stands in for the size near a
        # minimum at zero. The objective may hold a large constant, so a tenth counts.
        floor = jnp.minimum(share, rounding) * jnp.sqrt(abs(self.point.value)) / 10
        limit = jnp.maximum(share * self.size, floor)
        return jnp.isfinite(self.size) & (length <= limit)

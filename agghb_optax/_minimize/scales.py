"""A step size for each entry, under which the problem has no units.

With the step sizes w, the solver works in the *scaled variables* x / sqrt(w). Their
Hessian should have rows of length 1. Products with random vectors estimate the rows'
lengths, and each step size is divided by its row's length until they are even. This is
Ruiz's equilibration, with estimates in place of the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._minimize.arrays import any_of, filled, scaled_norm, times
from agghb_optax._minimize.centring import Centring
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._norm import inner, norm
from agghb_optax._transform.trees.trainable import Arrays

_NUM_PROBES = 4  # The random vectors of one sweep.
_MAX_SWEEPS = 8  # A sweep halves the logarithm of an error, so this mends any units.

# The lengths are even within these limits, which the noise of the estimates stays in.
_MOST_SPREAD = 0.7  # The standard deviation of their logarithms.
_LONGEST = 4  # Over the typical length.
_SHORTEST = 1 / 8  # For one entry. Of n noisy estimates, the least is n**0.25 lower.

_MOST_DRIFT = 4  # Even step sizes are kept, unless one is off by more than this factor.

_CONCAVE = 1e-3  # A scaled curvature below minus this is more than rounding.
_ABSURD = 1e4  # A flat entry's step promises a fall of this many times the loss.
_FLAT_MARGIN = 100  # How far the step size of a flat entry may be from its guess.
_DIFFERENCE_STEP = 1e-3  # The step of a finite difference, over the size of the point.


class Measurement(NamedTuple):
    """The step sizes that suit a point.

    Attributes:
        is_flat: For each entry, whether its curvature is too low to give a step size.
        curves_down: Whether the loss is concave along one of the random vectors.
        has_changed: Whether the step sizes differ from those before.
        num_gradients: All that the solver has taken, with those of this measurement.
    """

    step_sizes: Arrays
    is_flat: Arrays
    curves_down: jax.Array
    has_changed: jax.Array
    num_gradients: jax.Array


def cost_of_probes(problem: Problem) -> int:
    """Returns the gradients that one call of `probe` counts as."""
    return _NUM_PROBES if problem.times_hessian is not None else 2 * _NUM_PROBES


def measure(
    problem: Problem,
    centring: Centring,
    point: Evaluation,
    step_sizes: Arrays,
    typical_value: jax.Array,
    num_gradients: jax.Array,
    max_gradients: jax.Array,
) -> Measurement:
    """Returns these step sizes if they suit the point, and otherwise better ones."""
    cost = cost_of_probes(problem)
    max_gradients = jnp.minimum(max_gradients, num_gradients + _MAX_SWEEPS * cost)

    def goes_on(carry: tuple[Measurement, jax.Array]) -> jax.Array:
        old, are_even = carry
        return ~are_even & (old.num_gradients + cost <= max_gradients)

    def refine(carry: tuple[Measurement, jax.Array]) -> tuple[Measurement, jax.Array]:
        old, _ = carry
        lengths, curves_down = probe(
            problem, centring, point, old.step_sizes, seed=old.num_gradients
        )
        is_flat = [
            _is_flat(w / length, grad, typical_value)
            for w, length, grad in zip(
                old.step_sizes, lengths, point.grads, strict=True
            )
        ]
        lengths = jax.tree.map(lambda flat, x: jnp.where(flat, 0, x), is_flat, lengths)
        typical_length, are_even = _spread_of(lengths)

        # If the first sweep finds even lengths, they differ only by their noise. All
        # step sizes then get the same correction, and only if that is large.
        only_noise = are_even & ~old.has_changed
        common = [filled(x, typical_length) for x in lengths]
        divisors = optax.tree.where(only_noise, common, lengths)
        for_curved = jax.tree.map(jnp.divide, old.step_sizes, divisors)
        for_flat = _flat_step_sizes(point, old.step_sizes, typical_value)
        proposed = jax.tree.map(jnp.where, is_flat, for_flat, for_curved)
        proposed = jax.tree.map(_if_usable, proposed, old.step_sizes)

        changes = ~only_noise | any_of(
            abs(jnp.log(new / w)) > np.log(_MOST_DRIFT)
            for new, w in zip(proposed, old.step_sizes, strict=True)
        )
        new_sizes = optax.tree.where(changes, proposed, old.step_sizes)
        return Measurement(
            new_sizes, is_flat, curves_down, changes, old.num_gradients + cost
        ), are_even

    none_flat = [jnp.zeros_like(w, bool) for w in step_sizes]
    first = Measurement(
        step_sizes, none_flat, jnp.array(False), jnp.array(False), num_gradients
    )
    return jax.lax.while_loop(goes_on, refine, (first, jnp.array(False)))[0]


def _spread_of(lengths: Arrays) -> tuple[jax.Array, jax.Array]:
    """Returns the geometric mean, and whether they are even. It skips 0 and NaN."""
    dtype = real_working_dtype(*lengths)
    logs = [cast(jnp.log(x), dtype) for x in lengths]
    count = jnp.maximum(1, sum(jnp.sum(jnp.isfinite(x), dtype=dtype) for x in logs))
    mean = sum(jnp.sum(x, where=jnp.isfinite(x)) for x in logs) / count
    deviations = [jnp.where(jnp.isfinite(x), x - mean, 0) for x in logs]
    spread = norm(deviations) / jnp.sqrt(count)
    lowest = jnp.log(_SHORTEST / count**0.25)
    has_outlier = any_of(
        (x < lowest) | (x > float(np.log(_LONGEST))) for x in deviations
    )
    return jnp.exp(mean), (spread <= _MOST_SPREAD) & ~has_outlier


def _is_flat(
    step_size: jax.Array, grad: jax.Array, typical_value: jax.Array
) -> jax.Array:
    """Whether the curvature is so low that its step size promises an absurd fall."""
    fall = step_size * abs(grad) * abs(grad)
    return jnp.isinf(step_size) | (fall > _ABSURD * cast(typical_value, fall.dtype))


def _flat_step_sizes(
    point: Evaluation, step_sizes: Arrays, typical_value: jax.Array
) -> Arrays:
    """Returns step sizes for entries with no curvature, as far out on Huber's loss.

    A step should change the loss by the entry's share of its typical value. With no
    gradient either, a penalty of that size should be able to pull the entry to zero.
    """
    share = typical_value / sum(w.size for w in step_sizes)

    def bring_near_guess(w: jax.Array, x: jax.Array, grad: jax.Array) -> jax.Array:
        own_share = cast(share, w.dtype)
        guess = own_share / abs(grad) / abs(grad)
        sloped = jnp.clip(w, guess / _FLAT_MARGIN, guess * _FLAT_MARGIN)
        level = jnp.maximum(w, abs(x) ** 2 / own_share / _FLAT_MARGIN)
        return jnp.where(grad == 0, level, sloped)

    return jax.tree.map(bring_near_guess, step_sizes, point.params, point.grads)


def _if_usable(new: jax.Array, old: jax.Array) -> jax.Array:
    """A curvature can be infinite or NaN, as that of ``x**1.5`` is at zero."""
    return jnp.where(jnp.isfinite(new) & (new > 0), new, old)


# The products with the Hessian


def probe(
    problem: Problem,
    centring: Centring,
    point: Evaluation,
    step_sizes: Arrays,
    seed: jax.Array | int,
) -> tuple[Arrays, jax.Array]:
    """Estimates the scaled Hessian's row lengths, and says if it saw it curve down."""
    scales = [jnp.sqrt(w) for w in step_sizes]
    keys = jax.random.split(jax.random.key(seed), len(scales))
    probes = [_random_probes(key, x) for key, x in zip(keys, point.params, strict=True)]
    directions = times([d[None] for d in scales], probes)
    if problem.times_hessian is None:
        products = _differences(problem, point, step_sizes, directions)
    else:
        x = centring.uncentre(point.params)
        products = jax.vmap(problem.times_hessian, (None, None, 0))(
            x, problem.args, jax.vmap(centring.uncentre)(directions)
        )
        products = jax.vmap(centring.centre_gradient)(products)
    # Dividing by the probes' own sizes makes this exact for a diagonal Hessian.
    lengths = [
        d * sum(abs(product)) / sum(abs(vectors))
        for d, product, vectors in zip(scales, products, probes, strict=True)
    ]
    curvatures = jax.vmap(inner)(directions, products) / jax.vmap(inner)(probes, probes)
    return lengths, jnp.any(curvatures < -_CONCAVE)


def _random_probes(key: jax.Array, x: jax.Array) -> jax.Array:
    """Returns entries between 1 and 2 in size. Plain signs could cancel exactly."""
    shape = (_NUM_PROBES, *x.shape)
    uniform = jax.random.uniform(key, shape, real_working_dtype(x), minval=-1)
    probes = cast(uniform + jnp.copysign(1.0, uniform), x.dtype)
    return probes + jnp.zeros_like(x)[None]  # This shards them like x.


def _differences(
    problem: Problem, point: Evaluation, step_sizes: Arrays, directions: Arrays
) -> Arrays:
    """Returns the products from central differences, taken at feasible points."""
    # A start at zero has no size. It gets the length of a step that changes the loss.
    value = abs(point.value)
    slope = scaled_norm(times(step_sizes, point.grads), step_sizes)
    reach = value / (slope + jnp.sqrt(value))
    size = jnp.fmax(scaled_norm(point.params, step_sizes), reach)
    num_entries = sum(w.size for w in step_sizes)
    step = _DIFFERENCE_STEP * jnp.where(size > 0, size, 1) / num_entries**0.5

    def gradient_along(direction: Arrays) -> Arrays:
        moved = optax.tree.add(point.params, times(step, direction))
        return problem.value_and_grad(problem.project(moved), problem.args)[1]

    grads = jax.lax.map(gradient_along, [jnp.concatenate([v, -v]) for v in directions])
    return [
        (g[:_NUM_PROBES] - g[_NUM_PROBES:]) / cast(2 * step, g.dtype) for g in grads
    ]

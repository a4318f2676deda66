"""The step of `aggsoap` for one parameter.

All moments are kept in the bases, so a step rotates only the gradient and the
direction. In return, refresh.py must carry the moments over to the new bases.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import PrecisionLike

from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._transform.adaptive import rms
from agghb_optax._transform.adaptive.descent import Descent, descend
from agghb_optax._transform.adaptive.warmup import (
    MomentumRule,
    Warmup,
    momentum_rule_at,
)
from agghb_optax._transform.soap import bases
from agghb_optax._transform.soap.sides import Sides
from agghb_optax._transform.trees.auto_axes import call_with_auto_axes
from agghb_optax._transform.unstacked import Buffers

# The second moment is a mix of two. The fast one follows the bases as they turn. The
# slow one decays by the largest beta, so the RMS outlasts the momentum.
_FAST_DECAY = 0.9
_SLOW_SHARE = 0.1


class Moments(NamedTuple):
    """One parameter's part of a `ScaleByAggSoapState`."""

    buffers: Buffers
    fast_nu: jax.Array
    slow_nu: jax.Array
    grams: bases.PerSide
    bases: bases.PerSide

    @property
    def has_bases(self) -> bool:
        return any(basis is not None for basis in self.bases)


class Coefficients(NamedTuple):
    """The numbers that parameters share in one step.

    Attributes:
        takes_gradient: Whether this step's gradient enters the moments.
        fast_weight, slow_weight: Each second moment's share over its bias correction.
        ridge: What a refresh before this step adds to a Gram matrix, over its trace.
    """

    takes_gradient: jax.Array
    momentum_rule: MomentumRule
    slow_decay: jax.Array
    fast_weight: jax.Array
    slow_weight: jax.Array
    epsilons: rms.Epsilons
    ridge: jax.Array


@functools.partial(jax.jit, static_argnames="has_bases")
def coefficients_at(
    warmup: Warmup, epsilons: rms.Epsilons, count: jax.Array, has_bases: bool
) -> Coefficients:
    """Returns the coefficients of the step that follows ``count`` earlier ones.

    If a parameter has bases, its first gradient enters only the Gram matrices. The
    momentum's warm-up still counts that step.
    """
    num_skipped = 1 if has_bases else 0
    num_gradients = jnp.maximum(1, cast(count, float) + 1 - num_skipped)
    full_horizons = [cast(horizon, float) for horizon in warmup.full_horizons]
    slow_decay = 1 - 1 / functools.reduce(jnp.maximum, full_horizons)
    return Coefficients(
        takes_gradient=count >= num_skipped,
        momentum_rule=momentum_rule_at(warmup, count),
        slow_decay=slow_decay,
        fast_weight=(1 - _SLOW_SHARE) / (1 - _FAST_DECAY**num_gradients),
        slow_weight=_SLOW_SHARE / (1 - slow_decay**num_gradients),
        epsilons=epsilons.as_arrays(),
        ridge=bases.ridge_after(jnp.maximum(1, cast(count, float))),
    )


# With jit, an eager caller dispatches once for each parameter, and a jitted caller
# traces once for each shape.
@functools.partial(jax.jit, static_argnames=("sides", "precision", "update_dtype"))
def soap_step(
    sides: Sides,
    precision: PrecisionLike,
    coefficients: Coefficients,
    descent: Descent | None,
    moments: Moments,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, Moments]:
    """Returns one parameter's update and its new moments."""
    grad = cast(grad, working_dtype(grad, *jax.tree.leaves(moments.buffers)))
    grad = _limit(grad)
    precondition = functools.partial(_precondition, sides, precision)
    direction, moments = call_with_auto_axes(
        precondition, coefficients, moments, grad, sharded_like=(grad, moments)
    )
    return descend(descent, direction, update_dtype), moments


def _limit(grad: jax.Array) -> jax.Array:
    """Shortens each entry that is so large that the sum of all squares could overflow.

    An infinite Gram matrix would make the bases NaN for good. An entry that is not
    finite gives a NaN here, so divergence still shows.
    """
    size_bits = math.ceil(math.log2(max(1, grad.size)))
    limit = 2.0 ** ((jnp.finfo(grad.dtype).maxexp - size_bits) // 2 - 1)
    return grad * cast(limit / jnp.maximum(abs(grad), limit), grad.dtype)


def _precondition(
    sides: Sides,
    precision: PrecisionLike,
    coefficients: Coefficients,
    moments: Moments,
    grad: jax.Array,
) -> tuple[jax.Array, Moments]:
    """Returns the direction and the new moments."""
    arranged_grad = sides.arrange(grad)
    rotated_grad = sides.restore(bases.rotate(arranged_grad, moments.bases, precision))
    # Unlike plain zeros, these tell the compiler to shard the moments as the gradient.
    zeros = 0 * grad
    rotated_grad = jnp.where(
        coefficients.takes_gradient, cast(rotated_grad, grad.dtype), zeros
    )
    momentum, buffers = coefficients.momentum_rule.advance(
        moments.buffers, rotated_grad
    )

    fast_nu = rms.average_square(moments.fast_nu, rotated_grad, _FAST_DECAY)
    slow_nu = rms.average_square(moments.slow_nu, rotated_grad, coefficients.slow_decay)
    fast_weight = cast(coefficients.fast_weight, fast_nu.dtype)
    slow_weight = cast(coefficients.slow_weight, slow_nu.dtype)
    nu = fast_weight * fast_nu + slow_weight * slow_nu
    rotated_direction = rms.divide_by_rms(momentum, nu, coefficients.epsilons)
    arranged_direction = sides.arrange(rotated_direction)
    direction = bases.rotate_back(arranged_direction, moments.bases, precision)
    grams = bases.average_grams(moments.grams, arranged_grad, precision)

    return sides.restore(bases.clear_unused_rows(direction, grams)), Moments(
        buffers=buffers,
        fast_nu=cast(fast_nu, moments.fast_nu.dtype),
        slow_nu=cast(slow_nu, moments.slow_nu.dtype),
        grams=grams,
        bases=moments.bases,
    )

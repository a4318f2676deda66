"""The step of `aggsoap` for one parameter.

All moments are kept in the bases, so a step rotates only the gradient and the
direction. In return, soap_refresh.py must carry the moments over to the new bases.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._transform import bases, rms
from agghb_optax._transform.auto_axes import call_with_auto_axes
from agghb_optax._transform.descent import Descent, descend
from agghb_optax._transform.sides import Sides
from agghb_optax._transform.unstacked import Buffers
from agghb_optax._transform.warmup import MomentumRule, Warmup, momentum_rule_at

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
        ridge: What a refresh before this step adds to the Gram matrices.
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
@functools.partial(jax.jit, static_argnames=("sides", "update_dtype"))
def soap_step(
    sides: Sides,
    coefficients: Coefficients,
    descent: Descent | None,
    moments: Moments,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, Moments]:
    """Returns one parameter's update and its new moments."""
    grad = cast(grad, working_dtype(grad, *jax.tree.leaves(moments.buffers)))
    precondition = functools.partial(_precondition, sides)
    direction, moments = call_with_auto_axes(
        precondition, coefficients, moments, grad, sharded_like=(grad, moments)
    )
    return descend(descent, direction, update_dtype), moments


def _precondition(
    sides: Sides, coefficients: Coefficients, moments: Moments, grad: jax.Array
) -> tuple[jax.Array, Moments]:
    """Returns the direction and the new moments."""
    rotated_grad = sides.restore(bases.rotate(sides.arrange(grad), moments.bases))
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
    direction = bases.rotate_back(sides.arrange(rotated_direction), moments.bases)

    return sides.restore(direction), Moments(
        buffers=buffers,
        fast_nu=cast(fast_nu, moments.fast_nu.dtype),
        slow_nu=cast(slow_nu, moments.slow_nu.dtype),
        grams=bases.average_grams(moments.grams, sides.arrange(grad)),
        bases=moments.bases,
    )

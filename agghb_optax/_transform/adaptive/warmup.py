"""The momentum of `aggadam`, `aggmuon` and `aggsoap`: AggHB's, with a warm-up.

At each step, each parameter takes::

    V[i]     = betas[i] * V[i] + gradient
    momentum = sum(factors[i] * V[i] for each i)

A buffer's *horizon* is ``1 / (1 - beta)``: about the number of gradients that it sums.
The horizons grow during the warm-up, and the betas and the factors follow from them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from agghb_optax._checks import check_betas, check_non_negative_or_traced
from agghb_optax._dtypes import cast
from agghb_optax._transform import unstacked
from agghb_optax._transform.unstacked import Buffers
from agghb_optax._types import Scalar, Vector

# No horizon starts above this one, which is that of Adam's usual b1 = 0.9.
_LONGEST_FIRST_HORIZON = 10


class Warmup(NamedTuple):
    """The arguments that shape the momentum, checked.

    Attributes:
        full_horizons: Each buffer's horizon after the warm-up.
    """

    full_horizons: list[Scalar]
    power: Scalar
    warmup_steps: Scalar


def check_warmup(betas: Vector, power: Scalar, warmup_steps: Scalar) -> Warmup:
    return Warmup(
        full_horizons=[1 / (1 - beta) for beta in check_betas(betas)],
        power=check_non_negative_or_traced("power", power),
        warmup_steps=check_non_negative_or_traced("warmup_steps", warmup_steps),
    )


class MomentumRule(NamedTuple):
    """The betas and the factors of one step.

    They are lists of scalars, because a TPU would take scratch memory for so short a
    vector.
    """

    betas: list[jax.Array]
    factors: list[jax.Array]

    def advance(self, buffers: Buffers, grad: jax.Array) -> tuple[jax.Array, Buffers]:
        """Returns a parameter's momentum, in float32 or wider, and its new buffers."""
        return unstacked.step(self.betas, self.factors, buffers, grad)


@jax.jit
def momentum_rule_at(warmup: Warmup, count: jax.Array) -> MomentumRule:
    """Returns the rule of the step that follows ``count`` earlier ones."""
    k = cast(count, float)
    full_horizons = [cast(horizon, float) for horizon in warmup.full_horizons]
    power = cast(warmup.power, float)
    warmup_steps = cast(warmup.warmup_steps, float)

    # Each horizon grows linearly, from its first value to its full one.
    is_warming = k < warmup_steps
    nonzero_steps = jnp.where(is_warming, warmup_steps, 1)  # warmup_steps may be 0.
    progress = jnp.where(is_warming, k / nonzero_steps, 1)
    first_horizons = [
        jnp.minimum(full, _LONGEST_FIRST_HORIZON) for full in full_horizons
    ]
    horizons = [
        first + (full - first) * progress
        for first, full in zip(first_horizons, full_horizons, strict=True)
    ]

    # A buffer is weighted by horizon**-power, and multiplies a constant gradient by its
    # horizon. Dividing by the sum of those products at the first horizons makes the
    # momentum settle at the size of a constant gradient, as Adam's does, until the
    # horizons grow. Unlike Adam's, it has no bias correction, so it starts smaller.
    first_gain = sum(first ** (1 - power) for first in first_horizons)
    return MomentumRule(
        betas=[1 - 1 / horizon for horizon in horizons],
        factors=[horizon**-power / first_gain for horizon in horizons],
    )

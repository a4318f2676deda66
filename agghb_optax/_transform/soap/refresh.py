"""Refreshing the bases of `aggsoap`, and carrying the moments over to the new ones."""

import functools

import jax
import jax.numpy as jnp
from jax.lax import PrecisionLike

from agghb_optax._dtypes import cast
from agghb_optax._transform.soap import bases
from agghb_optax._transform.soap.batching import map_if
from agghb_optax._transform.soap.sides import Sides
from agghb_optax._transform.soap.step import Coefficients, Moments
from agghb_optax._transform.unstacked import Buffers


@functools.partial(jax.jit, static_argnames=("all_sides", "precision"))
def refresh_if_due(
    all_sides: tuple[Sides, ...],
    precision: PrecisionLike,
    coefficients: Coefficients,
    all_moments: list[Moments],
    is_due: jax.Array,
) -> list[Moments]:
    """Refreshes these parameters.

    Call this before their step. If it came after, XLA would always copy every basis.
    """
    refresh = functools.partial(_refresh, precision)
    return map_if(is_due, refresh, all_sides, coefficients, all_moments)


def _refresh(
    precision: PrecisionLike, sides: Sides, coefficients: Coefficients, moments: Moments
) -> Moments:
    """Takes one step of subspace iteration on each basis, and moves the moments along.

    The buffers are rotated into the new bases. Squares cannot be rotated, so the second
    moments are only permuted, in the order in which `bases.refine` sorts the vectors.
    """
    new_bases = list(moments.bases)
    fast_nu = sides.arrange(moments.fast_nu)
    slow_nu = sides.arrange(moments.slow_nu)
    for side, (gram, basis) in enumerate(
        zip(moments.grams, moments.bases, strict=True)
    ):
        if gram is not None and basis is not None:
            ridge = coefficients.ridge
            new_bases[side], order = bases.refine(basis, gram, ridge, precision)
            fast_nu = bases.reorder(fast_nu, order, basis, side)
            slow_nu = bases.reorder(slow_nu, order, basis, side)

    def rotate_anew(buffer: jax.Array) -> jax.Array:
        unrotated = bases.rotate_back(sides.arrange(buffer), moments.bases, precision)
        rotated = bases.rotate(unrotated, tuple(new_bases), precision)
        return cast(sides.restore(rotated), buffer.dtype)

    buffers = jax.tree.map(rotate_anew, moments.buffers)
    return Moments(
        buffers=buffers,
        fast_nu=sides.restore(fast_nu),
        slow_nu=_cover_buffers(coefficients, sides.restore(slow_nu), buffers),
        grams=moments.grams,
        bases=tuple(new_bases),
    )


def _cover_buffers(
    coefficients: Coefficients, slow_nu: jax.Array, buffers: Buffers
) -> jax.Array:
    """Raises the slow second moment to the least that these buffers prove it to be.

    By the Cauchy-Schwarz inequality, gradients that sum to a buffer V have a slow
    second moment of at least ``(1 - beta) * (1 - slow_decay) * abs(V)**2``, as
    ``beta <= slow_decay``. Without this, a rotated buffer could meet a second moment
    near zero, and make a huge step.
    """
    for beta, buffer in zip(coefficients.momentum_rule.betas, buffers, strict=True):
        if buffer is not None:
            factor = cast((1 - beta) * (1 - coefficients.slow_decay), slow_nu.dtype)
            size = cast(abs(buffer), slow_nu.dtype)
            least = factor * size * size  # size**2 alone could overflow.
            slow_nu = jnp.maximum(slow_nu, least)
    return slow_nu

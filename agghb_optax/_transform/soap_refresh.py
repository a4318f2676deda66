"""Refreshing the bases of `aggsoap`, and carrying the moments over to the new ones."""

import functools

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast
from agghb_optax._transform import bases
from agghb_optax._transform.auto_axes import call_with_auto_axes
from agghb_optax._transform.qr import q_factors
from agghb_optax._transform.sides import Sides
from agghb_optax._transform.soap_step import Coefficients, Moments
from agghb_optax._transform.unstacked import Buffers


@functools.partial(jax.jit, static_argnames="all_sides")
def refresh_if_due(
    all_sides: tuple[Sides, ...],
    coefficients: Coefficients,
    all_moments: list[Moments],
    is_due: jax.Array,
) -> list[Moments]:
    """Refreshes these parameters in one conditional, since a GPU waits at each.

    It comes before the step. After it, XLA would copy every basis in every step.
    """
    if not all_moments:
        return []

    def refresh(all_moments: list[Moments]) -> list[Moments]:
        refreshed = call_with_auto_axes(
            functools.partial(_refresh, all_sides),
            coefficients,
            all_moments,
            sharded_like=all_moments,
        )
        # Under vmap, another run may be due while this one is not.
        return jax.tree.map(
            functools.partial(jnp.where, is_due), refreshed, all_moments
        )

    def keep(all_moments: list[Moments]) -> list[Moments]:
        return all_moments

    return jax.lax.cond(_in_any_run(is_due), refresh, keep, all_moments)


@jax.custom_batching.custom_vmap
def _in_any_run(condition: jax.Array) -> jax.Array:
    """Gives all runs of a vmap one condition, or a cond would take both branches."""
    return condition


@_in_any_run.def_vmap
def _any_over_runs(
    num_runs: int, is_batched: list[bool], conditions: jax.Array
) -> tuple[jax.Array, bool]:
    result_is_batched = False
    return _in_any_run(conditions.any()), result_is_batched  # The vmaps may be nested.


def _refresh(
    all_sides: tuple[Sides, ...], coefficients: Coefficients, all_moments: list[Moments]
) -> list[Moments]:
    """Takes one step of subspace iteration on each basis."""
    all_images, all_sorted = zip(*map(_sort, all_sides, all_moments), strict=True)
    all_bases = q_factors(all_images)
    return [
        _carry_over(sides, coefficients, moments, new_bases)
        for sides, moments, new_bases in zip(
            all_sides, all_sorted, all_bases, strict=True
        )
    ]


@functools.partial(jax.jit, static_argnames="sides")
def _sort(sides: Sides, moments: Moments) -> tuple[bases.PerSide, Moments]:
    """Returns each basis's sorted image, and the second moments in that order.

    Squares cannot be rotated. So each stays with the successor of its own vector.
    """
    images: list[jax.Array | None] = [None] * len(moments.bases)
    fast_nu = sides.arrange(moments.fast_nu)
    slow_nu = sides.arrange(moments.slow_nu)
    for side, (gram, basis) in enumerate(
        zip(moments.grams, moments.bases, strict=True)
    ):
        if gram is not None and basis is not None:
            images[side], order = bases.multiply_and_sort(gram, basis)
            axis = side - len(images)
            fast_nu = bases.reorder(fast_nu, order, axis)
            slow_nu = bases.reorder(slow_nu, order, axis)
    return tuple(images), moments._replace(
        fast_nu=sides.restore(fast_nu), slow_nu=sides.restore(slow_nu)
    )


@functools.partial(jax.jit, static_argnames="sides")
def _carry_over(
    sides: Sides, coefficients: Coefficients, moments: Moments, new_bases: bases.PerSide
) -> Moments:
    """Returns the moments with the new bases, and the buffers rotated into those."""

    def rotate_anew(buffer: jax.Array) -> jax.Array:
        unrotated = bases.rotate_back(sides.arrange(buffer), moments.bases)
        return cast(sides.restore(bases.rotate(unrotated, new_bases)), buffer.dtype)

    buffers = jax.tree.map(rotate_anew, moments.buffers)
    slow_nu = _cover_buffers(coefficients, moments.slow_nu, buffers)
    return moments._replace(buffers=buffers, slow_nu=slow_nu, bases=new_bases)


def _cover_buffers(
    coefficients: Coefficients, slow_nu: jax.Array, buffers: Buffers
) -> jax.Array:
    """Raises the slow second moment to the least that these buffers prove it to be.

    By the Cauchy-Schwarz inequality, gradients that sum to a buffer V have a slow
    second moment of at least ``(1 - beta) * (1 - slow_decay) * abs(V)**2``. Without
    this, a rotated buffer could meet a second moment near zero, and make a huge step.
    """
    for beta, buffer in zip(coefficients.momentum_rule.betas, buffers, strict=True):
        if buffer is not None:
            factor = cast((1 - beta) * (1 - coefficients.slow_decay), slow_nu.dtype)
            slow_nu = jnp.maximum(
                slow_nu, factor * cast(abs(buffer), slow_nu.dtype) ** 2
            )
    return slow_nu

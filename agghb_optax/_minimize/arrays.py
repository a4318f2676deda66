"""Small operations on lists of arrays, with one array for each parameter."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._norm import norm
from agghb_optax._transform.trees.trainable import Arrays


def filled(leaf: jax.Array, value: jax.typing.ArrayLike) -> jax.Array:
    """Returns a real number for each entry, sharded like the leaf."""
    dtype = real_working_dtype(leaf)
    return jnp.zeros_like(leaf, dtype) + cast(value, dtype)


def times(factors: Arrays | jax.typing.ArrayLike, arrays: Arrays) -> Arrays:
    """Multiplies each array by its own real factors, or all by one number."""
    if not isinstance(factors, list):
        factors = [jnp.asarray(factors)] * len(arrays)
    return [cast(a, x.dtype) * x for a, x in zip(factors, arrays, strict=True)]


def scaled_norm(arrays: Arrays, step_sizes: Arrays) -> jax.Array:
    """Returns the length of a point or a step in the scaled variables."""
    return norm(times([jax.lax.rsqrt(w) for w in step_sizes], arrays))


def any_of(masks: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, masks))


def all_finite(arrays: Arrays) -> jax.Array:
    return ~any_of(~jnp.isfinite(x) for x in arrays)


def rounding_error(arrays: Arrays) -> float:
    """Returns the largest relative error that is put down to rounding."""
    return coarsest_eps(arrays) ** (2 / 3)


def coarsest_eps(arrays: Arrays) -> float:
    return max(float(jnp.finfo(x.dtype).eps) for x in arrays)

"""The Euclidean norm of a tree, at any scale."""

import chex
import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast, real_working_dtype, working_dtype


def norm(tree: chex.ArrayTree) -> jax.Array:
    """Returns the Euclidean norm, with a derivative of 0 at 0 in place of NaN.

    In float32 a square overflows above 1.8e19, and underflows below 1e-19. So a first
    sum of squares only chooses a scale for the second. A conditional could mostly skip
    the second, but it would make a GPU wait for the host.
    """
    leaves = jax.tree.leaves(tree)
    dtype = working_dtype(*leaves)
    leaves = [cast(leaf, dtype) for leaf in leaves]
    scale = _safe_scale(_sum_of_squares(leaves))
    # Without the where, XLA would square a constant gradient before it is scaled.
    scaled_leaves = [jnp.where(scale == 1, x, cast(scale, dtype) * x) for x in leaves]
    return safe_sqrt(_sum_of_squares(scaled_leaves)) / scale


def inner(first: list[jax.Array], second: list[jax.Array]) -> jax.Array:
    """Returns the real inner product of two lists of arrays."""
    dtype = real_working_dtype(*first)
    pairs = zip(first, second, strict=True)
    terms = (cast(jnp.sum(x.conj() * y).real, dtype) for x, y in pairs)
    return sum(terms, jnp.zeros((), dtype))


def safe_sqrt(square: jax.Array) -> jax.Array:
    """Returns the square root, with a derivative of 0 at 0."""
    is_zero = square == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))


def _sum_of_squares(leaves: list[jax.Array]) -> jax.Array:
    square = optax.tree.norm(leaves, squared=True)  # An integer if there are no leaves.
    return cast(square, real_working_dtype(*leaves))


def _safe_scale(square: jax.Array) -> jax.Array:
    """Returns 1, or the factor for leaves whose sum of squares is out of range."""
    # This is 2**80 in float32. It takes the norms above 2**64 and those below 2**-40
    # to within 2**±48, whose squares are safe.
    factor = 2.0 ** (jnp.finfo(square.dtype).maxexp * 5 // 8)
    scale = jnp.where(square < 1 / factor, factor, jnp.ones_like(square))
    return jnp.where(jnp.isinf(square), 1 / factor, scale)

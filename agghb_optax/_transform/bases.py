"""SOAP's bases: the Gram matrices of a gradient, and estimates of their eigenvectors.

For a matrix G, the Gram matrices are running means of ``G @ G.T`` and ``G.T @ G``. With
their bases P and Q, the *rotated* gradient is ``P.T @ G @ Q``. An array with more sides
has one more of each for every side. For complex numbers, each transpose conjugates.

The arrays here are arranged by `Sides.arrange`: a stack's axes, and then the sides.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast
from agghb_optax._transform.qr import q_factor

# A square matrix for each side, or None for a side that has no basis. A basis has its
# vectors in its columns.
PerSide: TypeAlias = tuple[jax.Array | None, ...]

_GRAM_DECAY = 0.95

# A refresh adds a share of the trace to a Gram matrix's diagonal. A few gradients give
# a low rank, and without that, rounding errors would choose the rest of the basis. The
# share starts here, and fades as the first gradient's part of the Gram matrix does.
_FIRST_RIDGE = 1e-3

# It ends at about float32's precision, which keeps a basis whose Gram matrix is zero.
_LAST_RIDGE = 1e-7

# An accelerator's default product rounds to 8 or 11 bits. That would hide the small
# eigenvalues, and leak the large directions into the small ones.
_PRECISION = jax.lax.Precision.HIGHEST


def rotate(array: jax.Array, bases: PerSide) -> jax.Array:
    """Returns the array's coordinates in the bases."""
    for side, basis in enumerate(bases):
        if basis is not None:
            array = _multiply_side(basis.conj().mT, array, side)
    return array


def rotate_back(array: jax.Array, bases: PerSide) -> jax.Array:
    """Undoes `rotate`."""
    for side, basis in enumerate(bases):
        if basis is not None:
            array = _multiply_side(basis, array, side)
    return array


def average_grams(grams: PerSide, grad: jax.Array) -> PerSide:
    """Returns the Gram matrices with this gradient averaged in."""

    def average(side: int, gram: jax.Array) -> jax.Array:
        return _GRAM_DECAY * gram + (1 - _GRAM_DECAY) * _gram(grad, len(grams), side)

    return tuple(
        None if gram is None else average(side, gram) for side, gram in enumerate(grams)
    )


def ridge_after(num_gradients: jax.Array) -> jax.Array:
    """Returns the ridge for Gram matrices of so many gradients, at least one."""
    first_weight = (1 - _GRAM_DECAY) * _GRAM_DECAY ** (num_gradients - 1)
    total_weight = 1 - _GRAM_DECAY**num_gradients
    return _LAST_RIDGE + _FIRST_RIDGE * first_weight / total_weight


def refine(
    basis: jax.Array, gram: jax.Array, ridge: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Takes one step of subspace iteration towards the Gram matrix's eigenvectors.

    The vectors are first sorted by their estimated eigenvalues, the largest first.
    Returns the new basis, and that order.
    """
    image = _matmul(gram, basis)
    eigenvalues = jnp.real(jnp.sum(basis.conj() * image, axis=-2))
    order = jnp.argsort(-eigenvalues)
    trace = cast(eigenvalues.sum(axis=-1)[..., None, None], image.dtype)
    unit_image = image / jnp.where(trace == 0, 1, trace)  # The QR squares its entries.
    ridged_image = unit_image + cast(ridge, image.dtype) * basis
    return q_factor(reorder(ridged_image, order, axis=-1)), order


def reorder(array: jax.Array, order: jax.Array, axis: int) -> jax.Array:
    """Permutes a side, which is counted from the end. Each of a stack has its order."""
    if order.ndim > 1:
        return jax.vmap(reorder, (0, 0, None))(array, order, axis)
    return jnp.take(array, order, axis, mode="clip", unique_indices=True)


def identity_like(square: jax.Array) -> jax.Array:
    """Returns an identity for each matrix of a stack, on the stack's devices."""
    return jnp.triu(jnp.tril(jnp.ones_like(square)))


def _multiply_side(square: jax.Array, array: jax.Array, side: int) -> jax.Array:
    """Multiplies each of the array's vectors along this side by a square matrix."""
    array = cast(array, square.dtype)
    first_axis = square.ndim - 2  # That of the first side.
    axis = first_axis + side
    if axis == array.ndim - 1:  # These vectors are rows already, which saves a copy.
        rows = jax.lax.collapse(array, first_axis, axis)
        return _matmul(rows, square.mT).reshape(array.shape)
    side_first = jnp.moveaxis(array, axis, first_axis)
    columns = jax.lax.collapse(side_first, first_axis + 1)
    product = _matmul(square, columns).reshape(side_first.shape)
    return jnp.moveaxis(product, first_axis, axis)


def _gram(array: jax.Array, num_sides: int, side: int) -> jax.Array:
    """Returns the sum of the outer products of the array's vectors along this side."""
    first_axis = array.ndim - num_sides
    side_first = jnp.moveaxis(array, first_axis + side, first_axis)
    columns = jax.lax.collapse(side_first, first_axis + 1)
    return _matmul(columns, columns.conj().mT)


def _matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision=_PRECISION)

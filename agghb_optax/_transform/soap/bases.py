"""SOAP's bases: the Gram matrices of a gradient, and estimates of their eigenvectors.

For a matrix G, the Gram matrices are running means of ``G @ G.T`` and ``G.T @ G``. With
their bases P and Q, the *rotated* gradient is ``P.T @ G @ Q``. An array with more sides
has one more of each for every side. For complex numbers, each transpose conjugates.

The arrays here are arranged by `Sides.arrange`: a stack's axes, and then the sides.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.lax import PrecisionLike

from agghb_optax._dtypes import cast
from agghb_optax._transform.soap import blocks
from agghb_optax._transform.soap.blocks import Square
from agghb_optax._transform.soap.qr import q_factor

# A square matrix for each side, or None for a side that has no basis. A basis has its
# vectors in its columns.
PerSide: TypeAlias = tuple[Square | None, ...]

_GRAM_DECAY = 0.95

# A refresh adds a share of the trace to a Gram matrix's diagonal. A few gradients give
# a low rank, and without that, rounding errors would choose the rest of the basis. The
# share starts here, and fades as the first gradient's part of the Gram matrix does.
_FIRST_RIDGE = 1e-3

# It ends at about float32's precision, which keeps a basis whose Gram matrix is zero.
_LAST_RIDGE = 1e-7


def rotate(array: jax.Array, bases: PerSide, precision: PrecisionLike) -> jax.Array:
    """Returns the array's coordinates in the bases."""
    inverses = jax.tree.map(lambda basis: basis.conj().mT, bases)
    return rotate_back(array, inverses, precision)


def rotate_back(
    array: jax.Array, bases: PerSide, precision: PrecisionLike
) -> jax.Array:
    """Undoes `rotate`."""
    for side, basis in enumerate(bases):
        if basis is not None:
            multiply = functools.partial(_multiply_side, side, precision)
            parts = jax.tree.map(multiply, basis, blocks.split(array, basis, side))
            array = blocks.join(parts, basis, side)
    return array


def average_grams(grams: PerSide, grad: jax.Array, precision: PrecisionLike) -> PerSide:
    """Returns the Gram matrices with this gradient averaged in."""

    def average(side: int, gram: Square) -> Square:
        def average_part(old: jax.Array, part: jax.Array) -> jax.Array:
            new = _gram(part, len(grams), side, precision)
            return _GRAM_DECAY * old + (1 - _GRAM_DECAY) * new

        return jax.tree.map(average_part, gram, blocks.split(grad, gram, side))

    return tuple(
        None if gram is None else average(side, gram) for side, gram in enumerate(grams)
    )


def clear_unused_rows(direction: jax.Array, grams: PerSide) -> jax.Array:
    """Zeroes each row or column in which the Gram matrices remember no gradient.

    Rounding in the bases leaks a little gradient into those rows, and dividing that by
    its own RMS would make a full step of it. In float32, a gradient is forgotten after
    about 1,500 steps.
    """
    for side, gram in enumerate(grams):
        if gram is not None:
            squares = blocks.diagonal(gram).real
            is_unused = squares < jnp.finfo(squares.dtype).tiny
            other_sides = [i - len(grams) for i in range(len(grams)) if i != side]
            direction = jnp.where(jnp.expand_dims(is_unused, other_sides), 0, direction)
    return direction


def ridge_after(num_gradients: jax.Array) -> jax.Array:
    """Returns the ridge after so many gradients, of which the first counts too."""
    first_weight = (1 - _GRAM_DECAY) * _GRAM_DECAY ** (num_gradients - 1)
    total_weight = 1 - _GRAM_DECAY**num_gradients
    return _LAST_RIDGE + _FIRST_RIDGE * first_weight / total_weight


def refine(
    basis: Square, gram: Square, ridge: jax.Array, precision: PrecisionLike
) -> tuple[Square, blocks.Parts]:
    """Takes one step of subspace iteration towards the Gram matrix's eigenvectors.

    The vectors are first sorted by their estimated eigenvalues, the largest first.
    Returns the new basis, and that order. Each block is sorted and refined on its own.
    """
    if isinstance(basis, tuple) or isinstance(gram, tuple):
        pairs = [refine(*x, ridge, precision) for x in zip(basis, gram, strict=True)]
        new_basis, orders = zip(*pairs, strict=True)
        return new_basis, orders
    image = jnp.matmul(gram, basis, precision=precision)
    eigenvalues = jnp.real(jnp.sum(basis.conj() * image, axis=-2))
    order = jnp.argsort(-eigenvalues)
    trace = cast(eigenvalues.sum(axis=-1)[..., None, None], image.dtype)
    unit_image = image / jnp.where(trace == 0, 1, trace)  # The QR squares its entries.
    ridged_image = unit_image + cast(ridge, image.dtype) * basis
    return q_factor(_permute(ridged_image, order, axis=-1)), order


def reorder(
    array: jax.Array, order: blocks.Parts, basis: Square, side: int
) -> jax.Array:
    """Permutes a side of the array in the order that `refine` gave for its basis."""
    num_stack_axes = len(blocks.whole_shape(basis)) - 2
    axis = num_stack_axes + side - array.ndim  # From the end, as split may add an axis.
    permute = functools.partial(_permute, axis=axis)
    parts = jax.tree.map(permute, blocks.split(array, basis, side), order)
    return blocks.join(parts, basis, side)


def identity_like(square: jax.Array) -> jax.Array:
    """Returns an identity for each matrix of a stack, on the stack's devices."""
    return jnp.triu(jnp.tril(jnp.ones_like(square)))


def _permute(array: jax.Array, order: jax.Array, axis: int) -> jax.Array:
    """Permutes an axis, counted from the end. Each array of a stack has its order."""
    if order.ndim > 1:
        return jax.vmap(_permute, (0, 0, None))(array, order, axis)
    return jnp.take(array, order, axis, mode="clip", unique_indices=True)


def _multiply_side(
    side: int, precision: PrecisionLike, square: jax.Array, array: jax.Array
) -> jax.Array:
    """Multiplies each of the array's vectors along this side by a square matrix."""
    array = cast(array, square.dtype)
    first_axis = square.ndim - 2  # That of the first side.
    axis = first_axis + side
    if axis == array.ndim - 1:  # These vectors are rows already, which saves a copy.
        rows = jax.lax.collapse(array, first_axis, axis)
        return jnp.matmul(rows, square.mT, precision=precision).reshape(array.shape)
    side_first = jnp.moveaxis(array, axis, first_axis)
    columns = jax.lax.collapse(side_first, first_axis + 1)
    product = jnp.matmul(square, columns, precision=precision)
    return jnp.moveaxis(product.reshape(side_first.shape), first_axis, axis)


def _gram(
    array: jax.Array, num_sides: int, side: int, precision: PrecisionLike
) -> jax.Array:
    """Returns the sum of the outer products of the array's vectors along this side."""
    first_axis = array.ndim - num_sides
    side_first = jnp.moveaxis(array, first_axis + side, first_axis)
    columns = jax.lax.collapse(side_first, first_axis + 1)
    return jnp.matmul(columns, columns.conj().mT, precision=precision)

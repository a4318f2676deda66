"""SOAP's bases: the Gram matrices of a gradient, and estimates of their eigenvectors.

For a matrix G, the Gram matrices are running means of ``G @ G.T`` and ``G.T @ G``. With
their bases P and Q, the *rotated* gradient is ``P.T @ G @ Q``. An array with more sides
has one more of each for every side. For complex numbers, each transpose conjugates.

The arrays here are arranged by `Sides.arrange`: a stack's axes, and then the sides.
"""

import string
from typing import TypeAlias

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast

# A square matrix for each side, or None for a side that has no basis. A basis has its
# vectors in its columns.
PerSide: TypeAlias = tuple[jax.Array | None, ...]

_GRAM_DECAY = 0.95

# A few gradients give a Gram matrix of low rank, and rounding errors would then choose
# the rest of its basis. So it starts with this share of its trace on the diagonal.
_FIRST_RIDGE = 1e-3

# The same share at every refresh, about float32's precision. It keeps a basis as it is
# once its Gram matrix has faded to zero.
_LASTING_RIDGE = 1e-7

# An accelerator's default product rounds to 8 or 11 bits. That would hide the small
# eigenvalues, and leak the large directions into the small ones.
_PRECISION = jax.lax.Precision.HIGHEST


def rotate(array: jax.Array, bases: PerSide) -> jax.Array:
    """Returns the array's coordinates in the bases."""
    for side, basis in enumerate(bases):
        if basis is not None:
            old, new = _subscripts(len(bases), side)
            array = _einsum(f"...YZ,{old}->{new}", basis.conj(), array)
    return array


def rotate_back(array: jax.Array, bases: PerSide) -> jax.Array:
    """Undoes `rotate`."""
    for side, basis in enumerate(bases):
        if basis is not None:
            old, new = _subscripts(len(bases), side)
            array = _einsum(f"...ZY,{old}->{new}", basis, array)
    return array


def average_grams(grams: PerSide, grad: jax.Array) -> PerSide:
    """Returns the Gram matrices with this gradient averaged in."""

    def average(side: int, gram: jax.Array) -> jax.Array:
        rows, columns = _subscripts(len(grams), side)
        new_gram = _einsum(f"{rows},{columns}->...YZ", grad, grad.conj())
        ridge = jnp.where(_trace(gram) == 0, _FIRST_RIDGE * _trace(new_gram), 0)
        new_gram += ridge * identity_like(gram)
        return _GRAM_DECAY * gram + (1 - _GRAM_DECAY) * new_gram

    return tuple(
        None if gram is None else average(side, gram) for side, gram in enumerate(grams)
    )


def multiply_and_sort(gram: jax.Array, basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Starts a step of subspace iteration, which a QR decomposition completes.

    Returns the basis times the Gram matrix, with its columns sorted by their estimated
    eigenvalues. Also returns that order.
    """
    trace = _trace(gram)
    unit_gram = gram / jnp.where(trace == 0, 1, trace)  # The QR squares its entries.
    image = jnp.matmul(unit_gram, basis, precision=_PRECISION)
    eigenvalues = jnp.real(jnp.sum(basis.conj() * image, axis=-2))
    order = jnp.argsort(eigenvalues, descending=True)
    return reorder(image + _LASTING_RIDGE * basis, order, axis=-1), order


def reorder(array: jax.Array, order: jax.Array, axis: int) -> jax.Array:
    """Permutes a side, which is counted from the end. Each of a stack has its order."""
    if order.ndim > 1:
        return jax.vmap(reorder, (0, 0, None))(array, order, axis)
    return jnp.take(array, order, axis, mode="clip", unique_indices=True)


def identity_like(square: jax.Array) -> jax.Array:
    """Returns an identity for each matrix of a stack, on the stack's devices."""
    return jnp.triu(jnp.tril(jnp.ones_like(square)))


def _trace(square: jax.Array) -> jax.Array:
    """Returns the trace of each matrix of a stack, with two axes of length 1."""
    diagonal = jnp.diagonal(square, axis1=-2, axis2=-1)
    return diagonal.sum(axis=-1)[..., None, None]


def _subscripts(num_sides: int, side: int) -> tuple[str, str]:
    """Returns an array's subscripts twice, with Y and then Z for this side.

    For the second of three sides they are "...aYc" and "...aZc".
    """
    before = string.ascii_lowercase[:side]
    after = string.ascii_lowercase[side + 1 : num_sides]
    return f"...{before}Y{after}", f"...{before}Z{after}"


def _einsum(subscripts: str, left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.einsum(subscripts, left, cast(right, left.dtype), precision=_PRECISION)

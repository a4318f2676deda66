"""A side that is cut into blocks, each with its own Gram matrix and basis.

A side's Gram matrix and basis are each a `Square`. To work on the blocks of a side,
`split` turns them into a further axis of the array's stack. The same code then serves
whole sides and blocks. sides.py says what a side and a stack are.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# For a whole side of length n, one array of the shape (*stack, n, n). For a side in k
# blocks of size b, a tuple with an array (*stack, k, b, b). If those leave a rest of
# length r, a second array (*stack, 1, r, r) follows.
Square: TypeAlias = jax.Array | tuple[jax.Array, ...]

# What `split` makes of an array: one part for each array of a Square.
Parts: TypeAlias = jax.Array | tuple[jax.Array, ...]


def make_square(
    make_array: Callable[[tuple[int, ...]], jax.Array],
    shape: tuple[int, ...],
    block_size: int | None,
) -> Square:
    """Returns the Square of a side whose one matrix would have this shape."""
    *stack_shape, length, _ = shape
    if block_size is None or length <= block_size:
        return make_array(shape)
    num_blocks, rest = divmod(length, block_size)
    full_blocks = make_array((*stack_shape, num_blocks, block_size, block_size))
    if rest == 0:
        return (full_blocks,)
    return full_blocks, make_array((*stack_shape, 1, rest, rest))


def whole_shape(square: Square) -> tuple[int, ...]:
    """Returns the shape that the matrix would have if it were not in blocks."""
    if not isinstance(square, tuple):
        return square.shape
    length = sum(map(_length, square))
    return (*square[0].shape[:-3], length, length)


def diagonal(square: Square) -> jax.Array:
    """Returns the diagonal along the whole side."""
    if not isinstance(square, tuple):
        return jnp.linalg.diagonal(square)
    diagonals = [jax.lax.collapse(jnp.linalg.diagonal(x), x.ndim - 3) for x in square]
    return jnp.concatenate(diagonals, axis=-1)


def split(array: jax.Array, square: Square, side: int) -> Parts:
    """Cuts a side of the array as its Square is cut. The blocks join the stack.

    In blocks of 5, side 0 of a (12, 8) array gives the parts (2, 5, 8) and (1, 2, 8).
    """
    if not isinstance(square, tuple):
        return array
    block_axis = square[0].ndim - 3
    axis = block_axis + side
    ends = np.cumsum([_length(blocks) for blocks in square])

    def stack_blocks(part: jax.Array, blocks: jax.Array) -> jax.Array:
        shape = (*part.shape[:axis], *blocks.shape[-3:-1], *part.shape[axis + 1 :])
        return jnp.moveaxis(part.reshape(shape), axis, block_axis)

    return tuple(map(stack_blocks, jnp.split(array, ends[:-1], axis), square))


def join(parts: Parts, square: Square, side: int) -> jax.Array:
    """Undoes `split`."""
    if not isinstance(parts, tuple):
        return parts
    block_axis = square[0].ndim - 3
    axis = block_axis + side
    moved = [jnp.moveaxis(part, block_axis, axis) for part in parts]
    return jnp.concatenate([jax.lax.collapse(x, axis, axis + 2) for x in moved], axis)


def _length(blocks: jax.Array) -> int:
    num_blocks, block_size, _ = blocks.shape[-3:]
    return num_blocks * block_size

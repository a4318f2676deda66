"""A parameter's *sides*: the axes, or groups of axes, that `aggsoap` gives a basis.

A matrix has two sides, its inputs and its outputs. By default each axis of a kernel is
a side, which is right whatever their order. A vector has none.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath

from agghb_optax._transform.matrices.dimensions import DimensionNumbers, find_matrices
from agghb_optax._transform.trees import align


class Sides(NamedTuple):
    """How to read an array of this shape. Axes of no side count a stack of arrays."""

    shape: tuple[int, ...]
    axes_by_side: tuple[tuple[int, ...], ...]

    @property
    def stack_axes(self) -> tuple[int, ...]:
        side_axes = {axis for axes in self.axes_by_side for axis in axes}
        return tuple(axis for axis in range(len(self.shape)) if axis not in side_axes)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stack_axes)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(
            math.prod(self.shape[axis] for axis in axes) for axes in self.axes_by_side
        )

    @property
    def basis_shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple((*self.stack_shape, length, length) for length in self.lengths)

    def arrange(self, array: jax.Array) -> jax.Array:
        """Returns the array with the stack's axes first, and then one for each side."""
        return array.transpose(self._order).reshape(*self.stack_shape, *self.lengths)

    def restore(self, arranged: jax.Array) -> jax.Array:
        """Undoes `arrange`."""
        transposed = arranged.reshape([self.shape[axis] for axis in self._order])
        return jnp.transpose(transposed, np.argsort(self._order).tolist())

    @property
    def _order(self) -> tuple[int, ...]:
        return sum(self.axes_by_side, start=self.stack_axes)


def find_sides(
    tree: optax.Params, dimension_numbers: DimensionNumbers | None
) -> dict[KeyPath, Sides]:
    """Returns the sides of each of the parameters or the gradients, by their paths."""
    matrices = None
    if dimension_numbers is not None:
        matrices = find_matrices(tree, dimension_numbers)

    def axes_by_side(path: KeyPath, ndim: int) -> tuple[tuple[int, ...], ...]:
        if matrices is None:
            return tuple((axis,) for axis in range(ndim)) if ndim >= 2 else ()
        if path in matrices:
            return matrices[path].input_axes, matrices[path].output_axes
        return ()

    return {
        path: Sides(np.shape(array), axes_by_side(path, np.ndim(array)))
        for path, array in align.by_path(tree).items()
        if array is not None
    }

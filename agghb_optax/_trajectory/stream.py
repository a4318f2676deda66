"""Reading batches from an iterator, a piece at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import keystr

from agghb_optax._dtypes import dtype_of
from agghb_optax._trajectory.values import Batches
from agghb_optax._types import Array

# The most data that is read for one piece, unless a single batch is larger.
_MAX_PIECE_BYTES = 2**24

# The CPU backend takes a NumPy array without a copy if it starts at a multiple of this.
_ALIGNMENT = 64

# One leaf of several batches: a NumPy array with a row for each, or a list of JAX's.
_Column: TypeAlias = np.ndarray | list[Array]


class Stream:
    """The user's iterator, whose batches must all be like its first.

    Attributes:
        error: Why `read_next` fell short, or None.
    """

    def __init__(
        self, iterator: Iterator[chex.ArrayTree], num_steps: int, mesh: Mesh | None
    ) -> None:
        """Reads the first batch. An error there is raised, as no step can be taken."""
        if num_steps == 0:
            raise ValueError(
                "num_steps must be at least 1 if batches is an iterator, because the "
                "only record would have no batch"
            )
        self.error: Exception | None = None
        self._iterator = iterator
        self._num_steps = num_steps
        self._mesh = mesh
        self._next_step = 0

        leaves_with_paths, structure = jax.tree.flatten_with_path(self._next(step=0))
        self._structure: Any = structure
        self._names = [keystr(path) for path, _ in leaves_with_paths]
        self._first = [_as_array(keystr(path), x) for path, x in leaves_with_paths]
        self._types = [(x.shape, dtype_of(x)) for x in self._first]
        self._latest = self._first

    @property
    def max_piece_steps(self) -> int:
        batch_bytes = sum(leaf.nbytes for leaf in self._first)
        return max(1, _MAX_PIECE_BYTES // max(1, batch_bytes))

    def read_next(self, count: int) -> tuple[Batches | None, int]:
        """Returns the next batches and their number, which an error makes lower."""
        first_step = self._next_step
        columns = [_empty_column(leaf, count) for leaf in self._first]
        num_read = 0
        try:
            for step in range(first_step, first_step + count):
                for column, leaf in zip(columns, self._next_leaves(step), strict=True):
                    _put(column, num_read, leaf)
                num_read += 1
        except Exception as error:
            self.error = error
        self._next_step += num_read
        if num_read == 0:
            return None, 0
        self._latest = [column[num_read - 1] for column in columns]
        columns = [column[:num_read] for column in columns]
        return self._on_device(columns, first_step), num_read

    def latest(self, step: int) -> Batches:
        """Returns the latest good batch, as that of this step."""
        columns = [_empty_column(leaf, 1) for leaf in self._first]
        for column, leaf in zip(columns, self._latest, strict=True):
            _put(column, 0, leaf)
        return self._on_device(columns, step)

    def _next(self, step: int) -> chex.ArrayTree:
        try:
            return next(self._iterator)
        except StopIteration:
            advice = (
                "Lower num_steps, or chain several epochs, as in "
                "(batch for _ in range(epochs) for batch in loader)"
            )
            if step == 0:
                advice = "An earlier call may have used this iterator up"
            raise ValueError(
                f"batches ended after {step} of {self._num_steps} steps. {advice}"
            ) from None

    def _next_leaves(self, step: int) -> list[Array]:
        """Returns the leaves of the next batch, if it is like the first."""
        if step == 0:  # That batch has been read already.
            return self._first
        leaves, structure = jax.tree.flatten(self._next(step))
        if self._structure != structure:
            raise _unlike_error(step, "", structure, self._structure)
        arrays = list(map(_as_array, self._names, leaves))
        for name, x, (shape, dtype) in zip(
            self._names, arrays, self._types, strict=True
        ):
            if (x.shape, dtype_of(x)) != (shape, dtype):
                found = f"{dtype_of(x)} of shape {x.shape}"
                raise _unlike_error(step, name, found, f"{dtype} of shape {shape}")
        return arrays

    def _on_device(self, columns: Sequence[_Column], first_step: int) -> Batches:
        rows = [_stack(x) if isinstance(x, list) else x for x in columns]
        batches = Batches(
            jax.tree.unflatten(self._structure, rows), np.int32(first_step)
        )
        if self._mesh is None:
            return jax.device_put(batches)
        return jax.device_put(batches, NamedSharding(self._mesh, PartitionSpec()))


def _as_array(name: str, leaf: object) -> Array:
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind in "OSU":  # Objects, bytes or text.
        raise TypeError(
            f"batches must hold only arrays of numbers, but batch{name} is a "
            f"{type(leaf).__name__} of {array.dtype}. Convert it or leave it out"
        )
    return array


def _unlike_error(step: int, name: str, found: object, first: object) -> ValueError:
    return ValueError(
        f"batches must all be alike, but in item {step} batch{name} is {found}, and in "
        f"the first it is {first}. Drop or pad a shorter batch, and give all batches "
        "the same dtypes"
    )


def _empty_column(example: Array, count: int) -> _Column:
    """Returns room for so many leaves like this one. JAX's own stay on their device."""
    if isinstance(example, jax.Array):
        return [example] * count  # Each is a placeholder.
    shape = (count, *example.shape)
    dtype = dtype_of(example)
    num_bytes = math.prod(shape) * dtype.itemsize
    memory = np.empty(num_bytes + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return np.ndarray(shape, dtype, memory, offset)


def _put(column: _Column, row: int, leaf: Array) -> None:
    """Stores a leaf. One of NumPy's is copied, since the iterator may refill it."""
    if isinstance(column, list) and isinstance(leaf, np.ndarray):
        leaf = leaf.copy()
    column[row] = leaf


@jax.jit
def _stack(arrays: Sequence[Array]) -> jax.Array:
    return jnp.stack(arrays)

"""Reading batches from an iterator, a piece at a time."""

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

_Leaves: TypeAlias = list[Array]  # Those of one batch.


class Stream:
    """The user's iterator, whose batches must all be like its first.

    Attributes:
        error: Why a `read` fell short, or None.
    """

    def __init__(
        self, iterator: Iterator[chex.ArrayTree], num_steps: int, mesh: Mesh | None
    ) -> None:
        """Reads the first batch. No step has been taken yet, so an error is raised."""
        if num_steps == 0:
            raise ValueError(
                "num_steps must be at least 1 if batches is an iterator, because the "
                "only record would have no batch"
            )
        self.error: Exception | None = None
        self._iterator = iterator
        self._num_steps = num_steps
        self._mesh = mesh
        self._num_read = 0

        first_batch = self._next()
        self._structure: Any = jax.tree.structure(first_batch)
        self._names = [
            keystr(path) for path, _ in jax.tree.leaves_with_path(first_batch)
        ]
        leaves = zip(self._names, jax.tree.leaves(first_batch), strict=True)
        self._latest = [_own_array(name, leaf) for name, leaf in leaves]
        self._types = [(leaf.shape, dtype_of(leaf)) for leaf in self._latest]
        self._unused = [self._latest]

    @property
    def max_piece_steps(self) -> int:
        batch_bytes = sum(leaf.nbytes for leaf in self._latest)
        return max(1, _MAX_PIECE_BYTES // max(1, batch_bytes))

    def read(self, count: int) -> tuple[Batches | None, int]:
        """Returns the next batches and their number, which is lower after an error."""
        first_step = self._num_read - len(self._unused)
        batches, self._unused = self._unused, []
        try:
            while len(batches) < count:
                self._latest = self._checked_leaves(self._next())
                batches.append(self._latest)
        except Exception as error:
            self.error = error
        return (self._stack(batches, first_step) if batches else None), len(batches)

    def latest(self, step: int) -> Batches:
        """Returns the latest good batch, as that of this step."""
        return self._stack([self._latest], step)

    def _next(self) -> chex.ArrayTree:
        try:
            batch = next(self._iterator)
        except StopIteration:
            raise ValueError(
                f"batches ended after {self._num_read} of {self._num_steps} steps. "
                "Lower num_steps, or repeat the data, as with itertools.cycle"
            ) from None
        self._num_read += 1
        return batch

    def _checked_leaves(self, batch: chex.ArrayTree) -> _Leaves:
        leaves, structure = jax.tree.flatten(batch)
        if self._structure != structure:
            raise self._unlike_error("", structure, self._structure)
        arrays = []
        for name, leaf, first_type in zip(
            self._names, leaves, self._types, strict=True
        ):
            array = _own_array(name, leaf)
            if (array.shape, dtype_of(array)) != first_type:
                shape, dtype = first_type
                found = f"{dtype_of(array)} of shape {array.shape}"
                raise self._unlike_error(name, found, f"{dtype} of shape {shape}")
            arrays.append(array)
        return arrays

    def _unlike_error(self, name: str, found: object, first: object) -> ValueError:
        return ValueError(
            f"batches must all be alike, but in item {self._num_read - 1} batch{name} "
            f"is {found}, and in the first it is {first}. Drop or pad a shorter batch, "
            "and give all batches the same dtypes"
        )

    def _stack(self, batches: Sequence[_Leaves], first_step: int) -> Batches:
        """Returns these batches as rows on the device."""
        rows = [
            _stack_on_device(column)
            if isinstance(column[0], jax.Array)
            else np.stack(column)
            for column in zip(*batches, strict=True)
        ]
        stacked = Batches(
            jax.tree.unflatten(self._structure, rows), np.int32(first_step)
        )
        if self._mesh is None:
            return jax.device_put(stacked)
        return jax.device_put(stacked, NamedSharding(self._mesh, PartitionSpec()))


@jax.jit
def _stack_on_device(arrays: Sequence[jax.Array]) -> jax.Array:
    return jnp.stack(arrays)


def _own_array(name: str, leaf: object) -> Array:
    """Returns an array that cannot change, though the iterator may refill its own."""
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf).copy()
    if array.dtype.kind in "OSU":  # Objects, bytes or text.
        raise TypeError(
            f"batches must hold only arrays of numbers, but batch{name} is a "
            f"{type(leaf).__name__} of {array.dtype}. Convert it or leave it out"
        )
    return array

"""The batches of a piece, from arrays with a row for each step or from an iterator."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from agghb_optax._trajectory import layout
from agghb_optax._trajectory.step import Inputs
from agghb_optax._types import Array, Scalar

# The CPU backend takes a NumPy array without a copy if it starts at a multiple of this.
_ALIGNMENT = 64


def check_rows(rows: chex.ArrayTree, num_steps: int) -> chex.ArrayTree:
    """Returns the batches that were given as arrays, if they last for the whole run."""
    if callable(rows) and jax.tree.all(jax.tree.map(callable, rows)):
        raise TypeError(f"batches must not be a function, got {rows!r}: call it")
    num_rows = max(1, num_steps)  # A run of no steps still makes a record.
    if _is_list_of_batches(layout.unmark(rows), num_rows):
        raise TypeError(
            "batches must not be a list of batches: pass iter(batches). If each entry "
            "does have a row for each step, pass a tuple"
        )
    for path, array in jax.tree.leaves_with_path(rows):
        name = f"batches{keystr(path)}"
        if not isinstance(array, jax.Array | np.ndarray):
            raise TypeError(
                f"batches must be an iterator or a pytree of arrays, but {name} is a "
                f"{type(array).__name__}. {_advice_for_rows(name, array)}"
            )
        shape = array.shape[_row_axis(path) :]
        if not shape or shape[0] < num_rows:
            raise ValueError(
                f"batches must have a row for each of the {num_rows} steps, but for a "
                f"run {name} has the shape {shape}. Lower num_steps, or repeat the "
                "rows. For a list of batches, pass iter(batches). For data that every "
                "step reads whole, use args"
            )
    return jax.tree.map_with_path(
        lambda path, x: layout.unshard_axis(x, _row_axis(path)), rows
    )


def _advice_for_rows(name: str, leaf: object) -> str:
    if isinstance(leaf, Mapping):
        return f"Pass dict({name}) in its place"
    if hasattr(leaf, "__array__"):  # Such as a tensor of PyTorch.
        return f"Pass np.asarray({name}) in its place"
    return "To draw a batch from it for each step, pass iter(batches)"


def _is_list_of_batches(rows: chex.ArrayTree, num_steps: int) -> bool:
    """Whether this list has like entries for all steps, and is no pair like [x, y]."""
    if not isinstance(rows, list) or len(rows) < max(3, num_steps):
        return False
    return jax.tree.map(np.shape, rows[0]) == jax.tree.map(np.shape, rows[1])


def at_step(inputs: Inputs, steps_taken: jax.Array) -> Inputs:
    """Returns the inputs after so many steps. Past the last row, they get that one."""
    row = steps_taken - inputs.steps_taken

    def index(path: KeyPath, x: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(
            x, row, _row_axis(path), keepdims=False, allow_negative_indices=False
        )

    batch = jax.tree.map_with_path(index, inputs.batches)
    return inputs._replace(batches=batch, steps_taken=steps_taken)


def take_rows(inputs: Inputs, first: Scalar, count: int) -> Inputs:
    """Keeps some of the call's rows, so that no program depends on their total."""
    if inputs.batches is None:
        return inputs
    rows = layout.wait_on_cpus(_slice(inputs.batches, first, count))
    return inputs._replace(batches=rows, steps_taken=first)


@functools.partial(jax.jit, static_argnames="count")
def _slice(rows: chex.ArrayTree, first: jax.Array, count: int) -> chex.ArrayTree:
    def take(path: KeyPath, x: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(
            x, first, count, _row_axis(path), allow_negative_indices=False
        )

    return jax.tree.map_with_path(take, rows)


def _row_axis(path: KeyPath) -> int:
    return 1 if layout.is_per_run(path) else 0


class Stream:
    """The user's iterator, whose batches must all be like its first.

    Attributes:
        error: Why no further batch can be read, or None.
    """

    def __init__(self, iterator: Iterator[chex.ArrayTree], num_steps: int) -> None:
        """Reads the first batch. An error there is raised, as no step can be taken."""
        if num_steps == 0:
            raise ValueError(
                "num_steps must be at least 1 if batches is an iterator, because the "
                "only record would have no batch"
            )
        self.error: BaseException | None = None
        self._iterator = iterator
        self._num_steps = num_steps
        self._num_read = 0

        leaves_with_paths, structure = jax.tree.flatten_with_path(self._next())
        self._structure: Any = structure
        self._names = [f"batch{keystr(path)}" for path, _ in leaves_with_paths]
        first = list(map(_own_copy, self._names, (x for _, x in leaves_with_paths)))
        self._types = [(x.shape, x.dtype) for x in first]
        self._leaves_by_step = {0: first}
        self._num_read = 1

    def read_through(self, step: int) -> int:
        """Reads the batches up to this step's. Returns the run's possible length."""
        while self._num_read < min(step + 1, self._num_steps) and self.error is None:
            try:
                self._leaves_by_step[self._num_read] = self._next_leaves()
                self._num_read += 1
            except BaseException as error:  # Even after Ctrl-C, the others are used.
                self.error = error
        return self._num_steps if self.error is None else self._num_read

    def rows(self, first: int, count: int) -> chex.ArrayTree:
        """Returns batches that were read, stacked, and forgets the earlier ones."""
        for step in [step for step in self._leaves_by_step if step < first]:
            del self._leaves_by_step[step]
        batches = [self._leaves_by_step[step] for step in range(first, first + count)]
        columns = zip(*batches, strict=True)
        return jax.tree.unflatten(self._structure, map(_stack, columns))

    def _next(self) -> chex.ArrayTree:
        try:
            return next(self._iterator)
        except StopIteration:
            advice = (
                "Lower num_steps, or chain several epochs, as in "
                "(batch for _ in range(epochs) for batch in loader)"
            )
            if self._num_read == 0:
                advice = "An earlier call may have used this iterator up"
            raise ValueError(
                f"batches ended after {self._num_read} of {self._num_steps} steps. "
                f"{advice}"
            ) from None

    def _next_leaves(self) -> list[Array]:
        """Returns the leaves of the next batch, if it is like the first."""
        leaves, structure = jax.tree.flatten(self._next())
        if self._structure != structure:
            raise self._unlike_error("batch", structure, self._structure)
        arrays = list(map(_own_copy, self._names, leaves))
        for name, x, (shape, dtype) in zip(
            self._names, arrays, self._types, strict=True
        ):
            if (x.shape, x.dtype) != (shape, dtype):
                found = f"{x.dtype} of shape {x.shape}"
                raise self._unlike_error(name, found, f"{dtype} of shape {shape}")
        return arrays

    def _unlike_error(self, name: str, found: object, first: object) -> ValueError:
        return ValueError(
            f"batches must all be alike, but in item {self._num_read} {name} is "
            f"{found}, and in the first it is {first}. Drop or pad a shorter batch, "
            "and give all batches the same dtypes"
        )


def _own_copy(name: str, leaf: object) -> Array:
    """Returns a finished copy of a leaf, since the iterator may refill its memory."""
    if isinstance(leaf, jax.Array):  # Even that may share a NumPy array's memory.
        place = leaf.sharding if leaf.committed else None
        return jax.device_put(leaf, place, may_alias=False).block_until_ready()
    if isinstance(leaf, Mapping):
        raise TypeError(
            f"batches must be pytrees, but {name} is a {type(leaf).__name__}, which "
            f"JAX cannot look into. Yield dict({name}) in its place"
        )
    # Another library's array is converted. NumPy's own and Python's numbers are checked
    # as they are, or the conversion would drop a mask or widen a large integer.
    value = leaf if isinstance(leaf, np.ndarray | int) else np.asarray(leaf)
    try:
        dtype = jax.typeof(value).dtype  # This refuses whatever jit refuses.
    except TypeError:
        raise TypeError(
            f"batches must hold only arrays of numbers, but {name} is a "
            f"{type(leaf).__name__} of {np.asarray(value).dtype}. Convert it or leave "
            "it out"
        ) from None
    except (OverflowError, ValueError) as error:
        error.add_note(f"That value is {name}, from the iterator in batches")
        raise
    return np.array(value, dtype)


def _stack(arrays: Sequence[Array]) -> Array:
    """Stacks NumPy's arrays on the host, and JAX's where they are."""
    if any(isinstance(x, jax.Array) for x in arrays):
        return _stack_on_device(arrays)
    shape = (len(arrays), *arrays[0].shape)
    dtype = arrays[0].dtype
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    rows = np.stack(arrays, out=np.ndarray(shape, dtype, memory, offset))
    memory.flags.writeable = False  # So it needs no further copy.
    return rows


_stack_on_device = jax.jit(jnp.stack)

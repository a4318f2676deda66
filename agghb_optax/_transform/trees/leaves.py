"""What each kind of leaf gets: its buffer's dtype, its update's dtype, or no step.

===================================  ==========================================
leaf                                 update
===================================  ==========================================
floating-point parameter             the optimizer's step
integer, boolean or key parameter    zeros, and the state stays as it is
gradient of dtype ``float0``         zeros, and the state stays as it is
gradient that is None                None, and the state stays as it is
===================================  ==========================================
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath

from agghb_optax._checks import warn
from agghb_optax._dtypes import (
    at_least_float32,
    cast,
    dtype_of,
    is_inexact,
    working_dtype,
)
from agghb_optax._transform.trees import align
from agghb_optax._types import ArrayOrShape

# What an optimizer keeps for one parameter: an array, or a tuple of them.
LeafState = TypeVar("LeafState")


class Leaf(NamedTuple):
    """One gradient, with its place in the tree and its parameter.

    Attributes:
        param: None unless the caller passed ``params`` to ``update``.
    """

    path: KeyPath
    grad: jax.Array
    param: jax.Array | None

    @property
    def update_dtype(self) -> np.dtype | None:
        """The dtype to round the update to, or None to leave it as it is computed."""
        if not is_inexact(self.grad):
            return None
        # A small update underflows in float16, so it could not move wider weights.
        if dtype_of(self.grad) == jnp.float16 and _is_wider_than_half(self.param):
            return dtype_of(self.param)
        return dtype_of(self.grad)


def round_update(update: jax.Array, update_dtype: np.dtype | None) -> jax.Array:
    """Rounds an update to a `Leaf.update_dtype`."""
    return update if update_dtype is None else cast(update, update_dtype)


def map_trainable(
    step: Callable[[Leaf, LeafState], tuple[jax.Array, LeafState]],
    grads: optax.Updates,
    params: optax.Params | None,
    states: Sequence[LeafState],
) -> tuple[optax.Updates, list[LeafState]]:
    """Calls ``step`` on each leaf that can be trained, and holds the others still.

    Args:
        step: Returns a leaf's update and its new state.
        grads: The tree of gradients.
        params: The tree of parameters, or None.
        states: Each gradient's part of the optimizer's state, in the tree's order.

    Returns:
        The tree of updates, and the list of new states.
    """
    updates: list[jax.Array | None] = []
    new_states = []
    for leaf, state in zip(_pair_with_params(grads, params), states, strict=True):
        if leaf is None:
            update = None
        elif _is_trainable(leaf, state):
            update, state = step(leaf, state)
        else:
            update = _zero_update(leaf, state)
        updates.append(update)
        new_states.append(state)
    structure = jax.tree.structure(grads, is_leaf=align.is_none)
    return jax.tree.unflatten(structure, updates), new_states


def trainable_paths(
    grads: optax.Updates, params: optax.Params | None, states: Sequence[LeafState]
) -> list[KeyPath]:
    """Returns the paths of the leaves that `map_trainable` steps."""
    return [
        leaf.path
        for leaf, state in zip(_pair_with_params(grads, params), states, strict=True)
        if leaf is not None and _is_trainable(leaf, state)
    ]


def check_accumulator_dtype(value: jax.typing.DTypeLike | None) -> np.dtype | None:
    """Returns None or a floating-point dtype. It warns of one that overflows easily."""
    if value is None:
        return None
    try:
        dtype = jnp.dtype(value)
    except TypeError:
        dtype = None
    if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
        raise ValueError(
            f"accumulator_dtype must be a floating-point dtype, got {value!r}"
        )
    largest = float(jnp.finfo(dtype).max)
    if largest <= float(jnp.finfo(jnp.float16).max):
        warn(
            f"accumulator_dtype={dtype} overflows above {largest:g}. A buffer with a "
            "beta of 0.99 sums about 100 gradients, so gradients of "
            f"{largest / 100:.3g} are enough for that. Use float32, or bfloat16, which "
            "has the same range"
        )
    return dtype


def zero_buffer(param: ArrayOrShape, accumulator_dtype: np.dtype | None) -> jax.Array:
    """Returns a buffer of zeros, with the parameter's shape and sharding.

    A parameter that cannot be trained gets one in its own dtype. That is how
    ``update`` recognises it when the caller passes no ``params``.
    """
    if not is_inexact(param):
        dtype = _zeros_dtype(param)
    elif accumulator_dtype is None:
        dtype = working_dtype(param)
    elif jnp.issubdtype(dtype_of(param), jnp.complexfloating):
        dtype = at_least_float32(accumulator_dtype, np.dtype(np.complex64))
    else:
        dtype = accumulator_dtype
    return jnp.zeros_like(param, jax.dtypes.canonicalize_dtype(dtype))


def _pair_with_params(
    grads: optax.Updates, params: optax.Params | None
) -> list[Leaf | None]:
    """Returns a `Leaf` for each gradient that is not None, in the tree's order."""
    # Parameters are found by path, because their tree may hold more than the
    # gradients' does. A whole Equinox model holds its activation functions.
    params_by_path = align.by_path(params)
    return [
        None if grad is None else Leaf(path, grad, params_by_path.get(path))
        for path, grad in align.by_path(grads).items()
    ]


def _is_trainable(leaf: Leaf, state: object) -> bool:
    """Whether the parameter is floating point, and has a true gradient."""
    if dtype_of(leaf.grad) == jax.dtypes.float0:
        return False
    example = _array_like_param(leaf, state)
    return example is None or is_inexact(example)


def _zero_update(leaf: Leaf, state: object) -> jax.Array:
    """Returns zeros in the parameter's dtype, so that adding them changes no bit."""
    example = _array_like_param(leaf, state)
    if example is None:
        return jnp.zeros(np.shape(leaf.grad))
    if example.ndim > np.ndim(leaf.grad):  # It is a stack of buffers.
        example = example[0]
    return jnp.zeros_like(example, _zeros_dtype(example))  # This keeps its sharding.


def _array_like_param(leaf: Leaf, state: object) -> jax.Array | None:
    """Returns an array that is floating point if and only if the parameter is.

    Any array of its state will do, and so will the parameter itself. There is neither
    if no beta needs a buffer and the caller passed no ``params``.
    """
    arrays = jax.tree.leaves(state)
    if arrays:
        return arrays[0]
    return leaf.param if hasattr(leaf.param, "dtype") else None


def _zeros_dtype(param: ArrayOrShape) -> np.dtype:
    """Returns the parameter's dtype, or uint32 for a random key, which has no zero."""
    is_key = jnp.issubdtype(dtype_of(param), jax.dtypes.extended)
    return np.dtype(np.uint32) if is_key else dtype_of(param)


def _is_wider_than_half(param: jax.Array | None) -> TypeGuard[jax.Array]:
    """Whether this is a floating-point array of more than 16 bits."""
    if param is None or not hasattr(param, "dtype"):
        return False
    return is_inexact(param) and dtype_of(param).itemsize > 2

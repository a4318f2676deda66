"""Trees of stacked buffers: making them, and pairing them with gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._dtypes import dtype_of, is_inexact, working_dtype
from agghb_optax._transform.axis import prepend_axis_to_boxes, unbox


def check_accumulator_dtype(value: Any) -> np.dtype | None:
    """Returns None or a floating-point dtype."""
    if value is None:
        return None
    try:
        if jnp.issubdtype(jnp.dtype(value), jnp.inexact):
            return jnp.dtype(value)
    except TypeError:
        pass
    raise ValueError(f"accumulator_dtype must be a floating-point dtype, got {value!r}")


def init_buffers(params: Any, m: int, accumulator_dtype: np.dtype | None) -> Any:
    """Returns m zero buffers for each parameter, sharded like it."""

    def zeros(param: Any) -> jax.Array:
        dtype = _buffer_dtype(param, accumulator_dtype)
        one = jnp.zeros_like(param, dtype)  # Unlike jnp.zeros, keeps the sharding.
        return jnp.broadcast_to(one, (m, *one.shape))

    return prepend_axis_to_boxes(jax.tree.map(zeros, params))


def map_buffers(
    step: Callable[[Any, Any], tuple[Any, Any]], grads: Any, momentum: Any, m: int
) -> tuple[Any, Any]:
    """Maps ``step(grad, buffers) -> (update, buffers)`` over the live parameters."""
    is_none = lambda x: x is None
    structure: Any
    leaves, structure = jax.tree.flatten_with_path(unbox(grads), is_leaf=is_none)
    try:
        stacks = structure.flatten_up_to(unbox(momentum))
    except ValueError as error:
        raise ValueError(
            f"the AggHB state was made for another tree than these gradients: {error}"
        ) from None

    updates, new_stacks = [], []
    for (path, grad), buffers in zip(leaves, stacks, strict=True):
        update = None
        if grad is not None:
            _check_shape(path, grad, buffers, m)
            if is_inexact(buffers) and dtype_of(grad) != jax.dtypes.float0:
                update, buffers = step(grad, buffers)
            else:  # In the parameter's dtype, so that adding it changes no bit.
                update = jnp.zeros_like(buffers[0])
        updates.append(update)
        new_stacks.append(buffers)
    return (
        jax.tree.unflatten(jax.tree.structure(grads, is_leaf=is_none), updates),
        jax.tree.unflatten(jax.tree.structure(momentum), jax.tree.leaves(new_stacks)),
    )


def _buffer_dtype(param: Any, requested: np.dtype | None) -> Any:
    if not is_inexact(param):
        return dtype_of(param)
    if requested is None:
        return working_dtype(param)
    if jnp.issubdtype(dtype_of(param), jnp.complexfloating):
        requested = np.result_type(np.complex64, working_dtype(np.empty(0, requested)))
    return jax.dtypes.canonicalize_dtype(requested)


def _check_shape(path: Any, grad: Any, buffers: Any, m: int) -> None:
    expected, found = (m, *np.shape(grad)), getattr(buffers, "shape", None)
    if found != expected:
        raise ValueError(
            f"the AggHB state was made for other betas or other parameters: with "
            f"m={m} betas and a gradient of shape {np.shape(grad)}, "
            f"momentum{jax.tree_util.keystr(path)} must have shape {expected}, "
            f"got {found}"
        )

"""What each kind of leaf gets, and how gradients are paired with buffers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._dtypes import dtype_of, is_inexact, working_dtype
from agghb_optax._transform.boxes import unbox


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


def zero_buffer(param: Any, requested: np.dtype | None) -> jax.Array:
    """Unlike ``jnp.zeros``, this keeps the parameter's sharding."""
    if not is_inexact(param):
        return _still(param)
    if requested is None:
        return jnp.zeros_like(param, working_dtype(param))
    if jnp.issubdtype(dtype_of(param), jnp.complexfloating):
        requested = np.result_type(np.complex64, working_dtype(np.empty(0, requested)))
    return jnp.zeros_like(param, jax.dtypes.canonicalize_dtype(requested))


def flatten(grads: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """The gradients with their paths, None included, and their boxless structure."""
    return jax.tree.flatten_with_path(unbox(grads), is_leaf=_is_none)


def pair(grads: Any, tree: Any, name: str, axes: tuple[int, ...] = ()) -> list[Any]:
    """Returns the part of ``tree`` for each gradient: its shape, after ``axes``."""
    found, structure = flatten(grads)
    try:
        parts = structure.flatten_up_to(unbox(tree))
    except ValueError as error:
        raise ValueError(
            f"the AggHB state was made for another tree than these gradients: {error}"
        ) from None
    for (path, grad), part in zip(found, parts, strict=True):
        expected, shape = (*axes, *np.shape(grad)), getattr(part, "shape", None)
        if grad is not None and shape != expected:
            raise ValueError(
                "the AggHB state was made for other betas or other parameters: with "
                f"{f'm={axes[0]} betas and ' if axes else ''}a gradient of shape "
                f"{np.shape(grad)}, {name}{jax.tree_util.keystr(path)} must have "
                f"shape {expected}, got {shape}"
            )
    return parts


def spread(name: str, choice: Any, grads: Any, leaf_type: type = bool) -> list[Any]:
    """Each gradient's part of a prefix tree, or of a function that makes one."""
    is_leaf = lambda node: node is None or isinstance(node, leaf_type)
    # A tree of booleans can be callable too, as an Equinox module is.
    if callable(choice) and all(map(callable, jax.tree.leaves(choice, is_leaf))):
        choice = choice(grads)
    by_path = dict(jax.tree.leaves_with_path(unbox(choice), is_leaf))

    def part(path: Any, grad: Any) -> Any:
        for length in range(len(path) + 1):
            if path[:length] in by_path:
                return by_path[path[:length]]
        if grad is not None:
            raise ValueError(
                f"{name} must be a tree like the parameters or a prefix of it, but "
                f"says nothing of params{jax.tree_util.keystr(path)}"
            )

    return [part(path, grad) for path, grad in flatten(grads)[0]]


def refill(tree: Any, parts: list[Any]) -> Any:
    """Returns ``tree``, boxes and all, with the leaves of ``parts``."""
    return jax.tree.unflatten(jax.tree.structure(tree), jax.tree.leaves(parts))


def map_live(
    step: Callable[..., tuple[Any, Any]],
    grads: Any,
    buffers: list[Any],
    params: Any,
    *options: list[Any],
) -> tuple[Any, list[Any]]:
    """Maps ``step(update_dtype, buffers, grad, *options)`` over the movable leaves."""
    # By path, since params may be absent or hold more, as a whole Equinox model does.
    arrays = {path: p for path, p in flatten(params)[0] if hasattr(p, "dtype")}
    updates, new_buffers = [], []
    found = zip(flatten(grads)[0], buffers, *options, strict=True)
    for (path, grad), own, *chosen in found:
        update, param = None, arrays.get(path)
        if grad is not None:
            like = jax.tree.leaves((own, param, 0.0))[0]  # Says if it is an integer.
            if is_inexact(like) and dtype_of(grad) != jax.dtypes.float0:
                update, own = step(_update_dtype(grad, param), own, grad, *chosen)
            else:
                update = _still(like[0] if like is own else like, np.shape(grad))
        updates.append(update)
        new_buffers.append(own)
    structure = jax.tree.structure(grads, is_leaf=_is_none)
    return jax.tree.unflatten(structure, updates), new_buffers


def _update_dtype(grad: Any, param: Any) -> Any:
    """The gradient's, but float16 has too little range to move wider weights."""
    if not is_inexact(grad):
        return None
    wider = param is not None and is_inexact(param) and dtype_of(param).itemsize > 2
    return dtype_of(param if wider and dtype_of(grad) == jnp.float16 else grad)


def _still(like: Any, shape: tuple[int, ...] | None = None) -> jax.Array:
    """Zeros in a parameter's dtype, so that adding them changes no bit of it."""
    is_key = jnp.issubdtype(dtype_of(like), jax.dtypes.extended)
    shape = None if shape == np.shape(like) else shape
    return jnp.zeros_like(like, jnp.uint32 if is_key else dtype_of(like), shape)


def _is_none(node: Any) -> bool:
    return node is None

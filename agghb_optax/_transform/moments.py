"""Making, taking apart and rebuilding the states of `aggadam`, `aggmuon` and `aggsoap`.

Each of those states holds a count, a tree for each momentum buffer, and further trees
for its preconditioner. A step wants them the other way round: all *moments* of one
parameter. They are a named tuple with the state's fields but for the count.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._transform import boxes, trees
from agghb_optax._transform.state import PreconditionedState
from agghb_optax._transform.unstacked import UnstackedLayout

State = TypeVar("State", bound=PreconditionedState)
Moments = TypeVar("Moments", bound=tuple)  # type: ignore[type-arg]


def init_state(
    state_type: type[State],
    layout: UnstackedLayout,
    params: optax.Params,
    **init_by_field: Callable[[KeyPath, jax.Array], chex.ArrayTree],
) -> State:
    """Returns a state whose count and momentum are zero.

    Each further field has a function that makes its entry for one parameter.
    """
    params_by_path = {
        path: param
        for path, param in trees.by_path(params).items()
        if param is not None
    }
    fields = {}
    for name, init_entry in init_by_field.items():
        entries = [init_entry(path, param) for path, param in params_by_path.items()]
        tree = jax.tree.unflatten(jax.tree.structure(params), entries)
        fields[name] = boxes.unbox_tuples(tree)
    count = jnp.zeros((), jnp.int32)
    return state_type(count, layout.init(params).momentum, **fields)  # type: ignore[return-value]


def split_state(
    state: PreconditionedState,
    moments_type: Callable[..., Moments],
    layout: UnstackedLayout,
    grads: optax.Updates,
) -> list[Moments]:
    """Returns the moments of each gradient."""
    _count, momentum, *other_trees = state
    all_buffers = layout.split(momentum, grads)
    other_entries = [trees.split(tree, grads) for tree in other_trees]
    return [moments_type(*x) for x in zip(all_buffers, *other_entries, strict=True)]


def next_state(
    state: State, layout: UnstackedLayout, all_moments: Sequence[Moments]
) -> State:
    """Returns the state that holds these moments, with its count raised by one."""
    count, momentum, *other_trees = state
    momentum = layout.join(momentum, [moments[0] for moments in all_moments])
    other_trees = [
        trees.refill(tree, [moments[field] for moments in all_moments])
        for field, tree in enumerate(other_trees, start=1)
    ]
    return type(state)(optax.safe_increment(count), momentum, *other_trees)  # type: ignore[return-value]


def require_shape(
    name: str, path: KeyPath, entry: object, expected_shape: tuple[int, ...] | None
) -> None:
    """Refuses a state whose entry has another shape. None stands for no array."""
    shape = getattr(entry, "shape", None)
    if shape != expected_shape:
        raise other_matrices_error(name, path, f"shape {expected_shape}", shape)


def other_matrices_error(
    name: str, path: KeyPath, expected: str, found: object
) -> ValueError:
    return ValueError(
        "the state was made for other parameters or other matrices: "
        f"{name}{keystr(path)} must have {expected}, got {found}"
    )

"""Making, taking apart and rebuilding the states of `aggadam`, `aggmuon` and `aggsoap`.

Each of those states holds a count, a tree for each momentum buffer, and further trees
for its preconditioner. A step wants them the other way round: all *moments* of one
parameter. They are a named tuple. Its ``buffers`` are its part of the state's
``momentum``, and each other field is its part of the state's field of that name.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import chex
import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._boxes import unbox_tuples
from agghb_optax._transform.state import PreconditionedState
from agghb_optax._transform.trees import align
from agghb_optax._transform.unstacked import Buffers, UnstackedLayout

State = TypeVar("State", bound=PreconditionedState)


class _HasBuffers(Protocol):
    @property
    def buffers(self) -> Buffers: ...


Moments = TypeVar("Moments", bound=_HasBuffers)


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
        for path, param in align.by_path(params).items()
        if param is not None
    }
    fields = {}
    for name, init_entry in init_by_field.items():
        entries = [init_entry(path, param) for path, param in params_by_path.items()]
        tree = jax.tree.unflatten(jax.tree.structure(params), entries)
        fields[name] = unbox_tuples(tree)
    count = jnp.zeros((), jnp.int32)
    momentum = layout.init(params).momentum
    return state_type(count=count, momentum=momentum, **fields)  # type: ignore[return-value]


def split_state(
    state: PreconditionedState,
    moments_type: Callable[..., Moments],
    layout: UnstackedLayout,
    grads: optax.Updates,
) -> list[Moments]:
    """Returns the moments of each gradient."""
    entries = {
        name: align.split(tree, grads)
        for name, tree in _preconditioner_trees(state).items()
    }
    return [
        moments_type(buffers=buffers, **{name: entries[name][i] for name in entries})
        for i, buffers in enumerate(layout.split(state.momentum, grads))
    ]


def next_state(
    state: State, layout: UnstackedLayout, all_moments: Sequence[Moments]
) -> State:
    """Returns the state that holds these moments, with its count raised by one."""
    count = optax.safe_increment(state.count)
    momentum = layout.join(state.momentum, [x.buffers for x in all_moments])
    fields = {
        name: align.refill(tree, [getattr(x, name) for x in all_moments])
        for name, tree in _preconditioner_trees(state).items()
    }
    return type(state)(count=count, momentum=momentum, **fields)  # type: ignore[return-value]


def _preconditioner_trees(state: PreconditionedState) -> dict[str, chex.ArrayTree]:
    fields = state._asdict()
    del fields["count"], fields["momentum"]
    return fields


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
        f"{name}{keystr(path)} must have {expected}, got {found}. For a state from an "
        "earlier release, CHANGELOG.md says which matrices to name"
    )

"""A sweep's ``in_axes``: which arrays differ between its runs, and along which axis."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._trajectory.plan import PerRunMask
from agghb_optax._trajectory.result import RunState
from agghb_optax._trajectory.transfers import move_to_device, unshard_first_axis

# For each argument's name, what jax.vmap takes as that argument's in_axes.
InAxes: TypeAlias = Mapping[str, Any]

_SHARED_STATE_HINT = (
    "If a state is given, it and params have a run axis by default. To start all runs "
    "from one state, pass in_axes={'params': None, 'state': None}"
)


class Resolved(NamedTuple):
    """A sweep's arguments by name, each array with its run axis first if it has one."""

    arrays: dict[str, chex.ArrayTree]
    masks: dict[str, PerRunMask]
    num_runs: int


def resolve(in_axes: InAxes | None, arguments: dict[str, chex.ArrayTree]) -> Resolved:
    """Applies ``in_axes`` to the arguments that it may name."""
    all_axes = _default_axes(arguments) | _check_names(in_axes, arguments)
    arrays = {}
    masks = {}
    runs_by_name = {}
    for name, tree in arguments.items():
        leaves, structure = jax.tree.flatten(tree)
        axes = _axis_of_each_leaf(name, all_axes.get(name), tree)
        mapped = [
            (x, axis) for x, axis in zip(leaves, axes, strict=True) if axis is not None
        ]
        if mapped:
            runs_by_name[name] = _count_runs(name, mapped)
        arrays[name] = jax.tree.unflatten(structure, map(_put_runs_first, leaves, axes))
        masks[name] = _mask(all_axes.get(name), tree)
    return Resolved(arrays, masks, _common_count(runs_by_name))


def _default_axes(arguments: dict[str, chex.ArrayTree]) -> dict[str, int]:
    if arguments["state"] is None:
        return {"hyperparams": 0}
    return {"hyperparams": 0, "params": 0, "state": 0}  # It continues an earlier sweep.


def _check_names(
    in_axes: InAxes | None, arguments: dict[str, chex.ArrayTree]
) -> dict[str, Any]:
    if in_axes is None:
        return {}
    if not isinstance(in_axes, Mapping) or not set(in_axes) <= set(arguments):
        raise ValueError(
            "in_axes must be a dict such as {'params': 0, 'args': (None, 0)}, with "
            f"keys among {', '.join(arguments)}, got {in_axes!r}"
        )
    for name, axes in in_axes.items():
        if arguments[name] is None and axes is not None:
            hint = ". The runs always share an iterator" if name == "batches" else ""
            raise ValueError(
                f"in_axes must not give {name} an axis unless it holds arrays{hint}"
            )
    checked = dict(in_axes)
    if isinstance(checked.get("args"), list):  # args itself may be a list.
        checked["args"] = tuple(checked["args"])
    return checked


def _axis_of_each_leaf(
    name: str, axes: object, tree: chex.ArrayTree
) -> list[int | None]:
    """Spreads a prefix of a tree's axes over its leaves."""
    axis_of_leaf: list[int | None] = []

    def add_subtree(axis: int | None, subtree: chex.ArrayTree) -> None:
        axis = None if axis is None else operator.index(axis)
        axis_of_leaf.extend([axis] * len(jax.tree.leaves(subtree)))

    try:
        jax.tree.map(add_subtree, axes, tree, is_leaf=_is_none)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"in_axes must give {name} an integer or None, or a tree of those that is "
            f"like {name}, got {axes!r}: {error}"
        ) from None
    return axis_of_leaf


def _mask(axes: object, tree: chex.ArrayTree) -> PerRunMask:
    """Goes no deeper than ``axes``: for ``vmap``, a sparse matrix is one leaf."""
    if isinstance(tree, RunState) and not isinstance(axes, RunState):
        axes = RunState(axes, axes)  # Its two parts are passed on separately.
    return jax.tree.map(lambda axis: axis is not None, axes, is_leaf=_is_none)


def _is_none(node: object) -> bool:
    return node is None


def _count_runs(name: str, mapped: list[tuple[jax.typing.ArrayLike, int]]) -> int:
    """Returns the length of the run axis, which all of these arrays must share."""

    def length(array: jax.typing.ArrayLike, axis: int) -> int:
        shape = np.shape(array)
        return shape[axis] if -len(shape) <= axis < len(shape) else 0

    lengths = {length(array, axis) for array, axis in mapped}
    if len(lengths) != 1 or 0 in lengths:
        shapes = [np.shape(array) for array, _ in mapped]
        axes = sorted({axis for _, axis in mapped})
        hint = "A list of numbers is a pytree: pass jnp.array(it)"
        if name in ("params", "state"):
            hint = _SHARED_STATE_HINT
        raise ValueError(
            f"{name} must be arrays with one non-empty run axis in common, got shapes "
            f"{shapes} for axis {' or '.join(map(str, axes))}. {hint}"
        )
    return lengths.pop()


def _common_count(runs_by_name: dict[str, int]) -> int:
    if not runs_by_name:
        raise ValueError(
            "hyperparams must hold an array with an axis over the runs, unless in_axes "
            "gives another argument one"
        )
    (first_name, num_runs), *others = runs_by_name.items()
    for name, count in others:
        if count != num_runs:
            raise ValueError(
                f"the arrays of {name} hold {count} runs but {first_name} holds "
                f"{num_runs}. {_SHARED_STATE_HINT}"
            )
    return num_runs


def _put_runs_first(array: jax.Array, axis: int | None) -> jax.Array:
    if axis is None:
        return array
    if axis != 0:
        array = jnp.moveaxis(move_to_device(array), axis, 0)
    return unshard_first_axis(array)

"""Many runs at once: vectorised, in groups, and over devices."""

import dataclasses
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from agghb_optax._checks import check_args, check_count, check_params
from agghb_optax._trajectory.batches import check_rows, split_batches
from agghb_optax._trajectory.devices import unshard_first_axis
from agghb_optax._trajectory.plan import (
    DEVICE_AXIS,
    SHARED,
    Inputs,
    LossFn,
    MakeOptimizer,
    PerRunMask,
    ProgressFn,
    RecordFn,
    TrainState,
    make_plan,
)
from agghb_optax._trajectory.result import RunState, Trajectory
from agghb_optax._trajectory.run import launch
from agghb_optax._types import Scalar

# For each argument's name, what jax.vmap takes as that argument's in_axes.
InAxes: TypeAlias = Mapping[str, Any]

_SHARED_STATE_HINT = (
    "If a state is given, it and params have a run axis by default. To start all runs "
    "from one state, pass in_axes={'params': None, 'state': None}"
)


def sweep(
    loss: LossFn,
    params: optax.Params,
    make_optimizer: MakeOptimizer,
    hyperparams: chex.ArrayTree,
    num_steps: int,
    *,
    args: tuple[object, ...] = (),
    key: jax.Array | None = None,
    batches: chex.ArrayTree | Iterator[chex.ArrayTree] | None = None,
    has_aux: bool = False,
    model_state: chex.ArrayTree | None = None,
    record_every: int = 1,
    record: RecordFn | None = None,
    state: optax.OptState | None = None,
    start_step: Scalar = 0,
    progress: ProgressFn | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    tolerance: Scalar | None = None,
    in_axes: InAxes | None = None,
) -> Trajectory:
    """Does one `run` for each slice of ``hyperparams``, vectorised.

    The runs share all other arguments unless ``in_axes`` says otherwise, so they see
    the same minibatches. The arguments that are not described here are those of `run`.
    There is no ``callback``.

    Args:
        make_optimizer: Builds an optimizer from one traced slice of ``hyperparams``.
        hyperparams: An array or a pytree of arrays, with one run for each index of
            the first axis. It may be None if ``in_axes`` gives the runs.
        state: The state of an earlier sweep, to continue it. ``params`` must then be
            that sweep's too: both have the run axis. To start all runs from one state,
            pass ``in_axes={"params": None, "state": None}``.
        progress: As in `run`, but the steps of all groups count, so ``total`` is
            ``num_steps`` times the number of groups. Each group may add 100 calls.
        batch_size: The most runs that a device advances at once. The runs that all
            devices advance together are a *group*, and by default there is one. This
            caps the working memory, though all results are kept anyway. It has nothing
            to do with ``batches``.
        devices: The devices to spread the runs over, such as ``jax.devices()``. Their
            number need not divide the number of runs. Each gets only its own runs'
            arrays, and a copy of the shared ones. Give them only outside
            ``jax.set_mesh``. Inside it, runs that are sharded on an explicit mesh are
            replicated.
        tolerance: As in `run`. Each run stops by itself, and a group ends once all of
            its runs have stopped or diverged. ``steps`` stays as planned: a run that
            converged stopped at ``steps[argmax(grad_norm[i] <= tolerance)]``.
        in_axes: A dict from an argument's name to its run axis, written as for
            ``jax.vmap``. ``{"params": 0, "key": 0, "args": (None, 0)}`` gives each run
            its own start, key and second argument. It may also name ``model_state``,
            ``state``, ``hyperparams``, and ``batches`` if they are arrays.

    Returns:
        A `Trajectory` in which every field but ``steps`` has the run axis first.

    Examples:
        >>> import jax.numpy as jnp
        >>> from agghb_optax import agghb
        >>> rates = jnp.array([1e-4, 0.1, 10.0])
        >>> result = sweep(lambda x: jnp.sum(x**2), jnp.ones(2), agghb, rates, 200)
        >>> print(result.diverged, result.best_index())
        [False False  True] 1
    """
    if not callable(make_optimizer):
        raise TypeError(
            "make_optimizer must be a function from hyperparameters to an optimizer, "
            f"got {make_optimizer!r}"
        )
    plan = make_plan(loss, has_aux, make_optimizer, record, num_steps, record_every)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, minimum=1)
    mesh = None if devices is None else _make_mesh(devices)

    rows, iterator = split_batches(batches)
    arrays, masks, num_runs = _resolve(
        in_axes,
        {
            "hyperparams": hyperparams,
            "params": check_params(params),
            "state": state,
            "model_state": model_state,
            "args": check_args(args),
            "key": key,
            "batches": rows,
        },
    )
    rows = check_rows(arrays["batches"], plan.num_steps, masks["batches"])
    inputs = Inputs(
        arrays["hyperparams"],
        arrays["args"],
        arrays["key"],
        rows,
        start_step,
        tolerance,
    )
    rows_mask = SHARED if rows is None else masks["batches"]
    inputs_mask = Inputs(
        masks["hyperparams"], masks["args"], masks["key"], rows_mask, SHARED, SHARED
    )
    given, start_mask = (
        TrainState.from_arguments(tree["params"], tree["state"], tree["model_state"])
        for tree in (arrays, masks)
    )
    groups = _divide(num_runs, batch_size, 1 if mesh is None else mesh.size)
    plan = dataclasses.replace(
        plan, groups=groups, start_mask=start_mask, inputs_mask=inputs_mask, mesh=mesh
    )
    return launch(plan, given, inputs, iterator, progress, callback=None)


def _divide(num_runs: int, batch_size: int | None, num_devices: int) -> np.ndarray:
    """Returns the fewest groups that give no device more than ``batch_size`` runs.

    They have equal sizes, so that one program serves them all.
    """
    num_groups = 1
    if batch_size is not None:
        num_groups = math.ceil(num_runs / (num_devices * batch_size))
    runs_per_group = num_devices * math.ceil(num_runs / (num_devices * num_groups))
    run_numbers = np.minimum(np.arange(num_groups * runs_per_group), num_runs - 1)
    return run_numbers.reshape(num_groups, runs_per_group)


def _make_mesh(devices: Sequence[jax.Device]) -> Mesh:
    if np.ndim(devices) != 1 or len(devices) == 0:
        raise ValueError(f"devices must be a non-empty list, got {devices!r}")
    if not jax.sharding.get_abstract_mesh().empty:
        raise ValueError("devices must be given outside jax.set_mesh, or left out")
    return Mesh(np.array(devices), (DEVICE_AXIS,))


# in_axes: which arrays differ between the runs, and along which axis


class _Resolved(NamedTuple):
    """A sweep's arguments by name, each array with its run axis first if it has one."""

    arrays: dict[str, chex.ArrayTree]
    masks: dict[str, PerRunMask]
    num_runs: int


def _resolve(in_axes: InAxes | None, arguments: dict[str, chex.ArrayTree]) -> _Resolved:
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
    return _Resolved(arrays, masks, _common_count(runs_by_name))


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
        if isinstance(axis, bool):
            raise TypeError("write 0 for a first axis over the runs, and None for none")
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
        # A NumPy array stays on the host, until it is known where each run goes.
        moveaxis = np.moveaxis if isinstance(array, np.ndarray) else jnp.moveaxis
        array = moveaxis(array, axis, 0)
    return unshard_first_axis(array)

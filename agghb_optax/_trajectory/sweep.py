"""Many runs at once: vectorised, in groups, and over devices."""

import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from agghb_optax._checks import check_args, check_count, check_params
from agghb_optax._trajectory import layout
from agghb_optax._trajectory.result import RunState, Trajectory
from agghb_optax._trajectory.run import launch
from agghb_optax._trajectory.step import (
    Inputs,
    LossFn,
    MakeOptimizer,
    Plan,
    ProgressFn,
    RecordFn,
    TrainState,
)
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
    arguments = {
        "hyperparams": hyperparams,
        "params": check_params(params),
        "state": state,
        "model_state": model_state,
        "args": check_args(args),
        "key": key,
        "batches": batches,
    }
    marked, num_runs = _mark_runs(arguments, _check_in_axes(in_axes, arguments))
    hyperparams, params, state, model_state, args, key, batches = marked
    groups = _divide(num_runs, batch_size, devices)
    plan = Plan(loss, has_aux, make_optimizer, record, num_steps, record_every, groups)
    given = TrainState.from_arguments(params, state, model_state)
    inputs = Inputs(hyperparams, args, key, batches, start_step, tolerance)
    return launch(plan, given, inputs, progress, callback=None)


def _divide(
    num_runs: int, batch_size: int | None, devices: Sequence[jax.Device] | None
) -> layout.Groups:
    """Returns the fewest groups that give no device more than ``batch_size`` runs.

    They have equal sizes, so that one program serves them all.
    """
    mesh = None if devices is None else _make_mesh(devices)
    num_devices = 1 if mesh is None else mesh.size
    num_groups = 1
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, minimum=1)
        num_groups = math.ceil(num_runs / (num_devices * batch_size))
    runs_per_group = num_devices * math.ceil(num_runs / (num_devices * num_groups))
    numbers = np.minimum(np.arange(num_groups * runs_per_group), num_runs - 1)
    return layout.Groups(numbers.reshape(num_groups, runs_per_group), mesh)


def _make_mesh(devices: Sequence[jax.Device]) -> Mesh:
    if np.ndim(devices) != 1 or len(devices) == 0:
        raise ValueError(f"devices must be a non-empty list, got {devices!r}")
    if not jax.sharding.get_abstract_mesh().empty:
        raise ValueError("devices must be given outside jax.set_mesh, or left out")
    return Mesh(np.array(devices), (layout.DEVICE_AXIS,))


# in_axes: which arrays differ between the runs, and along which axis


def _check_in_axes(in_axes: InAxes | None, arguments: dict[str, Any]) -> InAxes:
    """Returns ``in_axes`` together with the defaults."""
    in_axes = {} if in_axes is None else in_axes
    if not isinstance(in_axes, Mapping) or not set(in_axes) <= set(arguments):
        raise ValueError(
            "in_axes must be a dict such as {'params': 0, 'args': (None, 0)}, with "
            f"keys among {', '.join(arguments)}, got {in_axes!r}"
        )
    for name, axes in in_axes.items():
        if axes is not None and isinstance(arguments[name], Iterator | None):
            hint = ". The runs always share an iterator" if name == "batches" else ""
            raise ValueError(
                f"in_axes must not give {name} an axis unless it holds arrays{hint}"
            )
    state = arguments["state"]  # If there is one, this sweep continues an earlier one.
    names = ["hyperparams"] if state is None else ["hyperparams", "params", "state"]
    checked: dict[str, Any] = dict.fromkeys(names, 0) | dict(in_axes)
    if isinstance(checked.get("args"), list):  # args itself may be a list.
        checked["args"] = tuple(checked["args"])
    if isinstance(state, RunState) and not isinstance(checked["state"], RunState):
        # Its two parts are passed on separately, so each needs its own mark.
        checked["state"] = RunState(checked["state"], checked["state"])
    return checked


def _mark_runs(arguments: dict[str, Any], in_axes: InAxes) -> tuple[list[Any], int]:
    """Marks each part that has a run axis, puts that first, and counts the runs."""
    counts: list[tuple[str, int]] = []

    def mark(name: str, axis: int | None, part: chex.ArrayTree) -> chex.ArrayTree:
        if axis is None:
            return part
        counts.extend((name, _count_runs(name, axis, x)) for x in jax.tree.leaves(part))
        put_first = functools.partial(_put_runs_first, axis)
        return layout.PerRun(jax.tree.map(put_first, part))

    marked = []
    for name, tree in arguments.items():
        axes = _check_axes(name, in_axes.get(name), tree)
        mark_part = functools.partial(mark, name)
        marked.append(jax.tree.map(mark_part, axes, tree, is_leaf=_is_none))
    return marked, _common_count(counts)


def _check_axes(name: str, axes: object, tree: chex.ArrayTree) -> object:
    """Returns a prefix of the tree whose leaves are integers or None."""

    def check(axis: int | None, part: chex.ArrayTree) -> int | None:
        if isinstance(axis, bool):
            raise TypeError("write 0 for a first axis over the runs, and None for none")
        return None if axis is None else operator.index(axis)

    try:
        return jax.tree.map(check, axes, tree, is_leaf=_is_none)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"in_axes must give {name} an integer or None, or a tree of those that is "
            f"like {name}, got {axes!r}: {error}"
        ) from None


def _is_none(node: object) -> bool:
    return node is None


def _count_runs(name: str, axis: int, array: jax.typing.ArrayLike) -> int:
    shape = np.shape(array)
    if -len(shape) <= axis < len(shape) and shape[axis] > 0:
        return shape[axis]
    hint = "A list of numbers is a pytree: pass jnp.array(it)"
    raise ValueError(
        f"{name} must be arrays with a non-empty run axis, but one has the shape "
        f"{shape} for axis {axis}. "
        f"{_SHARED_STATE_HINT if name in ('params', 'state') else hint}"
    )


def _common_count(counts: list[tuple[str, int]]) -> int:
    if not counts:
        raise ValueError(
            "hyperparams must hold an array with an axis over the runs, unless in_axes "
            "gives another argument one"
        )
    first_name, num_runs = counts[0]
    for name, count in counts:
        if count != num_runs:
            hint = f". {_SHARED_STATE_HINT}" if name in ("params", "state") else ""
            raise ValueError(
                f"{name} must have a run axis of length {num_runs}, like the first "
                f"array of {first_name}, but one of its arrays has {count}{hint}"
            )
    return num_runs


def _put_runs_first(axis: int, array: jax.Array) -> jax.Array:
    if axis != 0:
        # A NumPy array stays on the host, until it is known where each run goes.
        moveaxis = np.moveaxis if isinstance(array, np.ndarray) else jnp.moveaxis
        array = moveaxis(array, axis, 0)
    return layout.unshard_axis(array, 0)

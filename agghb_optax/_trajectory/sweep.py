"""Many runs at once: vectorised, in groups, and over devices."""

import dataclasses
from collections.abc import Iterator, Sequence

import chex
import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from agghb_optax._checks import check_count
from agghb_optax._trajectory import arguments, groups, run_axes
from agghb_optax._trajectory.launch import launch
from agghb_optax._trajectory.plan import (
    DEVICE_AXIS,
    SHARED,
    LossFn,
    MakeOptimizer,
    RecordFn,
)
from agghb_optax._trajectory.progress import ProgressFn
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.values import Batches, Inputs, TrainState
from agghb_optax._types import Scalar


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
    in_axes: run_axes.InAxes | None = None,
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
            ``num_steps`` times the number of groups.
        batch_size: The most runs that a device advances at once, as one group.
            This caps the working memory, though all results are kept anyway. By default
            there is one group. It has nothing to do with ``batches``.
        devices: The devices to spread the runs over, such as ``jax.devices()``. Their
            number need not divide the number of runs. Give them only outside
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
    plan = arguments.make_plan(
        loss, has_aux, make_optimizer, record, num_steps, record_every
    )
    arguments.check_optional_function("progress", progress)
    arguments.check_params(params)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, minimum=1)
    mesh = None if devices is None else _make_mesh(devices)

    rows, iterator = arguments.split_batches(batches)
    arrays, masks, num_runs = run_axes.resolve(
        in_axes,
        {
            "hyperparams": hyperparams,
            "params": params,
            "state": state,
            "model_state": model_state,
            "args": arguments.check_args(args),
            "key": key,
            "batches": rows,
        },
    )
    inputs = arguments.make_inputs(
        hyperparams=arrays["hyperparams"],
        args=arrays["args"],
        key=arrays["key"],
        batches=arguments.check_rows(
            arrays["batches"], plan.num_steps, masks["batches"]
        ),
        start_step=start_step,
        tolerance=tolerance,
    )
    inputs_mask = Inputs(
        hyperparams=masks["hyperparams"],
        args=masks["args"],
        key=masks["key"],
        batches=SHARED if rows is None else Batches(masks["batches"], SHARED),  # type: ignore[arg-type]
        start_step=SHARED,
        tolerance=SHARED,
    )
    start, start_mask = (
        TrainState.from_arguments(tree["params"], tree["state"], tree["model_state"])
        for tree in (arrays, masks)
    )
    plan = dataclasses.replace(
        plan, is_sweep=True, start_mask=start_mask, inputs_mask=inputs_mask, mesh=mesh
    )

    if mesh is not None:
        replicated = NamedSharding(mesh, PartitionSpec())
        start, inputs = jax.device_put((start, inputs), replicated)
    run_groups = groups.divide(num_runs, batch_size, 1 if mesh is None else mesh.size)
    return launch(plan, start, inputs, iterator, progress, groups=run_groups)


def _make_mesh(devices: Sequence[jax.Device]) -> Mesh:
    if np.ndim(devices) != 1 or len(devices) == 0:
        raise ValueError(f"devices must be a non-empty list, got {devices!r}")
    if not jax.sharding.get_abstract_mesh().empty:
        raise ValueError("devices must be given outside jax.set_mesh, or left out")
    return Mesh(np.array(devices), (DEVICE_AXIS,))

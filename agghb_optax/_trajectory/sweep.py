"""Many runs at once: vectorised, in batches, and over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from agghb_optax._hyperparams import check_count
from agghb_optax._trajectory.run import Inputs, Plan, hashable, prepare, trace_run
from agghb_optax._trajectory.result import Trajectory

_AXIS = "agghb_runs"


def sweep(
    loss: Callable[..., chex.Numeric],
    params: optax.Params,
    make_optimizer: Callable[[Any], optax.GradientTransformation],
    hyperparams: Any,
    num_steps: int,
    *,
    args: tuple[Any, ...] = (),
    key: chex.PRNGKey | None = None,
    record_every: int = 1,
    record: Callable[..., Any] | None = None,
    state: optax.OptState | None = None,
    start_step: chex.Numeric = 0,
    progress: Callable[[int, int], object] | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Trajectory:
    """Does one `run` for each slice of ``hyperparams``, in one compiled program.

    The runs share ``params``, ``args`` and ``key``, so they see the same minibatches.
    The arguments that are not described here are those of `run`.

    Args:
        make_optimizer: Builds an optimizer from one traced slice of ``hyperparams``.
        hyperparams: An array or a pytree of arrays, with one run for each index of
            the first axis.
        state: The state of an earlier sweep, to continue it. ``params`` must then be
            that sweep's too: both have the run axis.
        progress: As in `run`, but batches count one after another, so ``total`` is
            ``num_steps`` times the number of batches.
        batch_size: The most runs that a device advances at once, which caps the
            working memory. By default all of its runs.
        devices: The devices to spread the runs over, such as ``jax.devices()``. Their
            number need not divide the number of runs.

    Returns:
        A `Trajectory` in which every field but ``steps`` has the run axis first.

    Examples:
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
    plan, inputs = prepare(
        loss, num_steps, args, key, record_every, record, start_step, progress
    )
    runs = _count_runs("hyperparams", hyperparams)
    if state is not None:
        name = "params and state, which continue an earlier sweep,"
        if (found := _count_runs(name, (params, state))) != runs:
            raise ValueError(f"{name} hold {found} runs but hyperparams holds {runs}")
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, minimum=1)

    mesh, operands = None, (params, state, hyperparams, inputs)
    if devices is not None:
        if np.ndim(devices) != 1 or len(devices) == 0:
            raise ValueError(f"devices must be a non-empty list, got {devices!r}")
        mesh = Mesh(np.array(devices), (_AXIS,))
        operands = jax.device_put(operands, NamedSharding(mesh, PartitionSpec()))
    return _sweep(plan, hashable(make_optimizer), batch_size or runs, mesh, *operands)


def _count_runs(name: str, tree: Any) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"{name} must be arrays with one non-empty leading axis in common, got "
            f"shapes {shapes}. A list of numbers is a pytree: pass jnp.array(it)"
        )
    return sizes.pop()


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sweep(
    plan: Plan,
    make_optimizer: Callable[[Any], optax.GradientTransformation],
    batch_size: int,
    mesh: Mesh | None,
    params: optax.Params,
    state: optax.OptState | None,
    hyperparams: Any,
    inputs: Inputs,
) -> Trajectory:
    runs = len(jax.tree.leaves(hyperparams)[0])
    num_devices = 1 if mesh is None else mesh.size
    batches = -(-runs // (num_devices * batch_size))
    width = -(-runs // (num_devices * batches))
    # Copies of the last run fill the grid of devices, batches and runs in a batch.
    grid = np.minimum(np.arange(num_devices * batches * width), runs - 1)
    grid = grid.reshape(-1, width)

    def on_device(shared: Any, own: Any, inputs: Inputs) -> Trajectory:
        def one_run(batch: jax.Array, own: Any) -> Any:
            def report(done: jax.Array) -> None:
                first = mesh is None or jax.lax.axis_index(_AXIS) == 0
                done, total = batch * plan.num_steps + done, batches * plan.num_steps
                jax.lax.cond(first, lambda: plan.report(done, total), lambda: None)

            hyperparams, continued = own
            params, state = (shared, None) if continued is None else continued
            optimizer = make_optimizer(hyperparams)
            result = trace_run(plan, optimizer, params, state, inputs, report)
            return result._replace(steps=None)  # type: ignore[arg-type]

        one_batch = lambda xs: jax.vmap(one_run, in_axes=(None, 0))(*xs)
        return jax.lax.map(one_batch, (jnp.arange(batches, dtype=jnp.int32), own))

    program: Callable[..., Trajectory] = on_device
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        program = jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=(whole, split, whole),
            out_specs=split,
            check_vma=False,  # The runs start from equal values and then differ.
        )
    shared, continued = (params, None) if state is None else (None, (params, state))
    own = jax.tree.map(lambda x: x[grid], (hyperparams, continued))
    result = jax.tree.map(
        lambda x: x.reshape(grid.size, *x.shape[2:])[:runs],
        program(shared, own, inputs),
    )
    return result._replace(steps=plan.steps(inputs.start_step))

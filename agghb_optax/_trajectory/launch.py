"""Chooses between the host's loop and one scan, and runs the batches in turn."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from agghb_optax._hyperparams import is_traced
from agghb_optax._trajectory.cache import find_programs
from agghb_optax._trajectory.carry import sketch
from agghb_optax._trajectory.loop import drive
from agghb_optax._trajectory.plan import AXIS, Inputs, Origin, Plan, Progress
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.scan import scan


def launch(
    plan: Plan,
    origin: Origin,
    inputs: Inputs,
    progress: Progress | None,
    batches: np.ndarray | None = None,
) -> Trajectory:
    """``batches`` has a row of run numbers for each batch, unless all run at once."""
    count = 1 if batches is None else len(batches)

    def report(batch: Any, done: Any) -> None:
        if progress is not None:
            progress(int(batch) * plan.num_steps + int(done), count * plan.num_steps)

    axes = [] if plan.mesh is None else [(AXIS, plan.mesh.size)]
    trace = jax.make_jaxpr(
        functools.partial(sketch, plan), axis_env=axes, return_shape=True
    )
    jaxpr, shapes = trace(origin, inputs)
    plan = dataclasses.replace(plan, shapes=shapes)
    # Under jit even a constant is traced. Under vmap or grad, a traced value may be
    # one that a function closes over.
    if is_traced((origin, inputs, jaxpr.consts, jax.device_put(0))):
        result = _scan_batches(
            plan, origin, inputs, None if progress is None else report, batches
        )
    else:
        origin, inputs = jax.tree.map(_on_device, (origin, inputs))
        programs, parts = find_programs(plan, jaxpr), []
        for i, row in enumerate([None] if batches is None else batches):
            tell = None if progress is None else functools.partial(report, i)
            parts.append(drive(plan, programs, _take(plan, origin, row), inputs, tell))
        result = jax.tree.map(_concatenate, *parts)

    if batches is not None and batches.size > (runs := batches.max() + 1):
        result = jax.tree.map(lambda x: x[:runs], result)
    return result._replace(steps=jax.device_put(inputs.start_step + plan.offsets))


def _scan_batches(
    plan: Plan, origin: Origin, inputs: Inputs, report: Any, batches: np.ndarray | None
) -> Trajectory:
    def one(batch: Any, row: Any) -> Trajectory:
        tell = report and functools.partial(jax.debug.callback, report, batch)
        return scan(plan, _take(plan, origin, row), inputs, tell)

    if plan.mesh is None:  # On older JAX, only these shapes keep the caller's mesh.
        shapes = jax.eval_shape(functools.partial(sketch, plan), origin, inputs)
        plan = dataclasses.replace(plan, shapes=shapes)
    if batches is None:
        return jax.jit(one)(0, None)
    results = jax.lax.map(lambda xs: one(*xs), (np.arange(len(batches)), batches))
    return jax.tree.map(lambda x: x.reshape(batches.size, *x.shape[2:]), results)


def _take(plan: Plan, origin: Origin, row: Any) -> Origin:
    own = origin.hyperparams, origin.own
    if row is not None:
        own = jax.tree.map(lambda x: jnp.asarray(x)[row], own)
    if plan.mesh is not None:
        own = jax.device_put(own, NamedSharding(plan.mesh, PartitionSpec(AXIS)))
    return Origin(*own, origin.shared)


def _on_device(x: Any) -> Any:
    """Moves NumPy's data once, not for each piece."""
    return jax.device_put(x) if isinstance(x, np.ndarray) else x


def _concatenate(*parts: jax.Array) -> jax.Array:
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

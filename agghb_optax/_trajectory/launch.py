"""Launching a run: `scan.start`, `scan.advance` for each piece, and `scan.finish`.

There are two ways to launch, with the same result up to rounding. A plain call is
driven from Python, by driver.py. Under ``jit``, ``vmap`` or ``grad`` there is no Python
to return to. The whole call is then one program, whose pieces are as long as can be.
"""

import dataclasses
import functools
from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced
from agghb_optax._trajectory import groups as grouping
from agghb_optax._trajectory import pieces, scan
from agghb_optax._trajectory.driver import CallbackFn, Driver
from agghb_optax._trajectory.groups import Groups
from agghb_optax._trajectory.modes import Compiled
from agghb_optax._trajectory.outcome import Outcome, make_trajectory
from agghb_optax._trajectory.plan import DEVICE_AXIS, Plan
from agghb_optax._trajectory.progress import ProgressFn, report_from_scan
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.reuse import call_jitted
from agghb_optax._trajectory.step import trial_step
from agghb_optax._trajectory.stream import Stream
from agghb_optax._trajectory.transfers import move_to_device
from agghb_optax._trajectory.values import Inputs, TrainState


def launch(
    plan: Plan,
    start: TrainState,
    inputs: Inputs,
    iterator: Iterator[chex.ArrayTree] | None,
    progress: ProgressFn | None,
    callback: CallbackFn | None = None,
    groups: Groups | None = None,
) -> Trajectory:
    """Does a run or a sweep. Without ``groups``, all runs advance at once."""
    start, inputs = jax.tree.map(move_to_device, (start, inputs))
    is_inside_jit = _is_inside_jit()
    if is_inside_jit or is_traced((start, inputs)):  # Before the iterator is touched.
        _refuse_host_arguments(iterator, callback)
    stream = None
    if iterator is not None:
        stream = Stream(iterator, plan.num_steps, plan.mesh)
        inputs = inputs._replace(batches=stream.latest(step=0))
    plan, closed_over = _trace_a_step(plan, start, inputs)

    # Each transfer from the host is explicit, as jax.transfer_guard demands. But a few
    # small values, such as the step's number, are put on the default device. JAX must
    # be free to copy them to wherever the run is.
    with jax.transfer_guard_device_to_device("allow"):
        if not is_inside_jit and not is_traced((start, inputs, closed_over)):
            return Driver(plan, stream, progress, callback).run(start, inputs, groups)

        # A tracer that the functions close over has shown only now, in the trace.
        _refuse_host_arguments(iterator, callback)
        whole_call = functools.partial(_as_one_program, plan, progress, groups)
        if is_inside_jit:
            outcome = jax.jit(whole_call)(start, inputs)
        else:
            outcome = call_jitted(whole_call, start, inputs)
        return make_trajectory(plan, outcome, inputs.start_step, groups)


def _is_inside_jit() -> bool:
    """Whether ``jit``, ``scan`` or the like is recording the operations of this call.

    They record even an operation on a constant, whose result is then a tracer.
    """
    return is_traced(jax.device_put(0))


def _refuse_host_arguments(iterator: object, callback: object) -> None:
    if iterator is not None:
        raise ValueError(
            "batches must not be an iterator under jit, vmap or grad, since only "
            "Python can read one. Pass arrays with a row for each step, or make a "
            "plain call, which compiles its loop by itself"
        )
    if callback is not None:
        raise ValueError(
            "callback must be None under jit, vmap or grad, since only Python can call "
            "it. Use record to keep values and tolerance to stop, or make a plain "
            "call, which compiles its loop by itself"
        )


def _trace_a_step(
    plan: Plan, start: TrainState, inputs: Inputs
) -> tuple[Plan, list[jax.Array]]:
    """Returns the plan with its mode, and the arrays that its functions close over."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return plan, []
    # The user's functions may use the axis over the devices.
    axis_env = [] if plan.mesh is None else [(DEVICE_AXIS, plan.mesh.size)]
    step = functools.partial(trial_step, plan)
    make_trace = jax.make_jaxpr(step, axis_env=axis_env, return_shape=True)
    trace, shapes = make_trace(start, inputs)
    return dataclasses.replace(plan, mode=Compiled(shapes)), trace.consts


def _as_one_program(
    plan: Plan,
    progress: ProgressFn | None,
    groups: Groups | None,
    start: TrainState,
    inputs: Inputs,
) -> Outcome:
    """Does the whole call, with one scan over all of a group's full blocks."""
    if isinstance(plan.mode, Compiled) and plan.mesh is None:
        # The caller may have a mesh of its own, from jax.set_mesh or shard_map. On JAX
        # 0.7 the shapes from launch have lost it, so they are traced again. A sweep
        # with its own plan.mesh has no such caller.
        shapes = jax.eval_shape(functools.partial(trial_step, plan), start, inputs)
        plan = dataclasses.replace(plan, mode=Compiled(shapes))
    num_groups = 1 if groups is None else len(groups.run_numbers)

    def run_group(group: int | jax.Array) -> Outcome:
        on_step = None
        if progress is not None:
            on_step = functools.partial(
                report_from_scan, plan, progress, num_groups, group
            )
        run_numbers = None if groups is None else jnp.asarray(groups.run_numbers)[group]
        own_start, own_inputs = grouping.select(plan, start, inputs, run_numbers)
        carry = scan.start(plan, own_start, own_inputs)
        done = 0
        for piece in pieces.cut(plan.num_steps, plan.record_every, plan.num_steps):
            carry = scan.advance(
                plan, piece, on_step, carry, jnp.int32(done), own_inputs
            )
            done += piece.num_steps
        return Outcome(carry.loop, scan.finish(plan, carry, own_inputs))

    if groups is None:
        return run_group(0)

    def merge_group_and_run_axes(x: jax.Array) -> jax.Array:
        return x.reshape(groups.run_numbers.size, *x.shape[2:])

    outcomes = jax.lax.map(run_group, np.arange(num_groups))
    return jax.tree.map(merge_group_and_run_axes, outcomes)

"""Launching a run: `scan.start`, `scan.advance` for each piece, and `scan.finish`.

A *piece* is a stretch of steps that one ``lax.scan`` takes. A *batch* is a group of a
sweep's runs that advance together, and has nothing to do with a minibatch of data.

There are two ways to launch, with the same result up to rounding.

An untransformed call is driven from Python. It compiles the three functions apart, and
takes short pieces. Between two pieces, Ctrl-C can stop it and ``progress`` is called.

Under ``jit``, ``vmap`` or ``grad`` there is no Python to return to. The whole call is
then one program, whose pieces are as long as they can be.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced
from agghb_optax._trajectory import batches as batching
from agghb_optax._trajectory import pieces, scan
from agghb_optax._trajectory.batches import Batches
from agghb_optax._trajectory.plan import (
    DEVICE_AXIS,
    Inputs,
    PerRun,
    Plan,
    ProgressFn,
    TrainState,
)
from agghb_optax._trajectory.progress import Reporter, steps_between_reports
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.reuse import Program, call_jitted
from agghb_optax._trajectory.step import trial_step
from agghb_optax._trajectory.stopping import StopState
from agghb_optax._trajectory.transfers import move_to_device

# The most steps that Python puts in a device's queue. Ctrl-C waits for these.
_MAX_QUEUED_STEPS = 100


class Operands(NamedTuple):
    """All arrays that a call is given. The runs have their own starts, or share one."""

    per_run: PerRun
    shared_start: TrainState | None
    inputs: Inputs


class _Outcome(NamedTuple):
    """A finished run, or a batch of them: the loop's last state, and the log."""

    loop: scan.LoopState
    ending: scan.Ending


def launch(
    plan: Plan,
    operands: Operands,
    progress: ProgressFn | None,
    batches: Batches | None = None,
) -> Trajectory:
    """Does a run or a sweep. Without ``batches``, all runs advance at once."""
    operands = jax.tree.map(move_to_device, operands)
    plan, closed_over = _trace_a_step(plan, operands)
    reporter = None
    if progress is not None:
        num_batches = 1 if batches is None else len(batches.run_numbers)
        reporter = Reporter(plan, progress, num_batches)

    # Each transfer from the host is explicit, as jax.transfer_guard demands. But a few
    # small values, such as the step's number, are put on the default device. JAX must
    # be free to copy them to wherever the run is.
    with jax.transfer_guard_device_to_device("allow"):
        whole_call = functools.partial(_as_one_program, plan, reporter, batches)
        if _inside_jit():
            outcome = jax.jit(whole_call)(operands)
        elif is_traced((operands, closed_over)):  # Under vmap or grad, outside jit.
            outcome = call_jitted(whole_call, operands)
        else:
            outcome = _PythonDriver(plan, reporter).run_all(operands, batches)
        if batches is not None:
            outcome = batching.drop_repeats(outcome, batches)
        return _make_trajectory(plan, outcome, operands.inputs)


def _inside_jit() -> bool:
    """Whether ``jit``, ``scan`` or the like is recording the operations of this call.

    They record even an operation on a constant, whose result is then a tracer.
    """
    return is_traced(jax.device_put(0))


def _trace_a_step(plan: Plan, operands: Operands) -> tuple[Plan, list[jax.Array]]:
    """Returns the plan with its shapes, and the arrays that its functions capture."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return plan, []
    # The user's functions may use the axis over the devices.
    axis_env = [] if plan.mesh is None else [(DEVICE_AXIS, plan.mesh.size)]
    step = functools.partial(trial_step, plan)
    trace, shapes = jax.make_jaxpr(step, axis_env=axis_env, return_shape=True)(
        *operands
    )
    return dataclasses.replace(plan, shapes=shapes), trace.consts


def _make_trajectory(plan: Plan, outcome: _Outcome, inputs: Inputs) -> Trajectory:
    loop, (log, diverged) = outcome
    start_step = inputs.start_step
    if not is_traced(start_step):
        # Adding on the host saves compiling a program just for that.
        start_step = jax.device_get(start_step)
    steps = jax.device_put(start_step + plan.recorded_steps())
    if loop.stop is not None and not plan.is_sweep:  # A sweep's runs share their steps.
        steps = _repeat_after_stop(steps, loop.stop.record_index)
    return Trajectory(
        params=loop.train_state.params,
        state=loop.train_state.opt_state,
        steps=steps,
        loss=log.loss,
        grad_norm=log.grad_norm,
        diverged=diverged,
        records=log.extra,
    )


@jax.jit
def _repeat_after_stop(steps: jax.Array, stop_index: jax.Array) -> jax.Array:
    """Gives each record after a stop the step of that stop."""
    # If the run never stopped, the index is -1, which picks the last step.
    return jnp.minimum(steps, steps[stop_index])


# An untransformed call


class _PythonDriver:
    """Takes a call's pieces one by one. Its batches share the compiled programs."""

    def __init__(self, plan: Plan, reporter: Reporter | None) -> None:
        self.plan = plan
        self.reporter = reporter
        self.start = Program(functools.partial(scan.start, plan))
        self.finish = Program(functools.partial(scan.finish, plan))
        self.advance_by_piece: dict[pieces.Piece, Program[scan.Carry]] = {}

    def run_all(self, operands: Operands, batches: Batches | None) -> _Outcome:
        if batches is None:
            return self.run_batch(0, operands)
        outcomes = []
        for batch, run_numbers in enumerate(batches.run_numbers):
            per_run = batching.select(operands.per_run, jax.device_put(run_numbers))
            outcomes.append(self.run_batch(batch, operands._replace(per_run=per_run)))
        return batching.concatenate(outcomes)

    def run_batch(self, batch: int, operands: Operands) -> _Outcome:
        plan = self.plan
        inputs = operands.inputs
        per_run = batching.spread(operands.per_run, plan.mesh)
        carry = self.start(per_run, operands.shared_start, inputs)
        self.finish.prepare(carry, inputs)  # It compiles while the pieces run.

        done = 0
        queued = 0  # The steps that JAX was handed, and may not have finished.
        for piece in pieces.cut(plan.num_steps, plan.record_every, self.piece_steps()):
            if queued + piece.num_steps > _MAX_QUEUED_STEPS:
                jax.block_until_ready(carry)
                queued = 0
            carry = self.advance(piece)(carry, jax.device_put(np.int32(done)), inputs)
            queued += piece.num_steps

            done_before = done
            done = plan.num_steps if _all_stopped(carry) else done + piece.num_steps
            if self.reporter is not None and self.reporter.is_due(done_before, done):
                jax.block_until_ready(carry)
                self.reporter.report(batch, done)
            if done == plan.num_steps:
                break
        return _Outcome(carry.loop, self.finish(carry, inputs))

    def piece_steps(self) -> int:
        """Returns the most steps in a piece.

        It is the same with and without ``progress``. All processes of a distributed run
        must cut alike, and often only one of them reports.
        """
        if self.plan.shapes is None:  # Under jax.disable_jit, stop at the exact step.
            return 1
        return min(_MAX_QUEUED_STEPS, steps_between_reports(self.plan))

    def advance(self, piece: pieces.Piece) -> Program[scan.Carry]:
        """Returns the program for this kind of piece, which overwrites its carry."""
        if piece not in self.advance_by_piece:
            advance = functools.partial(scan.advance, self.plan, piece, None)
            self.advance_by_piece[piece] = Program(advance, donate_first=True)
        return self.advance_by_piece[piece]


def _all_stopped(carry: scan.Carry) -> bool:
    """Whether the tolerance has ended every run. This waits for the device."""
    stop = carry.loop.stop
    # Under jax.disable_jit no step was traced, so launch cannot have seen that the loss
    # closes over a tracer. The stop is then traced too, and has no value to read.
    if stop is None or is_traced(stop):
        return False
    return not jax.device_get(_any_is_running(stop))


@jax.jit
def _any_is_running(stop: StopState) -> jax.Array:
    return stop.is_running.any()


# A call under a transformation


def _as_one_program(
    plan: Plan, reporter: Reporter | None, batches: Batches | None, operands: Operands
) -> _Outcome:
    """Does the whole call, with one scan over all of a batch's full blocks."""
    inputs = operands.inputs
    if plan.shapes is not None and plan.mesh is None:
        # The caller may have a mesh of its own, from jax.set_mesh or shard_map. On JAX
        # 0.7 the shapes from launch have lost it, so they are traced again. A sweep
        # with its own plan.mesh has no such caller.
        shapes = jax.eval_shape(functools.partial(trial_step, plan), *operands)
        plan = dataclasses.replace(plan, shapes=shapes)

    def run_batch(batch: int | jax.Array, per_run: PerRun) -> _Outcome:
        on_step = None
        if reporter is not None:
            on_step = functools.partial(reporter.report_from_scan, batch)
        per_run = batching.spread(per_run, plan.mesh)
        carry = scan.start(plan, per_run, operands.shared_start, inputs)
        done = 0
        for piece in pieces.cut(plan.num_steps, plan.record_every, plan.num_steps):
            carry = scan.advance(plan, piece, on_step, carry, jnp.int32(done), inputs)
            done += piece.num_steps
        return _Outcome(carry.loop, scan.finish(plan, carry, inputs))

    if batches is None:
        return run_batch(0, operands.per_run)

    def select_and_run(batch: jax.Array) -> _Outcome:
        run_numbers = jnp.asarray(batches.run_numbers)[batch]
        return run_batch(batch, batching.select(operands.per_run, run_numbers))

    def merge_batch_and_run_axes(x: jax.Array) -> jax.Array:
        return x.reshape(batches.run_numbers.size, *x.shape[2:])

    outcomes = jax.lax.map(select_and_run, np.arange(len(batches.run_numbers)))
    return jax.tree.map(merge_batch_and_run_axes, outcomes)

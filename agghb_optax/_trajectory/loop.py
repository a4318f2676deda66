"""The loop of a run, as pure functions::

    carry = start(...)
    for piece in pieces:
        carry, records = advance(piece, carry, ...)
    ending = finish(all records, carry, ...)

In a plain call, driver.py is that ``for``. Under ``jit``, ``vmap`` or ``grad`` there is
no Python to return to, so `scan_whole_call` makes it a scan too. In a sweep, each array
of the carry has a first axis over the runs of one group, but for the step's number.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._trajectory import batches, devices, pieces, stopping
from agghb_optax._trajectory.devices import Home
from agghb_optax._trajectory.pieces import Action, Costs, Piece
from agghb_optax._trajectory.plan import Inputs, Plan, ProgressFn, TrainState
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.step import Record
from agghb_optax._trajectory.stopping import EndState, StopState
from agghb_optax._trajectory.tracing import StepFunctions, Traced
from agghb_optax._types import Scalar

_MAX_REPORTS = 100  # The most calls of ``progress``.

# Called in each step with that step's number. It reports progress from inside a scan.
_OnStep: TypeAlias = Callable[[jax.Array], None]
_Count = TypeVar("_Count", int, jax.Array)


class Carry(NamedTuple):
    """A run between two steps. ``stop`` is None unless it has a tolerance."""

    train_state: TrainState
    steps_done: jax.Array
    stop: StopState | None

    @property
    def stop_step(self) -> jax.Array | None:
        return None if self.stop is None else self.stop.step


def start(
    plan: Plan,
    init: Callable[..., TrainState],
    functions: StepFunctions,
    given: TrainState,
    inputs: Inputs,
) -> Carry:
    """Returns the carry before the first step."""
    zero = jnp.int32(0)
    train_state = init(given, batches.at_row(plan, inputs, zero))
    stop = None
    if inputs.tolerance is not None:
        loss = 0.0 if functions.blank_record is None else functions.blank_record().loss
        stop = stopping.initial_stop_state(loss)
    # Each piece overwrites the carry, so that must not hold the caller's arrays.
    return Carry(jax.tree.map(jnp.copy, train_state), zero, stop)


def advance(
    plan: Plan,
    piece: Piece,
    carry: Carry,
    functions: StepFunctions,
    inputs: Inputs,
    first_row: jax.Array | int = 0,
    on_step: _OnStep | None = None,
) -> tuple[Carry, Record | None]:
    """Takes a piece. Returns its records too, if it makes any, along a first axis.

    The piece's batches are the rows of ``inputs.batches`` from ``first_row`` on.
    """
    first_step = carry.steps_done

    def act(action: Action, carry: Carry) -> tuple[Carry, Record | None]:
        if on_step is not None and action is not Action.RECORD:
            on_step(carry.steps_done)
        row = first_row + (carry.steps_done - first_step)
        return _act(action, carry, functions, batches.at_row(plan, inputs, row))

    def take_once(carry: Carry) -> tuple[Carry, Record | None]:
        carry, record = act(piece.first, carry)
        if piece.more_updates > 0:
            update = functools.partial(act, Action.UPDATE)
            carry, _ = _repeat(update, piece.more_updates, carry)
        return carry, record

    return _repeat(take_once, piece.repeats, carry)


def _repeat(
    body: Callable[[Carry], tuple[Carry, Record | None]], count: int, carry: Carry
) -> tuple[Carry, Record | None]:
    if count > 1:
        return jax.lax.scan(lambda carry, _: body(carry), carry, length=count)
    carry, record = body(carry)
    return carry, jax.tree.map(lambda x: x[None], record)


def _act(
    action: Action, carry: Carry, functions: StepFunctions, inputs: Inputs
) -> tuple[Carry, Record | None]:
    """Evaluates the loss, and then records, updates, or does both."""
    train_state, number, stop = carry
    makes_record = action is not Action.UPDATE
    next_number = number if action is Action.RECORD else number + 1

    def work() -> tuple[Carry, Record | None]:
        params, _, model_state = train_state
        evaluation = functions.evaluate(params, model_state, inputs, number)
        record = None
        new_stop = stop
        if makes_record:
            record = functions.record(train_state, evaluation, inputs)
            if stop is not None:
                new_stop = stopping.check_record(
                    stop, number, record, train_state, inputs
                )
        if action is Action.RECORD:
            return Carry(train_state, next_number, new_stop), record
        update = functools.partial(
            functions.update, train_state, evaluation, inputs, number
        )
        new_train_state = _update_if_running(new_stop, update, train_state)
        return Carry(new_train_state, next_number, new_stop), record

    if stop is None or functions.blank_record is None:
        return work()
    blank_record = functions.blank_record

    def skip() -> tuple[Carry, Record | None]:
        record = blank_record() if makes_record else None
        return Carry(train_state, next_number, stop), record

    return jax.lax.cond(stop.is_running.any(), work, skip)


def _update_if_running(
    stop: StopState | None, update: Callable[[], TrainState], old: TrainState
) -> TrainState:
    if stop is None:
        return update()
    if stop.is_running.ndim == 0:
        return jax.lax.cond(stop.is_running, update, lambda: old)

    def choose_for_each_run(new: jax.Array, old: jax.Array) -> jax.Array:
        is_running = jnp.expand_dims(stop.is_running, range(1, new.ndim))
        return jnp.where(is_running, new, old)

    return jax.tree.map(choose_for_each_run, update(), old)


class Ending(NamedTuple):
    """A finished run's whole log, its records' steps, and whether it has diverged."""

    log: Record
    steps: jax.Array
    diverged: jax.Array

    def trajectory(self, train_state: TrainState) -> Trajectory:
        return Trajectory(
            params=train_state.params,
            state=train_state.state,
            steps=self.steps,
            loss=self.log.loss,
            grad_norm=self.log.grad_norm,
            diverged=self.diverged,
            records=self.log.extra,
        )


def finish(
    plan: Plan,
    has_minibatches: bool,
    log: Record,
    end: EndState,
    start_step: Scalar,
    stop_step: jax.Array | None,
) -> Ending:
    """Fills the log after ``stop_step``, and decides whether each run has diverged."""
    regular_steps = (
        jnp.arange(plan.num_records - 1, dtype=jnp.int32) * plan.record_every
    )
    steps = jnp.append(regular_steps, np.int32(plan.num_steps))

    def finish_one(
        log: Record, end: EndState, stop_step: jax.Array | None
    ) -> tuple[Record, jax.Array]:
        if stop_step is not None:
            log = stopping.repeat_last_record(log, steps, stop_step)
        return log, stopping.has_diverged(log, end, has_minibatches)

    finish_all = jax.vmap(finish_one) if plan.is_sweep else finish_one
    log, diverged = finish_all(log, end, stop_step)
    if stop_step is not None and not plan.is_sweep:  # A sweep's runs share their steps.
        steps = jnp.minimum(steps, stop_step)
    return Ending(log, steps + start_step, diverged)


def is_report_due(total: int, done_before: _Count, done: _Count) -> bool | jax.Array:
    """Whether a call of ``progress`` falls between these two counts of steps.

    The calls are spaced from the end, so that the last step always has one.
    """
    interval = max(1, math.ceil(total / _MAX_REPORTS))
    return (done_before - total) // interval < (done - total) // interval


# Under jit, vmap or grad


def scan_whole_call(
    plan: Plan,
    traced: Traced,
    given: TrainState,
    inputs: Inputs,
    progress: ProgressFn | None,
) -> Trajectory:
    """Does a whole run or sweep in one program."""
    if plan.groups is not None:  # Each run's arrays get an axis over the groups.
        given, inputs = devices.select_runs(plan, plan.groups, given, inputs)
    home = Home(None) if plan.mesh is None else Home.of_sweep(plan.mesh)
    spread = functools.partial(home.spread, run_axis=1)
    given, inputs = devices.map_arrays(plan, given, inputs, spread, home.share)
    # JAX caches the structure of a jit's arguments, which would keep the traces alive.
    arrays, structure = jax.tree.flatten(home.share((traced.init, traced.functions)))

    # Profiles and error messages show the program by this name.
    @jax.jit
    def agghb_loop(
        arrays: list[jax.Array], given: TrainState, inputs: Inputs
    ) -> Trajectory:
        init, functions = jax.tree.unflatten(structure, arrays)

        def scan_group(group: jax.Array) -> tuple[TrainState, Record, jax.Array | None]:
            def pick(tree: object) -> object:
                return jax.tree.map(lambda x: x[group], tree)

            own_given, own_inputs = devices.map_arrays(plan, given, inputs, pick)
            on_step = None
            if progress is not None:
                on_step = functools.partial(_report_from_scan, plan, progress, group)
            carry = start(plan, init, functions, own_given, own_inputs)
            carry, log = _scan_run(
                plan, carry, functions, own_inputs, on_step, traced.costs
            )
            return carry.train_state, log, carry.stop_step

        if plan.num_groups == 1:
            train_state, log, stop_step = scan_group(jnp.int32(0))
        else:
            by_group = jax.lax.map(
                scan_group, np.arange(plan.num_groups, dtype="int32")
            )
            train_state, log, stop_step = jax.tree.map(
                lambda x: jax.lax.collapse(x, 0, 2), by_group
            )
        train_state, log, stop_step = plan.drop_repeats((train_state, log, stop_step))
        end = EndState.of(train_state)
        ending = finish(
            plan, inputs.has_minibatches, log, end, inputs.start_step, stop_step
        )
        return ending.trajectory(train_state)

    return agghb_loop(arrays, given, inputs)


def _scan_run(
    plan: Plan,
    carry: Carry,
    functions: StepFunctions,
    inputs: Inputs,
    on_step: _OnStep | None,
    costs: Costs,
) -> tuple[Carry, Record]:
    """Takes all steps. Returns the log too."""
    parts = []
    for piece in pieces.cut_for_one_program(plan.num_steps, plan.record_every, costs):
        # No step follows the last record, so it has the last step's batch again.
        row = jnp.minimum(carry.steps_done, max(0, plan.num_steps - 1))
        carry, records = advance(plan, piece, carry, functions, inputs, row, on_step)
        parts.append(records)

    def join(*arrays: jax.Array) -> jax.Array:
        return jnp.moveaxis(jnp.concatenate(arrays), 0, plan.record_axis)

    return carry, jax.tree.map(join, *parts)


def _report_from_scan(
    plan: Plan, progress: ProgressFn, group: jax.Array, step: jax.Array
) -> None:
    """Reports this step of this group by a callback to the host, if a report is due."""
    total = plan.num_groups * plan.num_steps

    def report(group: jax.Array, done: jax.Array) -> None:
        progress(int(group) * plan.num_steps + int(done), total)

    jax.lax.cond(
        is_report_due(plan.num_steps, step, step + 1),
        lambda: jax.debug.callback(report, group, step + 1),
        lambda: None,
    )

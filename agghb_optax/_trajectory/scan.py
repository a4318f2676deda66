"""The loop of a run, as a ``lax.scan`` over its steps.

A run is three pure functions, called in turn::

    carry = start(...)
    for piece in pieces:
        carry = advance(piece, carry, ...)
    ending = finish(carry, ...)

Each is written for one run. In a sweep, ``plan.map_runs`` maps it over the runs.

A *record* is what is kept of one step, and the *log* is all of a run's records. A
*block* is a stretch of steps of which at most the first is recorded. A *piece* is a
number of equal blocks, and is one scan. For example, 250 steps with
``record_every=100`` may be a piece of two blocks of 100, then a block of 50.

The state is nested like this::

    Carry               from piece to piece
      log
      LoopState         from step to step
        TrainState      the parameters, and the optimizer's and the model's state
        StopState       whether the run has ended early
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from agghb_optax._trajectory import logs, stopping
from agghb_optax._trajectory.pieces import Piece
from agghb_optax._trajectory.plan import PER_RUN, SHARED, VMAP_AXIS, Plan
from agghb_optax._trajectory.step import (
    Evaluation,
    evaluate,
    first_train_state,
    make_record,
    take_update,
)
from agghb_optax._trajectory.stopping import StopState
from agghb_optax._trajectory.values import Inputs, Record, TrainState

# Called in each step with that step's number. It reports progress from inside a scan.
OnStep: TypeAlias = Callable[[jax.Array], None]


class LoopState(NamedTuple):
    """What a step changes. ``stop`` is None unless the run has a tolerance."""

    train_state: TrainState
    stop: StopState | None


class Carry(NamedTuple):
    """A run between two pieces. In a sweep, each field has the run axis first.

    Attributes:
        log: The records so far, and zeros for those to come. If the mode has no example
            of a record, it is None until the first one.
    """

    loop: LoopState
    log: Record | None


class Ending(NamedTuple):
    """A finished run's whole log, and whether it has diverged."""

    log: Record
    diverged: jax.Array


# What the scans carry: the loop's state, and the number of the next step.
_Counted: TypeAlias = tuple[LoopState, jax.Array]


def _scan_piece(
    plan: Plan,
    piece: Piece,
    on_step: OnStep | None,
    carry: Carry,
    steps_done: jax.Array,
    inputs: Inputs,
) -> tuple[LoopState, Record | None]:
    """Takes one run through a piece. Returns its new state and the piece's records.

    The outer scan is over the blocks. The inner one is over a block's steps that leave
    no record. ``steps_done`` is the number of steps before this piece.
    """
    blank_record = logs.blank_record(carry.log)
    stepper = _Stepper(plan, inputs, blank_record, on_step)

    # The scans carry the step's number. An array of all numbers would take memory.
    def unrecorded_step(counted: _Counted, _: None) -> tuple[_Counted, None]:
        loop, step = counted
        loop, _no_record = stepper.take_step(loop, step, is_recorded=False)
        return (loop, step + 1), None

    def unrecorded_steps(loop: LoopState, first: jax.Array, count: int) -> LoopState:
        if count == 0:
            return loop
        (loop, _), _no_records = jax.lax.scan(
            unrecorded_step, (loop, first), length=count
        )
        return loop

    def block(counted: _Counted, _: None) -> tuple[_Counted, Record | None]:
        loop, step = counted
        if piece.is_recorded:
            loop, record = stepper.take_step(loop, step, is_recorded=True)
            loop = unrecorded_steps(loop, step + 1, piece.block_length - 1)
        else:
            record = None
            loop = unrecorded_steps(loop, step, piece.block_length)
        return (loop, step + piece.block_length), record

    counted = (carry.loop, steps_done)
    (loop, _), records = jax.lax.scan(block, counted, length=piece.num_blocks)
    return loop, records


@dataclasses.dataclass(frozen=True)
class _Stepper:
    """Takes the steps of one run. It holds what stays the same from step to step.

    Attributes:
        blank_record: The zeros that stand for a record once the run has stopped.
    """

    plan: Plan
    inputs: Inputs
    blank_record: Record | None
    on_step: OnStep | None

    def take_step(
        self, loop: LoopState, step: jax.Array, is_recorded: bool
    ) -> tuple[LoopState, Record | None]:
        """Returns the state after this step, and the step's record if it has one."""
        if self.on_step is not None:
            self.on_step(step)
        if loop.stop is not None:
            return self._step_or_stop(loop.train_state, loop.stop, step, is_recorded)
        evaluation, record = self._evaluate(loop.train_state, step, is_recorded)
        return LoopState(self._update(loop.train_state, evaluation), None), record

    def _evaluate(
        self, train_state: TrainState, step: jax.Array, is_recorded: bool
    ) -> tuple[Evaluation, Record | None]:
        evaluation = evaluate(self.plan, self.inputs, train_state, step)
        if not is_recorded:
            return evaluation, None  # The compiler can then drop the loss's value.
        return evaluation, make_record(self.plan, self.inputs, train_state, evaluation)

    def _update(self, train_state: TrainState, evaluation: Evaluation) -> TrainState:
        updated = take_update(self.plan, self.inputs, train_state, evaluation)
        return self.plan.mode.with_loop_dtypes(updated)

    def _step_or_stop(
        self,
        train_state: TrainState,
        stop: StopState,
        step: jax.Array,
        is_recorded: bool,
    ) -> tuple[LoopState, Record | None]:
        """The step of a run with a tolerance, which may stop here or have stopped."""

        def work(stop: StopState) -> tuple[LoopState, Record | None]:
            evaluation, record = self._evaluate(train_state, step, is_recorded)
            if record is not None:
                index = step // self.plan.record_every
                params = train_state.params
                stop = stopping.check_record(stop, index, record, params, self.inputs)
            new_train_state = jax.lax.cond(
                stop.is_running,
                lambda: self._update(train_state, evaluation),
                lambda: train_state,
            )
            return LoopState(new_train_state, stop), record

        def skip(stop: StopState) -> tuple[LoopState, Record | None]:
            record = self.blank_record if is_recorded else None
            return LoopState(train_state, stop), record

        if self.blank_record is None:  # There is no log yet, so this is step 0.
            return work(stop)
        # Under vmap, a cond saves work only if all runs share its condition. So a sweep
        # evaluates every run for as long as any of them is running.
        any_is_running = stop.is_running
        if self.plan.is_sweep:
            num_running = jax.lax.psum(stop.is_running.astype(jnp.int32), VMAP_AXIS)
            any_is_running = num_running > 0
        return jax.lax.cond(any_is_running, work, skip, stop)


def start(plan: Plan, given: TrainState, inputs: Inputs) -> Carry:
    """Returns the carry before the first step."""

    def start_one(given: TrainState, inputs: Inputs) -> Carry:
        train_state = plan.mode.with_loop_dtypes(first_train_state(plan, inputs, given))
        # The carry is donated to each piece, so it must not hold the caller's arrays.
        train_state = jax.tree.map(jnp.copy, train_state)
        example_record = plan.mode.example_record
        stop = None
        if inputs.tolerance is not None:
            stop = stopping.initial_stop_state(example_record)
        return Carry(LoopState(train_state, stop), logs.blank_log(plan, example_record))

    return plan.map_runs(start_one, plan.start_mask, plan.inputs_mask)(given, inputs)


def advance(
    plan: Plan,
    piece: Piece,
    on_step: OnStep | None,
    carry: Carry,
    steps_done: jax.Array,
    inputs: Inputs,
) -> Carry:
    """Takes a piece's steps, and writes its records into the log."""
    scan_piece = functools.partial(_scan_piece, plan, piece, on_step)
    scan_all_runs = plan.map_runs(scan_piece, PER_RUN, SHARED, plan.inputs_mask)
    loop, records = scan_all_runs(carry, steps_done, inputs)
    log = carry.log
    if records is not None:
        first_index = jax.lax.div(steps_done, jnp.int32(plan.record_every))
        log = logs.write(plan, log, records, first_index)
    return Carry(loop, log)


def finish(plan: Plan, carry: Carry, inputs: Inputs) -> Ending:
    """Makes the last record. Returns the whole log, and whether each run diverged."""

    def last_record(train_state: TrainState, inputs: Inputs) -> Record:
        evaluation = evaluate(plan, inputs, train_state, plan.num_steps)
        record = make_record(plan, inputs, train_state, evaluation)
        return jax.tree.map(lambda x: x[None], record)  # A log of one record.

    last_records = plan.map_runs(last_record, PER_RUN, plan.inputs_mask)
    record = last_records(carry.loop.train_state, inputs)
    log = logs.write(plan, carry.log, record, plan.num_records - 1)
    return conclude(
        plan, inputs.has_minibatches, Carry(carry.loop, logs.trim(plan, log))
    )


def conclude(plan: Plan, has_minibatches: bool, carry: Carry) -> Ending:
    """Fills the log after a stop, and decides whether each run diverged."""

    def conclude_one(loop: LoopState, log: Record) -> Ending:
        if loop.stop is not None:
            log = stopping.repeat_last_record(log, loop.stop)
        diverged = stopping.has_diverged(log, loop.train_state, has_minibatches)
        return Ending(log, diverged)

    return plan.map_runs(conclude_one, PER_RUN, PER_RUN)(carry.loop, carry.log)

"""Driving a plain call from Python, in short pieces.

Between two pieces Python can do what a compiled program cannot: take Ctrl-C, read an
iterator, and call ``progress`` and ``callback``. A sweep's groups take each piece in
turn, so that an iterator is read only once.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced, warn
from agghb_optax._trajectory import groups as grouping
from agghb_optax._trajectory import logs, pieces, scan, stopping
from agghb_optax._trajectory.groups import Groups
from agghb_optax._trajectory.outcome import Outcome, make_trajectory
from agghb_optax._trajectory.pieces import Piece
from agghb_optax._trajectory.plan import Plan
from agghb_optax._trajectory.progress import ProgressFn, is_due, steps_between_reports
from agghb_optax._trajectory.result import Snapshot, Trajectory
from agghb_optax._trajectory.reuse import Program
from agghb_optax._trajectory.stream import Stream
from agghb_optax._trajectory.values import Batches, Inputs, Record, TrainState

CallbackFn: TypeAlias = Callable[[Snapshot], object]

# The most steps that Python puts in a device's queue, in one piece or in several.
# Ctrl-C waits for these.
_MAX_QUEUED_STEPS = 100


@dataclasses.dataclass
class _Group:
    """A single run, or a group of a sweep's runs, on its way.

    Attributes:
        has_stopped: Whether the tolerance or the callback has ended all of its runs.
    """

    carry: scan.Carry
    inputs: Inputs
    has_stopped: bool = False


class Driver:
    """Takes one call from its start to its result."""

    def __init__(
        self,
        plan: Plan,
        stream: Stream | None,
        progress: ProgressFn | None,
        callback: CallbackFn | None,
    ) -> None:
        self._plan = plan
        self._stream = stream
        self._progress = progress
        self._callback = callback
        self._advance_by_piece: dict[Piece, Program[scan.Carry]] = {}
        max_steps = _MAX_QUEUED_STEPS
        if stream is not None:
            max_steps = min(max_steps, stream.max_piece_steps)
        self._max_piece_steps = plan.mode.piece_steps(max_steps)
        self._queue = _Queue(self._max_piece_steps)
        self._reported_steps = 0  # Over all groups.

    def run(
        self, start: TrainState, inputs: Inputs, groups: Groups | None
    ) -> Trajectory:
        all_groups = self._start(start, inputs, groups)
        finish = Program(functools.partial(scan.finish, self._plan))
        # It compiles while the pieces run.
        finish.prepare(all_groups[0].carry, all_groups[0].inputs)

        steps_taken = self._take_pieces(all_groups)

        error = None if self._stream is None else self._stream.error
        if all(group.has_stopped for group in all_groups):
            error = None  # It came from a batch that was read ahead, and never needed.
        if error is not None:  # The result is that of a shorter run.
            self._plan = dataclasses.replace(self._plan, num_steps=steps_taken)
            finish = Program(functools.partial(scan.finish, self._plan))
        outcomes = [self._finish(finish, group) for group in all_groups]
        outcome = grouping.concatenate(outcomes)
        trajectory = make_trajectory(self._plan, outcome, inputs.start_step, groups)
        if error is not None:
            raise _with_trajectory(error, trajectory, steps_taken)
        return trajectory

    def _start(
        self, start: TrainState, inputs: Inputs, groups: Groups | None
    ) -> list[_Group]:
        make_carry = Program(functools.partial(scan.start, self._plan))
        all_groups = []
        for run_numbers in [None] if groups is None else groups.run_numbers:
            own_start, own_inputs = grouping.select(
                self._plan, start, inputs, jax.device_put(run_numbers)
            )
            all_groups.append(_Group(make_carry(own_start, own_inputs), own_inputs))
        return all_groups

    def _take_pieces(self, all_groups: list[_Group]) -> int:
        """Advances the groups as far as they go. Returns the number of steps."""
        step = 0
        for piece, streamed_batches in self._pieces_with_batches():
            for group in all_groups:
                if streamed_batches is not None:
                    group.inputs = group.inputs._replace(batches=streamed_batches)
                if not group.has_stopped:
                    self._take_piece(group, piece, step)
                    self._report(group, piece, step, len(all_groups))
            step += piece.num_steps
            if all(group.has_stopped for group in all_groups):
                break
        return step

    def _pieces_with_batches(self) -> Iterator[tuple[Piece, Batches | None]]:
        """Yields the pieces, each with its streamed batches, while those last."""
        for piece in self._cut():
            if self._stream is None:
                yield piece, None
                continue
            batches, count = self._stream.read_next(piece.num_steps)
            for part in pieces.first_steps(piece, count):  # Mostly the piece itself.
                yield part, batches
            if self._stream.error is not None:
                return

    def _cut(self) -> Iterator[Piece]:
        """Returns the planned pieces, which are the same with and without ``progress``.

        All processes of a distributed run must cut alike, and often only one reports.
        """
        plan = self._plan
        max_steps = self._max_piece_steps
        if self._callback is not None:
            return pieces.cut_at_records(plan.num_steps, plan.record_every, max_steps)
        max_steps = min(max_steps, steps_between_reports(plan))
        return pieces.cut(plan.num_steps, plan.record_every, max_steps)

    def _take_piece(self, group: _Group, piece: Piece, step: int) -> None:
        """Takes a group through the piece that starts at this step."""
        if self._callback is None or not piece.is_recorded:
            self._advance(group, piece, step)
            return
        # A record comes out of the step that updates past it, and that step overwrites
        # the carry. So a copy is kept for the callback, and to go back to at a stop.
        train_state = _copy(group.carry.loop.train_state)
        self._advance(group, piece, step)
        index = step // self._plan.record_every
        if self._call_back(train_state, group.carry.log, index, step, group.inputs):
            loop = scan.LoopState(train_state, stopping.stopped_at(index))
            group.carry = scan.Carry(loop, group.carry.log)
            group.has_stopped = True

    def _advance(self, group: _Group, piece: Piece, step: int) -> None:
        if piece not in self._advance_by_piece:
            no_on_step = None  # Python reports the progress, between the pieces.
            advance = functools.partial(scan.advance, self._plan, piece, no_on_step)
            self._advance_by_piece[piece] = Program(advance, donate_first=True)
        operands = (group.carry, jax.device_put(np.int32(step)), group.inputs)
        # All else comes before the wait, so that the device is idle only briefly.
        program = self._advance_by_piece[piece].prepare(*operands)
        self._queue.make_room(piece.num_steps)
        group.carry = program(*operands)
        self._queue.add(piece.num_steps, group.carry)
        group.has_stopped = _all_stopped(group.carry)

    def _report(self, group: _Group, piece: Piece, step: int, num_groups: int) -> None:
        """Tells ``progress`` of this piece. A group that stops counts as finished."""
        num_steps = self._plan.num_steps
        done = num_steps if group.has_stopped else step + piece.num_steps
        self._reported_steps += done - step
        if self._progress is not None and is_due(self._plan, step, done):
            jax.block_until_ready(group.carry)
            self._progress(self._reported_steps, num_groups * num_steps)

    def _finish(self, finish: Program[scan.Ending], group: _Group) -> Outcome:
        plan = self._plan
        loop = group.carry.loop
        inputs = group.inputs
        if self._stream is not None:
            inputs = inputs._replace(batches=self._stream.latest(plan.num_steps - 1))
        if self._callback is None:
            return Outcome(loop, finish(group.carry, inputs))
        if group.has_stopped:
            # Its carry may differ from what `finish` is compiled for.
            conclude = Program(
                functools.partial(scan.conclude, plan, inputs.has_minibatches)
            )
            return Outcome(loop, conclude(group.carry))
        ending = finish(group.carry, inputs)
        # The run is over, whatever the callback says.
        last_index = plan.num_records - 1
        self._call_back(
            loop.train_state, ending.log, last_index, plan.num_steps, inputs
        )
        return Outcome(loop, ending)

    def _call_back(
        self,
        train_state: TrainState,
        log: Record | None,
        index: int,
        step: int,
        inputs: Inputs,
    ) -> bool:
        """Shows the callback one record of the log. Returns whether it says to stop."""
        assert self._callback is not None
        record = logs.read(log, jax.device_put(np.int32(index)))
        snapshot = Snapshot(
            step=int(jax.device_get(inputs.start_step)) + step,
            params=train_state.params,
            state=train_state.state,
            loss=record.loss,
            grad_norm=record.grad_norm,
            records=record.extra,
        )
        answer = jax.device_get(self._callback(snapshot))
        if answer and np.asarray(answer).dtype != bool:
            warn(f"callback returned {answer!r}, which ends the run like True")
        return bool(answer)


class _Queue:
    """Counts the steps that JAX was handed, and may not have finished."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._num_steps = 0
        self._latest_result: scan.Carry | None = None

    def make_room(self, num_steps: int) -> None:
        if self._num_steps + num_steps > self._capacity:
            jax.block_until_ready(self._latest_result)
            self._num_steps = 0

    def add(self, num_steps: int, result: scan.Carry) -> None:
        self._num_steps += num_steps
        self._latest_result = result


@jax.jit
def _copy(train_state: TrainState) -> TrainState:
    return jax.tree.map(jnp.copy, train_state)


def _all_stopped(carry: scan.Carry) -> bool:
    """Whether the tolerance has ended every run. This waits for the device."""
    stop = carry.loop.stop
    # Under jax.disable_jit no step was traced, so launch cannot have seen that the loss
    # closes over a tracer. The stop is then traced too, and has no value to read.
    if stop is None or is_traced(stop):
        return False
    return not jax.device_get(_any_is_running(stop))


@jax.jit
def _any_is_running(stop: stopping.StopState) -> jax.Array:
    return stop.is_running.any()


def _with_trajectory(
    error: Exception, trajectory: Trajectory, steps_taken: int
) -> Exception:
    """Hands the user the steps that were taken, in an error of its original type."""
    vars(error)["trajectory"] = trajectory
    error.add_note(
        f"The {steps_taken} steps before this error were taken. Their result is the "
        "error's attribute `trajectory`"
    )
    return error

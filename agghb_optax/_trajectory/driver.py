"""Driving a plain call from Python, piece by piece.

Between two pieces Python can do what a compiled program cannot: take Ctrl-C, read an
iterator, and call ``progress`` and ``callback``. A sweep's groups take each piece in
turn, so that an iterator is read only once.
"""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced, warn
from agghb_optax._trajectory import batches, devices, loop, pieces
from agghb_optax._trajectory.batches import Stream
from agghb_optax._trajectory.pieces import RECORD_ONLY, Piece
from agghb_optax._trajectory.plan import (
    CallbackFn,
    Inputs,
    Plan,
    ProgressFn,
    TrainState,
    with_new_containers,
)
from agghb_optax._trajectory.programs import Log, Programs, append, copy, last_record
from agghb_optax._trajectory.result import Snapshot, Trajectory
from agghb_optax._trajectory.step import Record
from agghb_optax._trajectory.stopping import StopState
from agghb_optax._trajectory.tracing import Traced


class _Group(NamedTuple):
    """A single run, or a group of a sweep's runs, on its way."""

    carry: loop.Carry
    inputs: Inputs
    log: Log | None = None
    has_stopped: bool = False

    def results(self) -> tuple[TrainState, Record, jax.Array | None]:
        assert self.log is not None  # The first piece makes a record.
        return self.carry.train_state, self.log.records, self.carry.stop_step


class _Position(NamedTuple):
    """How far the call has come. It is replaced whole, so an error finds it intact."""

    groups: list[_Group]
    step: int
    last_recorded_step: int | None


class Driver:
    """Takes one call from its start to its result."""

    def __init__(
        self,
        plan: Plan,
        traced: Traced,
        given: TrainState,
        inputs: Inputs,
        stream: Stream | None,
        progress: ProgressFn | None,
        callback: CallbackFn | None,
    ) -> None:
        self._plan = plan
        self._stream = stream
        self._progress = progress
        self._callback = callback
        self._start_step = int(inputs.start_step)
        self._queued_steps = 0
        self._reported_steps = 0
        self._is_stopped_by_callback = False
        self._ctrl_c = _CtrlC()
        self._result: Trajectory | None = None

        self._home = devices.find_home(
            plan, (given, inputs, traced.init, traced.functions), traced.named_meshes
        )
        self._programs = Programs(plan, traced, self._home)
        placed = devices.place(plan, self._home, given, inputs)
        groups = [self._start_group(*arrays) for arrays in placed]
        self._position = _Position(groups, step=0, last_recorded_step=None)

        max_rows = batches.max_piece_steps(plan, groups[0].inputs.batches)
        self._max_steps = min(traced.costs.max_steps(plan.record_every), max_rows)
        self._pattern = pieces.choose_pattern(
            plan.record_every, self._max_steps, traced.costs, callback is not None
        )

    def _start_group(self, given: TrainState, inputs: Inputs) -> _Group:
        carry = self._programs.start(given, inputs)
        devices.wait_on_cpus(carry.steps_done)
        return _Group(carry, inputs)

    def run(self) -> Trajectory:
        try:
            with self._ctrl_c:
                self._take_all_pieces()
                with self._ctrl_c.held():  # This takes over the log's memory.
                    self._result = self._trajectory(self._plan.num_steps)
        except BaseException as error:
            # If a program itself has failed, no steps are left to hand over.
            with contextlib.suppress(Exception):
                self._hand_over_steps(error)
            raise
        return self._result

    def _take_all_pieces(self) -> None:
        for piece in self._pieces():
            self._take(piece)
            if all(group.has_stopped for group in self._position.groups):
                return  # Ignore any error from a batch that was only read ahead.
        self._take(RECORD_ONLY, is_last=True)
        if self._stream is not None and self._stream.error is not None:
            raise self._stream.error

    def _pieces(self) -> Iterator[Piece]:
        """Yields the run's pieces, for as long as an iterator has batches for them."""
        record_every, pattern = self._plan.record_every, self._pattern
        for piece in pieces.cut(self._plan.num_steps, record_every, pattern):
            step = self._position.step
            end = step + piece.num_batches
            reached = end if self._stream is None else self._stream.read_until(end)
            if reached == end:
                yield piece
                continue
            # The iterator has ended inside this piece, so smaller ones take its place.
            if piece == pattern.several:
                yield from pieces.cut(reached - step, record_every, pattern)
            else:
                yield from [pattern.single] * (reached - step)
            return

    def _take(self, piece: Piece, is_last: bool = False) -> None:
        """Takes a piece, and then tells the user of it."""
        step = self._position.step
        is_record_due = is_last or step % self._plan.record_every == 0
        keeps_records = piece.makes_records and is_record_due
        if keeps_records and self._callback is not None:
            # The piece overwrites the train state that its record describes.
            recorded_state = copy(self._position.groups[0].carry.train_state)
            self._advance(piece, keeps_records, is_last)
            self._call_back(step, recorded_state)
        else:
            self._advance(piece, keeps_records, is_last)
        if keeps_records and self._position.groups[0].carry.stop is not None:
            self._note_stopped_groups()
        self._report_progress()

    def _advance(self, piece: Piece, keeps_records: bool, is_last: bool) -> None:
        """Hands the device this piece, for each group that is still running."""
        groups, step, last_recorded_step = self._position
        all_inputs = self._inputs_with_rows(piece.num_batches, is_last)
        program = self._programs.piece(piece, groups[0].carry, all_inputs[0])

        def advance_group(group: _Group, inputs: Inputs) -> _Group:
            if group.has_stopped:
                return group
            carry, records = program(group.carry, inputs)
            devices.wait_on_cpus(carry.steps_done)
            if records is None or not keeps_records:
                return _Group(carry, group.inputs, group.log)
            return _Group(carry, group.inputs, append(self._plan, group.log, records))

        if keeps_records:
            last_recorded_step = step + (piece.repeats - 1) * self._plan.record_every
        # All else comes before the wait, so that the device is idle only briefly.
        self._make_room_in_queue(piece.num_steps)
        with self._ctrl_c.held():  # The old carries go before the new ones are stored.
            groups = list(map(advance_group, groups, all_inputs))
            self._position = _Position(
                groups, step + piece.num_steps, last_recorded_step
            )

    def _inputs_with_rows(self, count: int, is_last: bool) -> list[Inputs]:
        """Returns each group's inputs, with the batches of only the next steps."""
        groups, step, _ = self._position
        # No step follows the last record, so it has the last step's batch again.
        first = max(0, step - 1) if is_last else step
        if self._stream is not None:
            rows = self._home.share(self._stream.rows(first, count), "a batch")
            return [group.inputs._replace(batches=rows) for group in groups]

        def take_rows(group: _Group) -> Inputs:
            # The carry has this number on the device already, which saves a transfer.
            row = jax.device_put(np.int32(first)) if is_last else group.carry.steps_done
            return batches.take_rows(self._plan, group.inputs, row, count)

        return list(map(take_rows, groups))

    def _make_room_in_queue(self, num_steps: int) -> None:
        """Waits if the device is a long piece behind, as Ctrl-C would wait too."""
        if self._queued_steps + num_steps > self._max_steps:
            self._wait_for_device()
        self._queued_steps += num_steps

    def _wait_for_device(self) -> None:
        groups = self._position.groups
        jax.block_until_ready([group.carry.steps_done for group in groups])
        self._queued_steps = 0

    def _call_back(self, step: int, train_state: TrainState) -> None:
        """Shows the callback the latest record, which is of this train state."""
        assert self._callback is not None
        after = self._position
        (group,) = after.groups
        record = last_record(group.log)
        shown = with_new_containers(train_state)
        snapshot = Snapshot(
            step=self._start_step + step,
            params=shown.params,
            state=shown.state,
            loss=record.loss,
            grad_norm=record.grad_norm,
            records=record.extra,
        )

        # Rewind to the record, so that a stop or an error ends the run there.
        rewound = group._replace(carry=group.carry._replace(train_state=train_state))
        self._position = _Position([rewound], step, step)
        answer = jax.device_get(self._callback(snapshot))
        if answer and np.asarray(answer).dtype != bool:
            warn(f"callback returned {answer!r}, which ends the run like True")
        if answer:
            self._is_stopped_by_callback = True
            self._position = _Position([rewound._replace(has_stopped=True)], step, step)
        else:
            self._position = after  # Undo the rewinding.

    def _note_stopped_groups(self) -> None:
        """Waits for the device, and marks the groups that the tolerance has ended."""

        def has_stopped(group: _Group) -> bool:
            if group.has_stopped:
                return True
            # Under jax.disable_jit, a tracer that the loss closes over has gone unseen.
            # The stop is then traced too, and has no value to read.
            if is_traced(group.carry.stop):
                return False
            return not jax.device_get(_any_is_running(group.carry.stop))

        groups = [x._replace(has_stopped=has_stopped(x)) for x in self._position.groups]
        self._position = self._position._replace(groups=groups)

    def _report_progress(self) -> None:
        """Calls ``progress`` if it is due. A group that has stopped counts as done."""
        if self._progress is None:
            return
        groups, step, _ = self._position
        num_steps = self._plan.num_steps
        total = len(groups) * num_steps
        done = sum(num_steps if group.has_stopped else step for group in groups)
        if loop.is_report_due(total, self._reported_steps, done):
            self._wait_for_device()
            self._reported_steps = done
            self._progress(done, total)

    def _hand_over_steps(self, error: BaseException) -> None:
        """Gives the error the result of a shorter run, which ends where this one is."""
        _, step, last_recorded_step = self._position
        if last_recorded_step is None:
            return
        is_the_iterators = self._stream is not None and error is self._stream.error
        if self._home.has_several_processes and not is_the_iterators:
            return  # The others may have no error, and would not join in.
        if self._result is None:
            if last_recorded_step != step:
                self._advance(RECORD_ONLY, keeps_records=True, is_last=True)
            self._result = self._trajectory(step)
        attributes = vars(error)  # This also works if its class is a frozen dataclass.
        attributes["trajectory"] = self._result
        attributes.setdefault("__notes__", []).append(
            f"The {step} steps before this error were taken. Their result is the "
            "error's attribute `trajectory`"
        )

    def _trajectory(self, num_steps: int) -> Trajectory:
        groups, step, _ = self._position
        results = [group.results() for group in groups]
        train_state, log, stop_step = jax.tree.map(self._join, *results)
        if self._is_stopped_by_callback:
            stop_step = jax.device_put(np.int32(step))
        inputs = groups[0].inputs
        return self._programs.finish(num_steps, inputs, train_state, log, stop_step)

    def _join(self, *parts: jax.Array) -> jax.Array:
        """Joins the groups' parts of one array along the run axis."""
        joined = parts[0] if len(parts) == 1 else _concatenate(parts)
        return devices.wait_on_cpus(self._plan.drop_repeats(joined))


# Without jit, hundreds of parts would take dozens of programs.
_concatenate = jax.jit(jnp.concatenate)


@jax.jit
def _any_is_running(stop: StopState) -> jax.Array:
    return stop.is_running.any()


class _CtrlC:
    """Stands in for the handler of Ctrl-C, which can then be held back for a moment."""

    def __init__(self) -> None:
        self._handler: Any = signal.getsignal(signal.SIGINT)
        self._is_holding = False
        self._postponed: Callable[[], object] | None = None
        # Python raises nothing in another thread, or if the signal is ignored.
        is_main_thread = threading.current_thread() is threading.main_thread()
        self._is_needed = is_main_thread and callable(self._handler)

    def __enter__(self) -> None:
        if self._is_needed:
            signal.signal(signal.SIGINT, self._handle)

    def __exit__(self, *_: object) -> None:
        # A callback may have set its own handler, which then stays.
        if signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, self._handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._is_holding and self._postponed is None:  # A second one is not held.
            self._postponed = functools.partial(self._handler, number, frame)
        else:
            self._handler(number, frame)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._is_holding = True
        try:
            yield
        finally:
            self._is_holding = False
            postponed, self._postponed = self._postponed, None
        if postponed is not None:
            postponed()

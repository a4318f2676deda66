"""Driving a plain call from Python, piece by piece.

Between two pieces Python can do what a compiled program cannot: take Ctrl-C, read an
iterator, and call ``progress`` and ``callback``. A sweep's groups take each piece in
turn, so that an iterator is read only once.

One rule cuts a run: take the long piece wherever it fits, and otherwise a single step.
The long piece does not depend on the run's length, so a longer run compiles nothing.
Nor does it depend on a clock, so all processes cut alike.
"""

import contextlib
import dataclasses
import functools
import math
import signal
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced, warn
from agghb_optax._compile import compiled
from agghb_optax._trajectory import batches, devices, loop
from agghb_optax._trajectory.loop import Carry, Piece
from agghb_optax._trajectory.plan import (
    CallbackFn,
    Inputs,
    Plan,
    ProgressFn,
    TrainState,
    Tree,
)
from agghb_optax._trajectory.result import Snapshot, Trajectory
from agghb_optax._trajectory.step import Record
from agghb_optax._trajectory.tracing import StepFunctions

_SINGLE_STEP = Piece(1, makes_record=False)
_RECORD = Piece(0, makes_record=True)

# The limits of a piece. They keep Ctrl-C and ``progress`` from waiting long.
_MAX_STEPS = 100
_MAX_NUMBERS = 2**29  # Its steps, times the size of all arrays that a step has.
_MAX_BATCH_BYTES = 2**24
_MAX_QUEUED = 4  # The long pieces that a device may be behind.


def _long_piece(record_every: int, max_steps: int, has_callback: bool) -> Piece:
    """Returns whole intervals between records, or else a part of one."""
    if record_every > max_steps:
        # Take the longest of these lengths that leaves the fewest single steps over.
        lengths = range(max_steps, (max_steps - 1) // 2, -1)
        return Piece(min(lengths, key=lambda n: record_every % n), makes_record=False)
    repeats = 1 if has_callback else max_steps // record_every
    return Piece(record_every, makes_record=True, repeats=repeats)


class _Log(NamedTuple):
    """Room for all of a group's records, and the number that are in it."""

    records: Record
    length: jax.Array


@dataclasses.dataclass
class _Group:
    """A single run, or a group of a sweep's runs, on its way."""

    given: TrainState
    inputs: Inputs
    carry: Carry
    log: _Log
    is_running: bool = True


class Driver:
    """Takes one call from its start to its result."""

    def __init__(
        self,
        plan: Plan,
        functions: StepFunctions,
        home: devices.Home,
        given: TrainState,
        inputs: Inputs,
        stream: batches.Stream | None,
    ) -> None:
        self._plan = plan
        self._home = home
        self._functions = home.share(functions, "an array that a function closes over")
        self._stream = stream
        self._start_step = int(inputs.start_step)
        self._programs: dict[Hashable, Callable[..., Any]] = {}
        self._zero, self._one = jax.device_put([np.int32(0), np.int32(1)])

        self._step = self._recorded_step = self._queued_steps = 0
        self._last_step = plan.num_steps  # An iterator may end sooner.
        self._is_stopped_by_callback = False
        self._result: Trajectory | None = None
        self._groups = [
            self._start(*x) for x in devices.place(plan, home, given, inputs)
        ]
        self._max_steps = self._longest_piece(self._groups[0])

    def run(
        self, progress: ProgressFn | None, callback: CallbackFn | None
    ) -> Trajectory:
        has_callback = callback is not None
        long = _long_piece(self._plan.record_every, self._max_steps, has_callback)
        reported = 0
        try:
            self._after_record(callback)
            for piece in self._pieces(long):
                self._take(piece)
                reported = self._report(progress, reported)
                if piece.makes_record:
                    self._after_record(callback)
            self._report(progress, reported)
            if self._stream is not None and self._stream.error is not None:
                raise self._stream.error
            return self._finish(self._plan.num_steps)
        except BaseException as error:
            # If a program itself has failed, no steps are left to hand over.
            with contextlib.suppress(Exception):
                self._hand_over_steps(error)
            raise

    def _pieces(self, long: Piece) -> Iterator[Piece]:
        """Yields the next piece, for as long as the run goes on."""
        every = self._plan.record_every
        while self._step < self._last_step and any(x.is_running for x in self._groups):
            since_record = self._step % every
            if long.makes_record:
                is_in_place = since_record == 0
            else:
                is_in_place = since_record + long.num_steps <= every
            if is_in_place and self._has_room(long):
                yield long
            elif self._has_room(_SINGLE_STEP):
                yield _SINGLE_STEP
            is_due = self._step % every == 0 or self._step == self._last_step
            if is_due and self._recorded_step < self._step:
                yield _RECORD

    def _has_room(self, piece: Piece) -> bool:
        """Reads an iterator as far as the piece needs. Says if the run is that long."""
        end = self._step + piece.num_steps
        if self._stream is not None and end <= self._last_step:
            self._last_step = self._stream.read_through(end)
        return end <= self._last_step

    # The programs

    def _call(
        self,
        name: str,
        function: Callable[..., Tree],
        *args: object,
        key: Hashable = None,
    ) -> Tree:
        """Calls a function of loop.py, compiled. A piece overwrites its carry."""
        if (name, key) not in self._programs:
            donates = name == "agghb_loop"
            program = compiled(name, function, args, donates_first=donates)
            self._programs[name, key] = program
        return self._programs[name, key](*args)

    def _start(self, given: TrainState, inputs: Inputs) -> _Group:
        plan = self._plan
        is_sharded = plan.mesh is None and self._home.num_devices > 1
        start = functools.partial(_start_sharded if is_sharded else loop.start, plan)
        first_inputs = batches.take_rows(plan, inputs, self._zero, count=1)
        carry, record = self._call(
            "agghb_start", start, self._functions, given, first_inputs
        )
        devices.wait_on_cpus(carry.step)
        if carry.stop is not None and _read(_any_is_false, carry.stop.can_converge):
            raise ValueError(
                "tolerance cannot tell when this optimizer has converged. It may move "
                "the parameters with no gradient, as a weight decay does: add that "
                "penalty to the loss. Or a wrapper such as optax.MultiSteps hides a "
                "prox. To stop by a rule of your own, use a callback"
            )
        log = _new_log(record, plan.num_records, plan.record_axis)
        return _Group(given, inputs, carry, log)

    def _longest_piece(self, group: _Group) -> int:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return 1  # A debugger then sees no step after a stop.
        arrays = jax.tree.leaves(
            (group.carry, group.inputs.args, self._functions.evaluate)
        )
        numbers = sum(math.prod(np.shape(x)) for x in arrays)
        batch_bytes = sum(x.nbytes for x in jax.tree.leaves(group.carry.batch))
        limits = (_MAX_NUMBERS // numbers, _MAX_BATCH_BYTES // max(1, batch_bytes))
        return max(1, min(_MAX_STEPS, *limits))

    def _take(self, piece: Piece) -> None:
        """Hands the device this piece, for each group that is still running."""
        advance = functools.partial(loop.advance, self._plan, piece)
        groups = [group for group in self._groups if group.is_running]
        with _holding_ctrl_c():  # The old carries go before the new ones are stored.
            all_inputs, first_row = self._next_batches(piece, groups)
            if self._queued_steps >= _MAX_QUEUED * self._max_steps:
                self._wait_for_device()
            for group, inputs in zip(groups, all_inputs, strict=True):
                # An iterator may shard one batch unlike another.
                key = (piece, *(x.sharding for x in jax.tree.leaves(inputs.batches)))
                args = (group.carry, self._functions, inputs, first_row)
                group.carry, records = self._call("agghb_loop", advance, *args, key=key)
                devices.wait_on_cpus(group.carry.step)
                if piece.makes_record:
                    group.log = _append(group.log, records, self._plan.record_axis)
            self._queued_steps += piece.num_steps
            self._step += piece.num_steps
            if piece.makes_record:
                self._recorded_step = self._step

    def _next_batches(
        self, piece: Piece, groups: list[_Group]
    ) -> tuple[list[Inputs], jax.Array]:
        """Returns each group's inputs with this piece's batches, and the first's row.

        The carry holds the current step's batch, and each step loads the next. So three
        steps from step 7 get the batches 8, 9 and 10. If the run ends at step 10, they
        get 7, 8 and 9, and start in row 1. The last step then loads batch 9 again.
        """
        count = piece.num_steps
        if count == 0 or groups[0].inputs.batches is None:
            return [x.inputs._replace(batches=None) for x in groups], self._zero
        is_last = self._step + count == self._last_step
        skip = 0 if is_last else 1
        if self._stream is not None:
            rows = self._stream.rows(self._step + skip, count)
            rows = self._home.share(rows, "a batch")
            all_inputs = [group.inputs._replace(batches=rows) for group in groups]
        else:  # The carry has the step on the device already, which saves a transfer.
            all_inputs = [
                batches.take_rows(self._plan, x.inputs, x.carry.step, count, skip)
                for x in groups
            ]
        return all_inputs, self._one if is_last else self._zero

    def _wait_for_device(self) -> None:
        jax.block_until_ready([group.carry.step for group in self._groups])
        self._queued_steps = 0

    # Between the pieces

    def _after_record(self, callback: CallbackFn | None) -> None:
        """Shows the callback the latest record, and notes which groups have stopped."""
        for group in self._groups:
            if group.is_running and group.carry.stop is not None:
                group.is_running = _read(_any, group.carry.stop.is_running) is not False
        if callback is None:
            return
        (group,) = self._groups
        train_state, record = _snapshot(group.carry.train_state, group.log)
        step = self._start_step + self._step
        snapshot = Snapshot(step, train_state.params, train_state.state, *record)
        answer = jax.device_get(callback(snapshot))
        if answer and np.asarray(answer).dtype != bool:
            warn(f"callback returned {answer!r}, which ends the run like True")
        if answer:
            group.is_running = False
            self._is_stopped_by_callback = True

    def _report(self, progress: ProgressFn | None, reported: int) -> int:
        """Calls ``progress`` if it is due, and returns the count that it last got."""
        if progress is None:
            return reported
        num_steps = self._plan.num_steps
        total = len(self._groups) * num_steps
        done = sum(self._step if x.is_running else num_steps for x in self._groups)
        if not loop.is_report_due(total, reported, done):
            return reported
        self._wait_for_device()
        progress(done, total)
        return done

    # The result

    def _finish(self, num_steps: int) -> Trajectory:
        """Returns the result of a run of so many steps. It overwrites the log."""
        if self._recorded_step < self._step:
            self._take(_RECORD)
        plan = dataclasses.replace(self._plan, num_steps=num_steps)
        inputs = self._groups[0].inputs
        finish = functools.partial(
            loop.finish, plan, has_minibatches=inputs.has_minibatches
        )
        with _holding_ctrl_c():
            parts = [(group.log.records, self._end(group)) for group in self._groups]
            log, end = jax.tree.map(self._join, *parts)
            if plan.num_records < self._plan.num_records:
                log = _trim(log, plan.num_records, plan.record_axis)
            if self._is_stopped_by_callback:
                end = end._replace(stop_step=jax.device_put(np.int32(self._step)))
            args = (log, end, inputs.start_step)
            program = compiled("agghb_finish", finish, args, donates_first=True)
            self._result = loop.trajectory(end, *program(*args))
        return self._result

    def _end(self, group: _Group) -> loop.End:
        args = (group.carry, self._functions, group.given, group.inputs)
        if self._functions.retreat is None:
            return loop.end(*args)  # It computes nothing.
        return self._call("agghb_end", loop.end, *args)

    def _join(self, *parts: jax.Array) -> jax.Array:
        """Joins the groups' parts of one array along the run axis."""
        joined = parts[0] if len(parts) == 1 else _concatenate(parts)
        return devices.wait_on_cpus(self._plan.drop_repeats(joined))

    def _hand_over_steps(self, error: BaseException) -> None:
        """Gives the error the result of a shorter run, which ends where this one is."""
        is_the_iterators = self._stream is not None and error is self._stream.error
        if self._home.has_several_processes and not is_the_iterators:
            return  # The others may have no error, and would not join in.
        attributes = vars(error)  # This also works if its class is a frozen dataclass.
        attributes["trajectory"] = self._result or self._finish(self._step)
        attributes.setdefault("__notes__", []).append(
            f"The {self._step} steps before this error were taken. Their result is the "
            "error's attribute `trajectory`"
        )


def _start_sharded(
    plan: Plan, functions: StepFunctions, given: TrainState, inputs: Inputs
) -> tuple[Carry, Record]:
    """Like `loop.start`, but the carry is sharded as the compiler wants it for a step.

    Otherwise a new state would be replicated, the first piece would shard it, and the
    second would need another program. The loop here takes no step. The compiler reads
    it to choose the shardings, and then deletes it.
    """

    def step(carry: Carry) -> Carry:
        return loop.advance(plan, _SINGLE_STEP, carry, functions, inputs, carry.step)[0]

    carry, record = loop.start(plan, functions, given, inputs)
    return jax.lax.while_loop(lambda carry: carry.step < 0, step, carry), record


@contextlib.contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Postpones Ctrl-C until the block has ended. A second one comes at once."""
    handler: Any = signal.getsignal(signal.SIGINT)
    # Python raises nothing in another thread, or if the signal is ignored.
    if threading.current_thread() is not threading.main_thread() or not callable(
        handler
    ):
        yield
        return
    held = []

    def hold(*arguments: object) -> None:
        held.append(arguments)
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])


# Small programs. Without jit, each would be several, or transfer a number.

_any = jax.jit(jnp.any)
_any_is_false = jax.jit(lambda flags: ~flags.all())
_concatenate = jax.jit(jnp.concatenate)


def _read(reduce: Callable[[jax.Array], jax.Array], flags: jax.Array) -> bool | None:
    """Returns ``reduce(flags)`` on the host, or None if the flags are traced.

    Only under ``jax.disable_jit`` can a traced value get this far.
    """
    return None if is_traced(flags) else bool(jax.device_get(reduce(flags)))


@functools.partial(jax.jit, static_argnames=("capacity", "axis"))
def _new_log(first: Record, capacity: int, axis: int) -> _Log:
    def room(x: jax.Array) -> jax.Array:
        # Unlike zeros, copies of the first record have its mesh and its sharding.
        return jnp.moveaxis(jnp.broadcast_to(x[0], (capacity, *x.shape[1:])), 0, axis)

    return _Log(jax.tree.map(room, first), length=jnp.int32(1))


@functools.partial(jax.jit, static_argnames="axis", donate_argnames="log")
def _append(log: _Log, records: Record, axis: int) -> _Log:
    def write(logged: jax.Array, new: jax.Array) -> jax.Array:
        new = jnp.moveaxis(new, 0, axis)
        return jax.lax.dynamic_update_slice_in_dim(
            logged, new, log.length, axis, allow_negative_indices=False
        )

    written = jax.tree.map(write, log.records, records)
    return _Log(written, log.length + len(records.loss))


@functools.partial(jax.jit, static_argnames=("count", "axis"))
def _trim(records: Record, count: int, axis: int) -> Record:
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, count, axis=axis), records)


@jax.jit
def _snapshot(train_state: TrainState, log: _Log) -> tuple[TrainState, Record]:
    """Returns a copy that no piece overwrites, and the latest record."""
    record = jax.tree.map(lambda x: x[log.length - 1], log.records)
    return jax.tree.map(jnp.copy, train_state), record

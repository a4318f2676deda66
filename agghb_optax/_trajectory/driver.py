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
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced, warn
from agghb_optax._compile import compiled
from agghb_optax._ctrl_c import CtrlC
from agghb_optax._trajectory import batches, layout, loop
from agghb_optax._trajectory.layout import Tree
from agghb_optax._trajectory.loop import Carry, Log, Piece
from agghb_optax._trajectory.result import Snapshot, Trajectory
from agghb_optax._trajectory.step import Inputs, Plan, ProgressFn, Record, TrainState
from agghb_optax._trajectory.tracing import StepFunctions

CallbackFn: TypeAlias = Callable[[Snapshot], object]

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


@dataclasses.dataclass
class _Group:
    """A single run, or a group of a sweep's runs, on its way."""

    given: TrainState
    inputs: Inputs
    carry: Carry
    log: Log
    is_running: bool = True


class Driver:
    """Takes one call from its start to its result."""

    def __init__(
        self,
        plan: Plan,
        functions: StepFunctions,
        home: layout.Home,
        given: TrainState,
        inputs: Inputs,
        stream: batches.Stream | None,
    ) -> None:
        self._plan = plan
        self._home = home
        self._functions = home.share(functions, "an array that a function closes over")
        self._stream = stream
        self._start_step = int(inputs.start_step)
        self._ctrl_c = CtrlC()
        self._programs: dict[Hashable, Callable[..., Any]] = {}

        self._step = self._recorded_step = self._queued_steps = 0
        self._last_step = plan.num_steps  # An iterator may end sooner.
        self._result: Trajectory | None = None
        self._groups = [self._start(*x) for x in self._place(given, inputs)]
        self._max_steps = self._longest_piece(self._groups[0])

    def run(
        self, progress: ProgressFn | None, callback: CallbackFn | None
    ) -> Trajectory:
        try:
            self._ctrl_c.install()
            self._take_all(progress, callback)
            return self._finish(self._plan.num_steps)
        except BaseException as error:
            # If a program itself has failed, no steps are left to hand over.
            with contextlib.suppress(Exception):
                self._hand_over_steps(error)
            raise
        finally:
            self._ctrl_c.uninstall()

    def _take_all(
        self, progress: ProgressFn | None, callback: CallbackFn | None
    ) -> None:
        has_callback = callback is not None
        long = _long_piece(self._plan.record_every, self._max_steps, has_callback)
        reported = 0
        self._after_record(callback)
        for piece in self._pieces(long):
            self._take(piece)
            reported = self._report(progress, reported)
            if piece.makes_record:
                self._after_record(callback)
        self._report(progress, reported)
        if self._stream is not None and self._stream.error is not None:
            raise self._stream.error

    def _pieces(self, long: Piece) -> Iterator[Piece]:
        """Yields the next piece, for as long as the run goes on."""
        every = self._plan.record_every
        while self._step < self._last_step and any(x.is_running for x in self._groups):
            since_record = self._step % every
            if long.makes_record:
                is_in_place = since_record == 0
            else:
                is_in_place = since_record + long.num_steps <= every
            if is_in_place and self._read_ahead_for(long):
                yield long
            elif self._read_ahead_for(_SINGLE_STEP):
                yield _SINGLE_STEP
            is_due = self._step % every == 0 or self._step == self._last_step
            if is_due and self._recorded_step < self._step:
                yield _RECORD

    def _read_ahead_for(self, piece: Piece) -> bool:
        """Reads an iterator as far as the piece needs. Says if the piece fits."""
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
        donates: bool = True,
        key: Hashable = None,
    ) -> Tree:
        """Calls a function of loop.py, compiled. It may donate the first argument."""
        if (name, key) not in self._programs:
            program = compiled(name, function, args, donates_first=donates)
            self._programs[name, key] = program
        return layout.wait_on_cpus(self._programs[name, key](*args))

    def _place(self, given: TrainState, inputs: Inputs) -> Iterator[tuple[Any, Any]]:
        """Yields each group's arrays, on their devices. A single run is one group."""
        both = self._home.share(given), self._home.share(inputs)
        if self._plan.groups is None:
            yield both
            return
        for numbers in self._plan.groups.numbers:
            given, inputs = layout.select_runs(numbers, both)
            yield self._home.spread(given), self._home.spread(inputs)

    def _start(self, given: TrainState, inputs: Inputs) -> _Group:
        start = _start_sharded if self._home.is_left_to_the_compiler else loop.start
        first_inputs = batches.take_rows(inputs, inputs.steps_taken, count=1)
        args = (self._functions, given, first_inputs)
        carry, record = self._call("agghb_start", start, *args, donates=False)
        if carry.stop is not None and _read(_all, carry.stop.can_converge) is False:
            raise ValueError(
                "tolerance cannot tell when this optimizer has converged. It may move "
                "the parameters with no gradient, as a weight decay does: add that "
                "penalty to the loss. Or a wrapper such as optax.MultiSteps hides a "
                "prox. To stop by a rule of your own, use a callback"
            )
        log = loop.new_log(record, self._plan.num_records)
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
        advance = functools.partial(loop.advance, piece)
        groups = [group for group in self._groups if group.is_running]
        with self._ctrl_c:  # A program deletes a carry before the next is stored.
            all_inputs = self._with_next_batches(groups, piece.num_steps)
            if self._queued_steps >= _MAX_QUEUED * self._max_steps:
                self._wait_for_device()
            for group, inputs in zip(groups, all_inputs, strict=True):
                # An iterator may shard one batch unlike another.
                key = (piece, *(x.sharding for x in jax.tree.leaves(inputs.batches)))
                args = (group.carry, self._functions, inputs)
                group.carry, records = self._call("agghb_loop", advance, *args, key=key)
                if piece.makes_record:
                    group.log = loop.append(group.log, records)
            self._queued_steps += piece.num_steps
            self._step += piece.num_steps
            if piece.makes_record:
                self._recorded_step = self._step

    def _with_next_batches(self, groups: list[_Group], count: int) -> list[Inputs]:
        """Returns each group's inputs, with the batches that the next steps load.

        The carry holds the current batch, so three steps from step 7 get the batches 8,
        9 and 10. If the run ends at step 10, there is no batch 10. The rows then move
        back to 7, 8 and 9 to keep their shape, and the last step loads 9 again.
        """
        all_inputs = [group.inputs for group in groups]
        if count == 0 or all_inputs[0].batches is None:
            return [x._replace(batches=None) for x in all_inputs]
        first = min(self._step + 1, self._last_step - count)
        steps_taken = jax.device_put(np.int32(first))
        if self._stream is None:
            return [batches.take_rows(x, steps_taken, count) for x in all_inputs]
        rows = self._home.share(self._stream.rows(first, count), "a batch")
        return [x._replace(batches=rows, steps_taken=steps_taken) for x in all_inputs]

    def _wait_for_device(self) -> None:
        jax.block_until_ready([group.carry.steps_taken for group in self._groups])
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
        train_state, record = _snapshot(group.carry.point.train_state, group.log)
        step = self._start_step + self._step
        snapshot = Snapshot(step, train_state.params, train_state.state, *record)
        answer = jax.device_get(callback(snapshot))
        if answer and np.asarray(answer).dtype != bool:
            warn(f"callback returned {answer!r}, which ends the run like True")
        if answer:
            group.is_running = False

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
        plan = self._plan._replace(num_steps=num_steps)
        with self._ctrl_c:
            results = [self._finish_group(plan, group) for group in self._groups]
            self._result = (
                results[0] if plan.groups is None else _join(plan.groups, results)
            )
        return self._result

    def _finish_group(self, plan: Plan, group: _Group) -> Trajectory:
        carry, log, last = group.carry, group.log, None
        if self._functions.retreat is not None:
            others = (self._functions, group.given, group.inputs)
            carry, last = self._call("agghb_retreat", loop.retreat, carry, *others)
        finish = functools.partial(loop.finish, plan)
        keeps_its_size = plan.num_records == self._plan.num_records
        args = (log, carry, last, group.inputs)
        finished = self._call("agghb_finish", finish, *args, donates=keeps_its_size)
        return loop.trajectory(carry, *finished)

    def _hand_over_steps(self, error: BaseException) -> None:
        """Gives the error the result of the steps that were taken."""
        is_the_iterators = self._stream is not None and error is self._stream.error
        if self._home.has_several_processes and not is_the_iterators:
            return  # The others may have no error, and would not join in.
        counts = [x.carry.steps_taken for x in self._groups if x.is_running]
        if any(count != self._step for count in jax.device_get(counts)):
            return  # A second Ctrl-C has cut a piece short.
        attributes = vars(error)  # This also works if its class is a frozen dataclass.
        attributes["trajectory"] = self._result or self._finish(self._step)
        attributes.setdefault("__notes__", []).append(
            "The result of the steps before this error is its attribute `trajectory`"
        )


def _join(groups: layout.Groups, results: list[Trajectory]) -> Trajectory:
    """Joins the results of a sweep's groups along the run axis."""

    def join(*parts: jax.Array) -> jax.Array:
        joined = parts[0] if len(parts) == 1 else _concatenate(parts)
        return layout.wait_on_cpus(groups.drop_repeats(joined))

    joined = jax.tree.map(join, *(x._asdict() | {"steps": None} for x in results))
    return Trajectory(**joined)._replace(steps=results[0].steps)


def _start_sharded(
    functions: StepFunctions, given: TrainState, inputs: Inputs
) -> tuple[Carry, Record]:
    """Like `loop.start`, but the carry is sharded as the compiler wants it for a step.

    Otherwise a new state would be replicated, the first piece would shard it, and the
    second would need another program. The loop here takes no step. The compiler reads
    it to choose the shardings, and then deletes it.
    """

    def step(carry: Carry) -> Carry:
        return loop.advance(_SINGLE_STEP, carry, functions, inputs)[0]

    carry, record = loop.start(functions, given, inputs)
    return jax.lax.while_loop(lambda carry: carry.steps_taken < 0, step, carry), record


# Small programs. Without jit, each would be several, or transfer a number.

_any = jax.jit(jnp.any)
_all = jax.jit(jnp.all)
_concatenate = jax.jit(jnp.concatenate)


def _read(reduce: Callable[[jax.Array], jax.Array], flags: jax.Array) -> bool | None:
    """Returns ``reduce(flags)`` on the host, or None if the flags are traced.

    Only under ``jax.disable_jit`` can a traced value get this far.
    """
    return None if is_traced(flags) else bool(jax.device_get(reduce(flags)))


@jax.jit
def _snapshot(train_state: TrainState, log: Log) -> tuple[TrainState, Record]:
    """Returns a copy that no piece overwrites, and the latest record."""
    record = jax.tree.map(lambda x: x[log.length - 1], log.records)
    return jax.tree.map(jnp.copy, train_state), record

"""The loop of a run, as pure functions::

    carry, first_record = start(...)
    log = new_log(first_record, ...)
    for piece in pieces:
        carry, records = advance(piece, carry, ...)
        log = append(log, records)
    result = finish(log, carry, ...)

In a plain call, driver.py is that ``for``. Under ``jit``, ``vmap`` or ``grad`` there is
no Python to return to, so `scan_whole_call` takes its place.

A step updates the parameters, and then evaluates the loss at the new ones. So a record
needs no gradient of its own, and a piece ends on the very state that it has recorded.
In a sweep, each array has a first axis over the runs of a group, unless they share it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._trajectory import batches, layout
from agghb_optax._trajectory.layout import Tree
from agghb_optax._trajectory.result import Trajectory, has_diverged, shows_divergence
from agghb_optax._trajectory.step import (
    Inputs,
    Plan,
    Point,
    ProgressFn,
    Record,
    TrainState,
)
from agghb_optax._trajectory.tracing import StepFunctions

_MAX_REPORTS = 100  # The most calls of ``progress``.
_MANY_STEPS = 10  # One more forward pass adds about 3% to this many steps.

_Count = TypeVar("_Count", int, jax.Array)


class Piece(NamedTuple):
    """Some steps and then perhaps a record, all done ``repeats`` times."""

    steps_per_repeat: int
    makes_record: bool
    repeats: int = 1

    @property
    def num_steps(self) -> int:
        return self.steps_per_repeat * self.repeats


class Stop(NamedTuple):
    """How a run with a tolerance stands. It no longer changes once the run has stopped.

    Attributes:
        can_converge: Whether ``grad_norm`` covers all that the optimizer minimises.
        steps_taken, record: The latest record, and the steps before it.
    """

    is_running: jax.Array
    can_converge: jax.Array
    first_loss: jax.Array
    steps_taken: jax.Array
    record: Record


class Carry(NamedTuple):
    """A run after so many steps, with the loss evaluated there on this ``batch``."""

    point: Point
    batch: chex.ArrayTree
    steps_taken: jax.Array
    stop: Stop | None

    def at_point(self, inputs: Inputs) -> Inputs:
        """Returns the inputs with which the point was evaluated."""
        return inputs._replace(batches=self.batch, steps_taken=self.steps_taken)


def start(
    functions: StepFunctions, given: TrainState, inputs: Inputs
) -> tuple[Carry, Record]:
    """Returns the carry before the first step, and its record."""
    zero = jnp.int32(0)
    inputs = batches.at_step(inputs, zero)
    point = functions.evaluate(functions.init(given, inputs), inputs)
    record = functions.record(point, inputs)
    carry = Carry(point, inputs.batches, zero, stop=None)
    if functions.can_converge is not None:
        is_running = _for_each_run(jnp.array(True), record)
        can_converge = is_running & functions.can_converge(point, inputs)
        stop = Stop(is_running, can_converge, record.loss, zero, record)
        carry = carry._replace(stop=_judge(stop, record, carry, inputs))
    # Each piece overwrites the carry, so that must not hold the caller's arrays.
    return jax.tree.map(jnp.copy, carry), record


def advance(
    piece: Piece,
    carry: Carry,
    functions: StepFunctions,
    inputs: Inputs,
    on_step: Callable[[jax.Array], None] = lambda steps_taken: None,
) -> tuple[Carry, Record | None]:
    """Takes a piece. Returns its records too, if it makes any, along a first axis."""

    def take_step(carry: Carry) -> tuple[Carry, None]:
        on_step(carry.steps_taken)
        steps_taken = carry.steps_taken + 1
        following = batches.at_step(inputs, steps_taken)
        update = functools.partial(
            functions.update, carry.point, carry.at_point(inputs)
        )
        point = _move(carry, update, functions, following)
        return Carry(point, following.batches, steps_taken, carry.stop), None

    def take_interval(carry: Carry) -> tuple[Carry, Record | None]:
        if piece.steps_per_repeat > 0:
            carry, _ = repeat(take_step, piece.steps_per_repeat, carry)
        if piece.steps_per_repeat >= _MANY_STEPS and functions.may_repeat_loss:
            # With one more forward pass here, the steps need no value and no aux.
            # Nothing reads those of the scan, so the compiler drops them.
            again = functions.evaluate(carry.point.train_state, carry.at_point(inputs))
            point = carry.point._replace(value=again.value, aux=again.aux)
            carry = carry._replace(point=point)
        if not piece.makes_record:
            return carry, None
        return _record(carry, functions, inputs)

    def repeat(body: Callable[..., Any], count: int, carry: Carry) -> tuple[Carry, Any]:
        if count == 1:
            carry, record = body(carry)
            return carry, jax.tree.map(lambda x: x[None], record)
        carry, records = jax.lax.scan(lambda carry, _: body(carry), carry, length=count)
        # As the batch is read again here, the compiler drops it from the scan's carry.
        batch = batches.at_step(inputs, carry.steps_taken).batches
        return carry._replace(batch=batch), records

    return repeat(take_interval, piece.repeats, carry)


def _move(
    carry: Carry,
    next_state: Callable[[], TrainState],
    functions: StepFunctions,
    inputs: Inputs,
) -> Point:
    """Returns the point at the next train state. A run that has stopped stays."""

    def compute() -> Point:
        new = _where_running(carry.stop, next_state(), carry.point.train_state)
        return functions.evaluate(new, inputs)

    return _if_any_is_running(carry.stop, compute, carry.point)


def _record(
    carry: Carry, functions: StepFunctions, inputs: Inputs
) -> tuple[Carry, Record]:
    record = functools.partial(functions.record, carry.point, carry.at_point(inputs))
    old = carry.stop
    if old is None:
        return carry, record()

    def compute() -> Stop:
        return _where_running(old, _judge(old, record(), carry, inputs), old)

    stop = _if_any_is_running(old, compute, old)
    return carry._replace(stop=stop), stop.record


def retreat(
    carry: Carry, functions: StepFunctions, given: TrainState, inputs: Inputs
) -> tuple[Carry, Record]:
    """Leaves a bad last trial of `auto_agghb`, as _transform/trials.py explains.

    The record takes the place of the last. A point that met the tolerance is never bad.
    """
    assert functions.retreat is not None
    inputs = carry.at_point(inputs)
    better = functools.partial(functions.retreat, carry.point, inputs, given)
    carry = carry._replace(point=_move(carry, better, functions, inputs))
    return _record(carry, functions, inputs)


# Stopping at a tolerance. A run without one has no conditional, as a GPU would wait.


def _judge(stop: Stop, record: Record, carry: Carry, inputs: Inputs) -> Stop:
    """Stops a run at this record if it has converged or diverged."""
    assert inputs.tolerance is not None  # Only a run with one has a Stop.
    tolerance = cast(inputs.tolerance, working_dtype(record.grad_norm))
    is_small = jnp.isfinite(record.loss) & (record.grad_norm <= tolerance)
    state = carry.point.train_state.opt_state
    diverges = shows_divergence(stop.first_loss, record.loss, record.grad_norm, state)
    return stop._replace(
        is_running=~((is_small & stop.can_converge) | diverges),
        steps_taken=_for_each_run(carry.steps_taken, record),
        record=record,
    )


def _for_each_run(value: jax.Array, record: Record) -> jax.Array:
    """Inside ``shard_map``, this also copies over which devices the loss varies."""
    return jnp.zeros_like(record.loss, value.dtype) + value


def _if_any_is_running(
    stop: Stop | None, compute: Callable[[], Tree], old: Tree
) -> Tree:
    if stop is None:
        return compute()
    return jax.lax.cond(stop.is_running.any(), compute, lambda: old)


def _where_running(stop: Stop | None, new: Tree, old: Tree) -> Tree:
    """Keeps the old arrays of each run that has stopped while its group goes on."""
    if stop is None or stop.is_running.ndim == 0:
        return new
    return jax.tree.map(functools.partial(_where_rows, stop.is_running), new, old)


def _where_rows(is_chosen: jax.Array, rows: jax.Array, others: jax.Array) -> jax.Array:
    return jnp.where(jnp.expand_dims(is_chosen, range(1, rows.ndim)), rows, others)


# The records, and the result


class Log(NamedTuple):
    """Room for all records, and how many it has. In a sweep, they are on axis 1."""

    records: Record
    length: jax.Array


@functools.partial(jax.jit, static_argnames="capacity")
def new_log(first: Record, capacity: int) -> Log:
    def room(x: jax.Array) -> jax.Array:
        # Unlike zeros, copies of the first record have its mesh and its sharding.
        copies = jnp.broadcast_to(x, (capacity, *x.shape))
        return jnp.moveaxis(copies, 0, first.loss.ndim)

    return Log(jax.tree.map(room, first), length=jnp.int32(1))


@functools.partial(jax.jit, donate_argnames="log")
def append(log: Log, records: Record) -> Log:
    axis = log.records.loss.ndim - 1

    def write(logged: jax.Array, new: jax.Array) -> jax.Array:
        new = jnp.moveaxis(new, 0, axis)
        return jax.lax.dynamic_update_slice_in_dim(
            logged, new, log.length, axis, allow_negative_indices=False
        )

    written = jax.tree.map(write, log.records, records)
    return Log(written, log.length + len(records.loss))


def finish(
    plan: Plan, log: Log, carry: Carry, last: Record | None, inputs: Inputs
) -> tuple[Log, jax.Array, jax.Array]:
    """Returns the whole log, its steps, and whether each run has diverged.

    The latest record fills the rest of the log, unless ``last`` takes its place.
    """
    rows = jnp.arange(plan.num_records, dtype=jnp.int32)

    def fill(logged: jax.Array, last: jax.Array) -> jax.Array:
        return _where_rows(rows < log.length - 1, logged[: len(rows)], last[None])

    def finish_one(
        records: Record, last: Record | None, end: TrainState
    ) -> tuple[Record, jax.Array]:
        last = last or jax.tree.map(lambda x: x[log.length - 1], records)
        loss, grad_norm, _ = filled = jax.tree.map(fill, records, last)
        return filled, has_diverged(loss, grad_norm, *end, inputs.has_minibatches)

    steps = jnp.append(rows[:-1] * plan.record_every, np.int32(plan.num_steps))
    if plan.groups is None:
        last_step = carry.steps_taken if carry.stop is None else carry.stop.steps_taken
        steps = jnp.minimum(steps, last_step)
    else:  # These runs share their steps.
        finish_one = jax.vmap(finish_one)
    records, diverged = finish_one(log.records, last, carry.point.train_state)
    return Log(records, log.length), steps + inputs.start_step, diverged


def trajectory(
    carry: Carry, log: Log, steps: jax.Array, diverged: jax.Array
) -> Trajectory:
    end = carry.point.train_state
    loss, grad_norm, extra = log.records
    return Trajectory(end.params, end.state, steps, loss, grad_norm, diverged, extra)


def is_report_due(total: int, done_before: _Count, done: _Count) -> bool | jax.Array:
    """Whether a call of ``progress`` falls between these two counts of steps.

    The calls are spaced from the end, so that the last step always has one.
    """
    interval = max(1, math.ceil(total / _MAX_REPORTS))
    return (done_before - total) // interval < (done - total) // interval


# Under jit, vmap or grad


def scan_whole_call(
    plan: Plan,
    functions: StepFunctions,
    given: TrainState,
    inputs: Inputs,
    progress: ProgressFn | None,
) -> Trajectory:
    """Does a whole run or sweep in one program."""
    groups, home = plan.groups, layout.home_of_sweep(plan.groups)
    arguments = [home.share(x) for x in (functions, given, inputs)]
    if groups is not None:  # Each run's arrays get an axis over the groups.
        arguments = layout.select_runs(groups.numbers, arguments)
        arguments = [home.spread(x, run_axis=1) for x in arguments]
    # JAX caches the structure of a jit's arguments, which would keep the traces alive.
    arrays, structure = jax.tree.flatten(arguments)

    @jax.jit  # Profiles and error messages show the program by this name.
    def agghb_loop(arrays: list[jax.Array]) -> Trajectory:
        def scan_group(group: jax.Array) -> Trajectory:
            arguments = jax.tree.unflatten(structure, arrays)
            functions, given, inputs = layout.map_per_run(lambda x: x[group], arguments)
            on_step = functools.partial(_report, plan, progress, group)
            return _scan_run(plan, functions, given, inputs, on_step)

        if groups is None:
            return scan_group(jnp.int32(0))
        results = jax.lax.map(scan_group, np.arange(len(groups.numbers), dtype="int32"))
        joined = jax.tree.map(
            lambda x: groups.drop_repeats(jax.lax.collapse(x, 0, 2)),
            results._replace(steps=None),
        )
        return joined._replace(steps=results.steps[0])

    return agghb_loop(arrays)


def _scan_run(
    plan: Plan,
    functions: StepFunctions,
    given: TrainState,
    inputs: Inputs,
    on_step: Callable[[jax.Array], None],
) -> Trajectory:
    """Takes the whole intervals between records, and then a shorter one."""
    inputs = batches.take_rows(inputs, np.int32(0), count=max(1, plan.num_steps))
    carry, first_record = start(functions, given, inputs)
    log = new_log(first_record, plan.num_records)
    repeats, rest = divmod(plan.num_steps, plan.record_every)
    for piece in (Piece(plan.record_every, True, repeats), Piece(rest, True)):
        if piece.num_steps > 0:
            carry, records = advance(piece, carry, functions, inputs, on_step)
            log = append(log, records)
    last = None
    if functions.retreat is not None:
        carry, last = retreat(carry, functions, given, inputs)
    return trajectory(carry, *finish(plan, log, carry, last, inputs))


def _report(
    plan: Plan, progress: ProgressFn | None, group: jax.Array, steps_taken: jax.Array
) -> None:
    """Reports the coming step of this group by a callback to the host, if it is due."""
    if progress is None:
        return
    num_groups = 1 if plan.groups is None else len(plan.groups.numbers)

    def report(group: jax.Array, done: jax.Array) -> None:
        progress(int(group) * plan.num_steps + int(done), num_groups * plan.num_steps)

    jax.lax.cond(
        is_report_due(plan.num_steps, steps_taken, steps_taken + 1),
        lambda: jax.debug.callback(report, group, steps_taken + 1),
        lambda: None,
    )

"""The loop of a run, as pure functions::

    carry, first_record = start(...)
    for piece in pieces:
        carry, records = advance(piece, carry, ...)
    result = finish(all records, end(carry, ...), ...)

In a plain call, driver.py is that ``for``. Under ``jit``, ``vmap`` or ``grad`` there is
no Python to return to, so `scan_whole_call` takes its place.

A step updates the parameters, and then evaluates the loss at the new ones. So a record
needs no gradient of its own, and a piece ends on the very state that it has recorded.
In a sweep, each array has a first axis over the runs of a group, unless they share it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._trajectory import batches, devices
from agghb_optax._trajectory.plan import Inputs, Plan, ProgressFn, TrainState, Tree
from agghb_optax._trajectory.result import Trajectory, has_diverged, shows_divergence
from agghb_optax._trajectory.step import Evaluation, Record
from agghb_optax._trajectory.tracing import StepFunctions
from agghb_optax._types import Scalar

_MAX_REPORTS = 100  # The most calls of ``progress``.
_MANY_STEPS = 10  # One more forward pass adds about 3% to this many steps.

_Count = TypeVar("_Count", int, jax.Array)


class Piece(NamedTuple):
    """Some steps and then perhaps a record, all done ``repeats`` times."""

    steps: int
    makes_record: bool
    repeats: int = 1

    @property
    def num_steps(self) -> int:
        return self.steps * self.repeats


class Stop(NamedTuple):
    """How a run with a tolerance stands. It no longer changes once the run has stopped.

    Attributes:
        can_converge: Whether ``grad_norm`` covers all that the optimizer minimises.
        step, record: The latest record and its step.
    """

    is_running: jax.Array
    can_converge: jax.Array
    first_loss: jax.Array
    step: jax.Array
    record: Record


class Carry(NamedTuple):
    """A run after ``step`` steps, with the loss evaluated there on this ``batch``."""

    train_state: TrainState
    evaluation: Evaluation
    batch: chex.ArrayTree
    step: jax.Array
    stop: Stop | None


def start(
    plan: Plan, functions: StepFunctions, given: TrainState, inputs: Inputs
) -> tuple[Carry, Record]:
    """Returns the carry before the first step, and a log with its record."""
    step = jnp.int32(0)
    inputs = batches.at_row(plan, inputs, step)
    train_state = functions.init(given, inputs)
    evaluation = functions.evaluate(train_state, inputs, step)
    record = functions.record(train_state, evaluation, inputs)
    carry = Carry(train_state, evaluation, inputs.batches, step, stop=None)
    if functions.can_converge is not None:
        is_running = _for_each_run(jnp.array(True), record)
        can_converge = is_running & functions.can_converge(
            train_state, evaluation, inputs
        )
        stop = Stop(is_running, can_converge, record.loss, step, record)
        carry = carry._replace(stop=_judge(stop, record, carry, inputs))
    # Each piece overwrites the carry, so that must not hold the caller's arrays.
    return jax.tree.map(jnp.copy, carry), jax.tree.map(lambda x: x[None], record)


def advance(
    plan: Plan,
    piece: Piece,
    carry: Carry,
    functions: StepFunctions,
    inputs: Inputs,
    first_row: jax.Array,
    on_step: Callable[[jax.Array], None] | None = None,
) -> tuple[Carry, Record | None]:
    """Takes a piece. Returns its records too, if it makes any, along a first axis.

    Its new batches are those of ``inputs`` from ``first_row`` on. No step follows the
    last record, so that one has the last row again. driver.py has an example.
    """
    first_step, first_batch = carry.step, carry.batch

    def loaded_at(step: jax.Array) -> Inputs:
        """Returns the inputs with this step's batch. The first step has no row."""
        if piece.steps == 0:
            return inputs._replace(batches=first_batch)
        return batches.at_row(plan, inputs, first_row + (step - first_step - 1))

    def take_step(carry: Carry) -> tuple[Carry, None]:
        if on_step is not None:
            on_step(carry.step)
        # Only a line search reads this batch. Otherwise the compiler drops it.
        choose = functools.partial(jnp.where, carry.step == first_step)
        batch = jax.tree.map(choose, first_batch, loaded_at(carry.step).batches)
        current, following = inputs._replace(batches=batch), loaded_at(carry.step + 1)

        def compute() -> tuple[TrainState, Evaluation]:
            new = functions.update(
                carry.train_state, carry.evaluation, current, carry.step
            )
            if plan.is_sweep:
                new = _where_running(carry.stop, new, carry.train_state)
            return new, functions.evaluate(new, following, carry.step + 1)

        old = (carry.train_state, carry.evaluation)
        new = _if_any_is_running(carry.stop, compute, old)
        return Carry(*new, None, carry.step + 1, carry.stop), None

    def take_interval(carry: Carry) -> tuple[Carry, Record | None]:
        if piece.steps > 0:
            carry, _ = _repeat(take_step, piece.steps, carry)
        current = loaded_at(carry.step)
        if piece.steps >= _MANY_STEPS and functions.may_repeat_loss:
            # With one more forward pass here, the steps need no value and no aux.
            # Nothing reads those of the scan, so the compiler drops them.
            again = functions.evaluate(carry.train_state, current, carry.step)
            evaluation = carry.evaluation._replace(value=again.value, aux=again.aux)
            carry = carry._replace(evaluation=evaluation)
        return (
            _record(carry, functions, current) if piece.makes_record else (carry, None)
        )

    carry, records = _repeat(take_interval, piece.repeats, carry._replace(batch=None))
    return carry._replace(batch=loaded_at(carry.step).batches), records


def _repeat(
    body: Callable[[Carry], tuple[Carry, Record | None]], count: int, carry: Carry
) -> tuple[Carry, Record | None]:
    if count > 1:
        return jax.lax.scan(lambda carry, _: body(carry), carry, length=count)
    carry, record = body(carry)
    return carry, jax.tree.map(lambda x: x[None], record)


def _record(
    carry: Carry, functions: StepFunctions, inputs: Inputs
) -> tuple[Carry, Record]:
    record = functools.partial(
        functions.record, carry.train_state, carry.evaluation, inputs
    )
    old = carry.stop
    if old is None:
        return carry, record()

    def compute() -> Stop:
        return _where_running(old, _judge(old, record(), carry, inputs), old)

    stop = _if_any_is_running(old, compute, old)
    return carry._replace(stop=stop), stop.record


# Stopping at a tolerance. A run without one has no conditional, as a GPU would wait.


def _judge(stop: Stop, record: Record, carry: Carry, inputs: Inputs) -> Stop:
    """Stops a run at this record if it has converged or diverged."""
    assert inputs.tolerance is not None  # Only a run with one has a Stop.
    tolerance = cast(inputs.tolerance, working_dtype(record.grad_norm))
    is_small = jnp.isfinite(record.loss) & (record.grad_norm <= tolerance)
    diverges = shows_divergence(
        stop.first_loss, record.loss, record.grad_norm, carry.train_state.opt_state
    )
    return stop._replace(
        is_running=~((is_small & stop.can_converge) | diverges),
        step=_for_each_run(carry.step, record),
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
    """Keeps the old arrays of each run that has stopped."""
    if stop is None:
        return new

    def choose(new: jax.Array, old: jax.Array) -> jax.Array:
        other_axes = range(stop.is_running.ndim, new.ndim)
        return jnp.where(jnp.expand_dims(stop.is_running, other_axes), new, old)

    return jax.tree.map(choose, new, old)


# The end


class End(NamedTuple):
    """Where a run has ended.

    Attributes:
        stop_step: The step at which it may have stopped early, or None.
        last_record: One that takes the place of the log's last, or None.
    """

    train_state: TrainState
    stop_step: jax.Array | None
    last_record: Record | None


def end(
    carry: Carry, functions: StepFunctions, given: TrainState, inputs: Inputs
) -> End:
    """Returns the carry's train state, unless that is a bad trial of `auto_agghb`.

    _transform/trials.py explains that. A point that met the tolerance is never bad.
    """
    train_state, evaluation, _, step, stop = carry
    stop_step = None if stop is None else stop.step
    if functions.retreat is None:
        return End(train_state, stop_step, last_record=None)
    better = functions.retreat(given, train_state, evaluation, inputs, step)
    record = functions.record(better, functions.evaluate(better, inputs, step), inputs)
    if stop is not None:
        better, record = _where_running(
            stop, (better, record), (train_state, stop.record)
        )
    return End(better, stop_step, record)


def finish(
    plan: Plan, log: Record, end: End, start_step: Scalar, has_minibatches: bool
) -> tuple[Record, jax.Array, jax.Array]:
    """Returns the whole log, its steps, and whether each run has diverged."""
    regular_steps = (
        jnp.arange(plan.num_records - 1, dtype=jnp.int32) * plan.record_every
    )
    steps = jnp.append(regular_steps, np.int32(plan.num_steps))

    def finish_one(log: Record, end: End) -> tuple[Record, jax.Array]:
        if end.stop_step is not None or end.last_record is not None:
            is_past = steps >= (steps[-1] if end.stop_step is None else end.stop_step)
            last = end.last_record or jax.tree.map(lambda x: x[is_past.argmax()], log)
            log = jax.tree.map(functools.partial(_fill, is_past), log, last)
        return log, has_diverged(
            log.loss, log.grad_norm, *end.train_state, has_minibatches
        )

    log, diverged = (jax.vmap(finish_one) if plan.is_sweep else finish_one)(log, end)
    if end.stop_step is not None and not plan.is_sweep:  # Those runs share their steps.
        steps = jnp.minimum(steps, end.stop_step)
    return log, steps + start_step, diverged


def _fill(is_replaced: jax.Array, values: jax.Array, last: jax.Array) -> jax.Array:
    is_replaced = jnp.expand_dims(is_replaced, range(1, values.ndim))
    return jnp.where(is_replaced, last[None], values)


def trajectory(
    end: End, log: Record, steps: jax.Array, diverged: jax.Array
) -> Trajectory:
    params, state = end.train_state.params, end.train_state.state
    return Trajectory(
        params, state, steps, log.loss, log.grad_norm, diverged, log.extra
    )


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
    if plan.groups is not None:  # Each run's arrays get an axis over the groups.
        given, inputs = devices.select_runs(plan, plan.groups, given, inputs)
    home = devices.Home(None) if plan.mesh is None else devices.Home.of_sweep(plan.mesh)
    spread = functools.partial(home.spread, run_axis=1)
    given, inputs = devices.map_arrays(plan, given, inputs, spread, home.share)
    # JAX caches the structure of a jit's arguments, which would keep the traces alive.
    arrays, structure = jax.tree.flatten(home.share(functions))

    # Profiles and error messages show the program by this name.
    @jax.jit
    def agghb_loop(
        arrays: list[jax.Array], given: TrainState, inputs: Inputs
    ) -> Trajectory:
        def scan_group(group: jax.Array) -> tuple[Record, End]:
            def pick(tree: object) -> object:
                return jax.tree.map(lambda x: x[group], tree)

            on_step = None
            if progress is not None:
                on_step = functools.partial(_report, plan, progress, group)
            own = devices.map_arrays(plan, given, inputs, pick)
            return _scan_run(plan, jax.tree.unflatten(structure, arrays), *own, on_step)

        if plan.num_groups == 1:
            results = scan_group(jnp.int32(0))
        else:
            by_group = jax.lax.map(
                scan_group, np.arange(plan.num_groups, dtype="int32")
            )
            results = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), by_group)
        log, ended = plan.drop_repeats(results)
        finished = finish(plan, log, ended, inputs.start_step, inputs.has_minibatches)
        return trajectory(ended, *finished)

    return agghb_loop(arrays, given, inputs)


def _scan_run(
    plan: Plan,
    functions: StepFunctions,
    given: TrainState,
    inputs: Inputs,
    on_step: Callable[[jax.Array], None] | None,
) -> tuple[Record, End]:
    """Takes the whole intervals between records, and then a shorter one."""
    inputs = batches.take_rows(plan, inputs, 0, count=max(1, plan.num_steps))
    carry, first_record = start(plan, functions, given, inputs)
    parts: list[Record | None] = [first_record]
    repeats, rest = divmod(plan.num_steps, plan.record_every)
    for piece in (Piece(plan.record_every, True, repeats), Piece(rest, True)):
        if piece.num_steps > 0:
            row = carry.step + 1
            carry, records = advance(
                plan, piece, carry, functions, inputs, row, on_step
            )
            parts.append(records)

    def join(*arrays: jax.Array) -> jax.Array:
        return jnp.moveaxis(jnp.concatenate(arrays), 0, plan.record_axis)

    return jax.tree.map(join, *parts), end(carry, functions, given, inputs)


def _report(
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

"""The three programs of a run or a batch: start, a piece of ``lax.scan``, finish."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast, dtype_of, working_dtype
from agghb_optax._trajectory.divergence import has_blown_up, has_diverged, is_broken
from agghb_optax._trajectory.pieces import Piece
from agghb_optax._trajectory.plan import BATCH, Inputs, Origin, Plan, Point
from agghb_optax._trajectory.step import (
    Record,
    evaluate,
    first_point,
    move,
    observe,
)


class Stop(NamedTuple):
    """What a run with a tolerance keeps track of.

    Attributes:
        index: The record at which it stopped, or -1 while it goes on.
        first_loss: Its first finite loss, if ``has_loss``.
    """

    index: jax.Array  # type: ignore[assignment]
    first_loss: jax.Array
    has_loss: jax.Array


class Carry(NamedTuple):
    """A run between two pieces. Its ``log`` has zeros for the records to come."""

    hyperparams: Any
    point: Point
    log: Record | None
    stop: Stop | None


_Runner = tuple[Point, Stop | None]  # What changes from step to step.


def start(plan: Plan, origin: Origin, common: Point | None, inputs: Inputs) -> Carry:
    """Copies the caller's arrays, so that the result can be donated."""
    return plan.each(functools.partial(_start, plan))(origin, common, inputs)


def advance(
    plan: Plan, piece: Piece, carry: Carry, first: jax.Array, inputs: Inputs
) -> Carry:
    """Takes a piece's steps, from step ``first`` on."""
    scan = plan.each(functools.partial(_scan, plan, piece))
    (point, stop), records = scan(carry, first, inputs)
    log = carry.log
    if piece.recorded:
        log = _write(
            plan, log, records, jax.lax.div(first, jnp.int32(plan.record_every))
        )
    return Carry(carry.hyperparams, point, log, stop)


def finish(plan: Plan, carry: Carry, inputs: Inputs) -> tuple[Record, jax.Array]:
    """Takes the last record. Returns them all, and whether each run has diverged."""

    def last_record(point: Point, inputs: Inputs) -> Record:
        there = evaluate(plan, plan.num_steps, inputs, point.params)
        return jax.tree.map(lambda x: x[None], observe(plan, inputs, point, there))

    def judge(carry: Carry) -> tuple[Record, jax.Array]:
        log: Any = carry.log
        if carry.stop is not None:
            log = jax.tree.map(functools.partial(_repeat_from, carry.stop.index), log)
        return log, has_diverged(log, carry.point, inputs.key is not None)

    record = plan.each(last_record)(carry.point, inputs)
    log = _write(plan, carry.log, record, plan.records - 1)
    return plan.each(judge)(carry._replace(log=log))


def _start(plan: Plan, origin: Origin, common: Point | None, inputs: Inputs) -> Carry:
    point = first_point(plan, origin, common)
    carry = jax.tree.map(jnp.copy, Carry(origin.hyperparams, point, None, None))
    like = jnp.zeros(())
    if plan.shapes is not None:
        point, record = _typed(plan, carry.point), plan.shapes.record
        carry, like = carry._replace(point=point, log=_blank(plan, record)), record.loss
    if inputs.tolerance is None:
        return carry
    full = functools.partial(jnp.full_like, like)
    stop = Stop(full(-1, jnp.int32), full(0, working_dtype(like)), full(False, bool))
    return carry._replace(stop=stop)


def _scan(
    plan: Plan, piece: Piece, carry: Carry, first: jax.Array, inputs: Inputs
) -> tuple[_Runner, Record | None]:
    step = functools.partial(_step, plan, carry.hyperparams, inputs)

    def block(runner: _Runner, k: jax.Array) -> tuple[_Runner, Record | None]:
        record = None
        if piece.recorded:
            runner, record = step(True, carry.log, runner, k)
        if piece.length > piece.recorded:
            later = k + jnp.arange(int(piece.recorded), piece.length, dtype=jnp.int32)
            runner, _ = jax.lax.scan(
                functools.partial(step, False, None), runner, later
            )
        return runner, record

    firsts = first + jnp.arange(0, piece.steps, piece.length, dtype=jnp.int32)
    return jax.lax.scan(block, (carry.point, carry.stop), firsts)


def _step(
    plan: Plan,
    hyperparams: Any,
    inputs: Inputs,
    recorded: bool,
    log: Record | None,
    runner: _Runner,
    k: jax.Array,
) -> tuple[_Runner, Record | None]:
    point, stop = runner

    def work(stop: Stop | None) -> tuple[_Runner, Record | None]:
        there = evaluate(plan, k, inputs, point.params)
        # Without a record, the compiler can drop the loss's value.
        record = observe(plan, inputs, point, there) if recorded else None
        onward = lambda: _typed(plan, move(plan, hyperparams, there, point))
        if stop is None:
            return (onward(), None), record
        if record is not None:
            stop = _watch(stop, k // plan.record_every, record, point, inputs)
        return (jax.lax.cond(stop.index < 0, onward, lambda: point), stop), record

    if stop is None:
        return work(None)
    # vmap can skip work only on a condition that the whole batch shares.
    busy = (jax.lax.pmin(stop.index, BATCH) if plan.is_sweep else stop.index) < 0
    skip = lambda _: (runner, jax.tree.map(lambda x: jnp.zeros_like(x[0]), log))
    return jax.lax.cond(busy, work, skip, stop)


def _watch(
    stop: Stop, index: jax.Array, record: Record, point: Point, inputs: Inputs
) -> Stop:
    loss = cast(record.loss, stop.first_loss.dtype)
    first_loss = jnp.where(stop.has_loss, stop.first_loss, loss)
    small = record.grad_norm <= cast(inputs.tolerance, record.grad_norm.dtype)
    finite = jnp.isfinite(loss) & jnp.isfinite(record.grad_norm)
    broken = is_broken(record, point, inputs.key is not None)
    ends = (stop.index < 0) & (small | broken | finite & has_blown_up(first_loss, loss))
    return Stop(jnp.where(ends, index, stop.index), first_loss, stop.has_loss | finite)


def _typed(plan: Plan, point: Point) -> Point:
    """A loop cannot change a dtype, as some optimizers do in their first step."""
    if plan.shapes is None:
        return point
    convert = lambda x, y: x if dtype_of(x) == y.dtype else cast(x, y.dtype)
    return jax.tree.map(convert, point, plan.shapes.point)


def _blank(plan: Plan, record: Any) -> Record:
    zeros = lambda x: jnp.broadcast_to(jnp.zeros_like(x), (plan.records, *x.shape))
    return jax.tree.map(zeros, record)


def _write(plan: Plan, log: Record | None, records: Any, index: Any) -> Record:
    """Outside vmap, which would make a scatter of it."""

    def write(old: jax.Array, new: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(
            old, new, index, int(plan.is_sweep), allow_negative_indices=False
        )

    blank = plan.each(lambda some: _blank(plan, jax.tree.map(lambda x: x[0], some)))
    return jax.tree.map(write, log or blank(records), records)


def _repeat_from(index: jax.Array, records: jax.Array) -> jax.Array:
    later = (jnp.arange(len(records), dtype=jnp.int32) > index) & (index >= 0)
    later = jnp.expand_dims(later, range(1, records.ndim))
    return jnp.where(later, records[index][None], records)

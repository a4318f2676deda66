"""The three programs of a run or a batch: start, a piece of ``lax.scan``, finish."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast, dtype_of
from agghb_optax._trajectory import stopping
from agghb_optax._trajectory.pieces import Piece
from agghb_optax._trajectory.plan import AXIS, BATCH, Inputs, Origin, Plan, Point
from agghb_optax._trajectory.step import Record, evaluate, first_point, move, observe
from agghb_optax._trajectory.stopping import Stop


class Carry(NamedTuple):
    """A run between two pieces. Its ``log`` has zeros for the records to come."""

    hyperparams: Any
    point: Point
    log: Record | None
    stop: Stop | None


def start(plan: Plan, origin: Origin, common: Point | None, inputs: Inputs) -> Carry:
    """Copies the caller's arrays, so that the result can be donated."""

    def one(origin: Origin, common: Point | None) -> Carry:
        own = origin.hyperparams, _typed(plan, first_point(plan, origin, common))
        record = plan.shapes and plan.shapes.record
        stop = None if inputs.tolerance is None else stopping.unstopped(record)
        hyperparams, point = jax.tree.map(jnp.copy, own)
        return Carry(hyperparams, point, _blank(plan, record), stop)

    return plan.each(one)(origin, common)


def advance(
    plan: Plan, piece: Piece, report: Any, carry: Carry, first: Any, inputs: Inputs
) -> Carry:
    """Takes a piece's steps, from step ``first`` on. ``report`` is traced, or None."""

    def scan(carry: Carry, first: jax.Array, inputs: Inputs) -> Any:
        blank = jax.tree.map(lambda log: jnp.zeros_like(log[0]), carry.log)
        step = functools.partial(_step, plan, report, carry.hyperparams, blank, inputs)

        def block(moving: Any, k: jax.Array) -> Any:
            moving, record = step(True, moving, k) if piece.recorded else (moving, None)
            if rest := piece.length - piece.recorded:
                silent = functools.partial(step, False)
                moving, _ = _scan(silent, moving, k + int(piece.recorded), 1, rest)
            return moving, record

        return _scan(
            block, (carry.point, carry.stop), first, piece.length, piece.blocks
        )

    (point, stop), records = plan.each(scan)(carry, first, inputs)
    index = jax.lax.div(first, jnp.int32(plan.record_every))
    log = _write(plan, carry.log, records, index) if piece.recorded else carry.log
    return Carry(carry.hyperparams, point, log, stop)


def finish(plan: Plan, carry: Carry, inputs: Inputs) -> tuple[Record, jax.Array]:
    """Takes the last record. Returns them all, and whether each run has diverged."""

    def last_record(point: Point, inputs: Inputs) -> Record:
        there = evaluate(plan, plan.num_steps, inputs, point.params)
        return jax.tree.map(lambda x: x[None], observe(plan, inputs, point, there))

    judge = lambda carry: stopping.judge(carry.log, carry.point, carry.stop, inputs)
    record = plan.each(last_record)(carry.point, inputs)
    log = _write(plan, carry.log, record, plan.records - 1)
    return plan.each(judge)(carry._replace(log=log))


def _scan(step: Any, moving: Any, first: Any, stride: int, count: int) -> Any:
    """Counts in the carry, as an array of the steps would grow with the run."""

    def counted(both: Any, _: None) -> Any:
        moving, record = step(*both)
        return (moving, both[1] + stride), record

    (moving, _), records = jax.lax.scan(counted, (moving, first), length=count)
    return moving, records


def _step(
    plan: Plan,
    report: Any,
    hyperparams: Any,
    blank: Record | None,
    inputs: Inputs,
    recorded: bool,
    moving: Any,
    k: Any,
) -> Any:
    """``blank`` stands for the record once every run has stopped."""
    point, stop = moving

    def work(stop: Stop | None) -> Any:
        there = evaluate(plan, k, inputs, point.params)
        # Without a record, the compiler can drop the loss's value.
        record = observe(plan, inputs, point, there) if recorded else None
        onward = lambda: _typed(plan, move(plan, hyperparams, there, point))
        if stop is None:
            return (onward(), None), record
        if record is not None:
            stop = stopping.watch(stop, k // plan.record_every, record, point, inputs)
        return (jax.lax.cond(stop.index < 0, onward, lambda: point), stop), record

    if report is not None:
        is_first = plan.mesh is None or jax.lax.axis_index(AXIS) == 0
        jax.lax.cond(
            plan.is_report_due(k, k + 1) & is_first, report, lambda _: None, k + 1
        )
    if stop is None:
        return work(None)
    # vmap can skip work only on a condition that the whole batch shares.
    busy = (jax.lax.pmin(stop.index, BATCH) if plan.is_sweep else stop.index) < 0
    skip = lambda _: (moving, blank if recorded else None)
    return jax.lax.cond(busy, work, skip, stop)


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
    write = functools.partial(
        jax.lax.dynamic_update_slice_in_dim,
        start_index=index,
        axis=int(plan.is_sweep),
        allow_negative_indices=False,
    )
    blank = plan.each(lambda some: _blank(plan, jax.tree.map(lambda x: x[0], some)))
    return jax.tree.map(write, log or blank(records), records)

"""Taking the pieces in turn: from the host in a plain call, and otherwise by a scan."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from agghb_optax._hyperparams import is_traced
from agghb_optax._trajectory import cache, loop
from agghb_optax._trajectory.loop import Carry
from agghb_optax._trajectory.pieces import (
    LONGEST,
    Piece,
    Repeat,
    cut,
    distinct,
    in_order,
    is_report_due,
)
from agghb_optax._trajectory.plan import (
    AXIS,
    Inputs,
    Origin,
    Plan,
    Point,
    Progress,
)
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.step import first_step

Report = Callable[[Any], object]  # Gets the number of steps that are done.


def launch(
    plan: Plan,
    origin: Origin,
    common: Point | None,
    inputs: Inputs,
    progress: Progress | None,
    batches: np.ndarray | None = None,
) -> Trajectory:
    """``batches`` has a row of run numbers for each batch, unless all run at once."""
    count = 1 if batches is None else len(batches)

    def report(batch: Any, done: Any) -> None:
        if progress is not None:
            progress(int(batch) * plan.num_steps + int(done), count * plan.num_steps)

    tell: Any = None if progress is None else report
    start_step = inputs.start_step  # In NumPy, if it can be, which compiles nothing.
    given = origin, common, inputs = jax.tree.map(
        cache.on_device, (origin, common, inputs)
    )
    closed_over = []
    if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        axes = [] if plan.mesh is None else [(AXIS, plan.mesh.size)]
        step = functools.partial(first_step, plan)
        trace, shapes = jax.make_jaxpr(step, axis_env=axes, return_shape=True)(*given)
        plan, closed_over = dataclasses.replace(plan, shapes=shapes), trace.consts

    if is_traced((given, closed_over, jax.device_put(0))):  # Under jit, even that is.
        result = jax.jit(functools.partial(_scan_batches, plan, batches, tell))(*given)
    else:
        programs, parts = _Programs(plan, cache.Program), []
        for i, row in enumerate([None] if batches is None else batches):
            carry = programs.start(_take(plan, origin, row), common, inputs)
            carry = _drive(programs, tell and functools.partial(tell, i), inputs, carry)
            parts.append(programs.result(carry, inputs))
        result = jax.tree.map(_concatenate, *parts)

    if batches is not None and batches.size > (runs := batches.max() + 1):
        result = jax.tree.map(lambda x: x[:runs], result)
    offsets = plan.offsets
    if result.steps is not None:
        offsets = jnp.minimum(offsets, jnp.asarray(offsets)[result.steps])
    return result._replace(steps=jax.device_put(start_step + offsets))


class _Programs:
    """The functions of `loop` for a batch of runs, each wrapped by ``jit``."""

    def __init__(self, plan: Plan, jit: Callable[..., Any]) -> None:
        def wrap(function: Any, *static: Any, donate: bool = False) -> Any:
            return jit(functools.partial(function, plan, *static), donate)

        self.plan, self.start, self.finish = plan, wrap(loop.start), wrap(loop.finish)
        self.advance = functools.cache(lambda p: wrap(loop.advance, p, donate=True))

    def result(self, carry: Carry, inputs: Inputs) -> Trajectory:
        """Its ``steps`` is the record at which a single run stopped, or None."""
        log, diverged = self.finish(carry, inputs)
        stop = None if self.plan.is_sweep or not carry.stop else carry.stop.index
        return Trajectory(
            *carry.point, stop, log.loss, log.grad_norm, diverged, log.extra
        )  # type: ignore[arg-type]


def _drive(
    programs: _Programs, report: Report | None, inputs: Inputs, carry: Carry
) -> Carry:
    total, done, awaited = programs.plan.num_steps, 0, 0
    whole = cut(total, programs.plan.record_every)
    programs.finish.prepare(carry, inputs)  # So that all compile side by side.
    for piece in distinct(whole):
        programs.advance(piece).prepare(carry, np.int32(0), inputs)
    for piece in in_order(whole):
        before, done = done, done + piece.steps
        if done - awaited > LONGEST:  # Ctrl-C would not stop what is in the queue.
            carry, awaited = jax.block_until_ready(carry), before
        carry = programs.advance(piece)(carry, np.int32(before), inputs)
        if _have_stopped(carry):
            done = total
        if report is not None and is_report_due(total, before, done):
            jax.block_until_ready(carry)
            report(done)
        if done == total:
            break
    return carry


def _have_stopped(carry: Carry) -> bool:
    if carry.stop is None or is_traced(carry.stop):
        return False
    return bool(carry.stop.index.min() >= 0)


def _scan(
    programs: _Programs,
    report: Report | None,
    inputs: Inputs,
    part: Piece | Repeat,
    carry: Carry,
    done: jax.Array,
) -> tuple[Carry, jax.Array]:
    if isinstance(part, Piece):
        carry, after = programs.advance(part)(carry, done, inputs), done + part.steps
        if report is not None:
            due = is_report_due(programs.plan.num_steps, done, after)
            jax.lax.cond(due, report, lambda _: None, after)
        return carry, after

    def once(both: tuple[Carry, jax.Array], _: None) -> Any:
        for inner in part.parts:
            both = _scan(programs, report, inputs, inner, *both)
        return both, None

    if part.times < 2:
        return once((carry, done), None)[0] if part.times else (carry, done)
    return jax.lax.scan(once, (carry, done), length=part.times)[0]


def _scan_batches(
    plan: Plan,
    batches: np.ndarray | None,
    report: Callable[[Any, Any], None] | None,
    origin: Origin,
    common: Point | None,
    inputs: Inputs,
) -> Trajectory:
    programs = _Programs(plan, lambda function, _: function)

    def one(batch: Any, row: Any) -> Trajectory:
        tell = report and functools.partial(jax.debug.callback, report, batch)
        carry = programs.start(_take(plan, origin, row), common, inputs)
        whole = cut(plan.num_steps, plan.record_every, pauses=report is not None)
        carry, _ = _scan(programs, tell, inputs, whole, carry, jnp.int32(0))
        return programs.result(carry, inputs)

    if batches is None:
        return one(0, None)
    results = jax.lax.map(lambda xs: one(*xs), (np.arange(len(batches)), batches))
    return jax.tree.map(lambda x: x.reshape(batches.size, *x.shape[2:]), results)


def _take(plan: Plan, origin: Origin, row: Any) -> Origin:
    if row is not None:
        origin = jax.tree.map(lambda x: x[row], origin)
    if plan.mesh is not None:
        origin = jax.device_put(origin, NamedSharding(plan.mesh, PartitionSpec(AXIS)))
    return origin


def _concatenate(*parts: jax.Array) -> jax.Array:
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

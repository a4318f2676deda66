"""The compiled programs of a plain call: those of loop.py, and a few small helpers."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._compile import compiled
from agghb_optax._trajectory import batches, loop
from agghb_optax._trajectory.devices import Home
from agghb_optax._trajectory.loop import Carry
from agghb_optax._trajectory.pieces import UNRECORDED_STEP, Piece
from agghb_optax._trajectory.plan import Inputs, Plan, TrainState
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.step import Record
from agghb_optax._trajectory.stopping import EndState
from agghb_optax._trajectory.tracing import StepFunctions, Traced

PieceFn: TypeAlias = Callable[[Carry, Inputs], tuple[Carry, Record | None]]


class Programs:
    """Compiles or reuses each program when it is first needed, for all groups."""

    def __init__(self, plan: Plan, traced: Traced, home: Home) -> None:
        self._plan = plan
        self._init, self._functions = home.share(
            (traced.init, traced.functions), "an array that a function closes over"
        )
        self._compiler_chooses_shardings = plan.mesh is None and home.num_devices > 1
        self._start: Callable[..., Carry] | None = None
        self._pieces: dict[Hashable, Callable[..., tuple[Carry, Record | None]]] = {}

    def start(self, given: TrainState, inputs: Inputs) -> Carry:
        first = jax.device_put(np.int32(0))
        inputs = batches.take_rows(self._plan, inputs, first, count=1)
        args = (self._init, self._functions, given, inputs)
        if self._start is None:
            start = _start_sharded if self._compiler_chooses_shardings else loop.start
            with_plan = functools.partial(start, self._plan)
            self._start = compiled("agghb_start", with_plan, args)
        return self._start(*args)

    def piece(self, piece: Piece, carry: Carry, inputs: Inputs) -> PieceFn:
        """Returns `loop.advance` for arguments like these. It donates the carry."""
        # An iterator may shard one batch unlike another.
        key = (piece, *(x.sharding for x in jax.tree.leaves(inputs.batches)))
        if key not in self._pieces:
            advance = functools.partial(loop.advance, self._plan, piece)
            args = (carry, self._functions, inputs)
            self._pieces[key] = compiled(
                "agghb_loop", advance, args, donates_first=True
            )
        return lambda carry, inputs: self._pieces[key](carry, self._functions, inputs)

    def finish(
        self,
        num_steps: int,
        inputs: Inputs,
        train_state: TrainState,
        log: Record,
        stop_step: jax.Array | None,
    ) -> Trajectory:
        """Returns the result after so many steps. It donates the log."""
        plan = dataclasses.replace(self._plan, num_steps=num_steps)
        if plan.num_records < self._plan.num_records:
            log = _trim(log, plan.num_records, plan.record_axis)
        finish = functools.partial(loop.finish, plan, inputs.has_minibatches)
        end = EndState.of(train_state)
        args = (log, end, inputs.start_step, stop_step)
        program = compiled("agghb_finish", finish, args, donates_first=True)
        return program(*args).trajectory(train_state)


def _start_sharded(
    plan: Plan,
    init: Callable[..., TrainState],
    functions: StepFunctions,
    given: TrainState,
    inputs: Inputs,
) -> Carry:
    """Like `loop.start`, but the carry is sharded as the compiler wants it for a step.

    Otherwise a new state would be replicated, the first piece would shard it, and the
    second would need another program. The loop here takes no step. The compiler reads
    it to choose the shardings, and then deletes it.
    """
    return jax.lax.while_loop(
        lambda carry: carry.steps_done < 0,
        lambda carry: loop.advance(plan, UNRECORDED_STEP, carry, functions, inputs)[0],
        loop.start(plan, init, functions, given, inputs),
    )


# The log


class Log(NamedTuple):
    """Room for all of a group's records, and the number that are in it."""

    records: Record
    length: jax.Array


def append(plan: Plan, log: Log | None, records: Record) -> Log:
    """Returns the log with a piece's records added. It donates the log."""
    if log is None:
        return _new_log(records, plan.num_records, plan.record_axis)
    return _append(log, records, plan.record_axis)


@functools.partial(jax.jit, static_argnames=("capacity", "axis"))
def _new_log(records: Record, capacity: int, axis: int) -> Log:
    def room(x: jax.Array) -> jax.Array:
        # Unlike zeros, copies of the first record have its mesh and its sharding.
        copies = jnp.broadcast_to(x[0], (capacity, *x.shape[1:]))
        return jnp.moveaxis(copies, 0, axis)

    return _append(Log(jax.tree.map(room, records), jnp.int32(0)), records, axis)


@functools.partial(jax.jit, static_argnames="axis", donate_argnames="log")
def _append(log: Log, records: Record, axis: int) -> Log:
    def write(logged: jax.Array, new: jax.Array) -> jax.Array:
        new = jnp.moveaxis(new, 0, axis)
        return jax.lax.dynamic_update_slice_in_dim(
            logged, new, log.length, axis, allow_negative_indices=False
        )

    return Log(
        jax.tree.map(write, log.records, records), log.length + len(records.loss)
    )


@functools.partial(jax.jit, static_argnames=("count", "axis"))
def _trim(records: Record, count: int, axis: int) -> Record:
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, count, axis=axis), records)


@jax.jit
def last_record(log: Log) -> Record:
    """Returns the latest record of a single run."""
    return jax.tree.map(lambda x: x[log.length - 1], log.records)


@jax.jit
def copy(train_state: TrainState) -> TrainState:
    return jax.tree.map(jnp.copy, train_state)

"""The runs that advance together: how they start, take a step, stop and finish."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._dtypes import cast, dtype_of, working_dtype
from agghb_optax._trajectory.plan import Inputs, Origin, Plan
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.step import (
    Point,
    Record,
    evaluate,
    first_point,
    has_blown_up,
    is_finite,
    move,
    observe,
)


class Watch(NamedTuple):
    """What a run's records have shown so far.

    Attributes:
        broken: Whether a loss or a norm was not finite.
        last: With a tolerance, the record at which the run stopped, or -1.
    """

    first_loss: jax.Array
    loss: jax.Array
    broken: jax.Array
    last: jax.Array | None


class Carry(NamedTuple):
    """In a sweep, all but ``k`` has a run axis first.

    Attributes:
        k: The next step to evaluate. Step ``num_steps`` only takes the last record.
        log: Every record, or zeros where it is still to come.
    """

    k: jax.Array
    point: Point
    log: Record
    watch: Watch

    def is_busy(self) -> Any:
        return True if self.watch.last is None else jnp.any(self.watch.last < 0)


def sketch(plan: Plan, origin: Origin, inputs: Inputs) -> tuple[Point, Record]:
    """The first run's first step. Its trace shows all that the user's functions do."""
    hyperparams, own = jax.tree.map(lambda x: x[0], origin[:2])
    point = first_point(plan, hyperparams, *(own or origin.shared))
    there = evaluate(plan, np.int32(0), inputs, point.params)
    return move(plan, hyperparams, there, point), observe(plan, inputs, point, there)


def start(plan: Plan, origin: Origin, inputs: Inputs) -> Carry:
    """Copies the caller's arrays, so that the result can be donated."""
    after, record = plan.shapes

    def one(own: Any, shared: Any) -> Any:
        point = _like(first_point(plan, own[0], *(own[1] or shared)), after)
        log = jax.tree.map(functools.partial(_blank, plan.records), record)
        blank = functools.partial(jnp.full_like, record.loss)
        last = None if inputs.tolerance is None else blank(-1, jnp.int32)
        loss = blank(0, working_dtype(record.loss))
        return (
            jax.tree.map(jnp.copy, point),
            log,
            Watch(loss, loss, blank(0, bool), last),
        )

    return Carry(jnp.int32(0), *plan.each(one)(origin[:2], origin.shared))


def advance(
    plan: Plan, recorded: bool, hyperparams: Any, inputs: Inputs, carry: Carry
) -> Carry:
    """Takes step k, which must be a recorded one if and only if ``recorded``."""
    k, point, log, watch = carry
    one = functools.partial(_advance_one, plan, recorded)
    point, record, watch = plan.each(one)((hyperparams, point, watch), (k, inputs))
    if recorded:
        index, axis = _record_index(plan, k), int(plan.is_sweep)
        write = lambda all, new: jax.lax.dynamic_update_index_in_dim(
            all, new, index, axis
        )
        log = jax.tree.map(write, log, _like(record, log))
    return Carry(k + 1, point, log, watch)


def diverged(plan: Plan, carry: Carry) -> jax.Array:
    """Whether each run has diverged, once it has ended."""

    def one(own: Any, _: None) -> jax.Array:
        params, loss, broken = own
        return broken | has_blown_up(*loss) | ~is_finite(params)

    return plan.each(one)(
        (carry.point.params, carry.watch[:2], carry.watch.broken), None
    )


def fill(plan: Plan, log: Record, last: jax.Array) -> Record:
    """Repeats each run's last record to the end."""
    one = lambda own, _: jax.tree.map(functools.partial(_repeat_from, own[1]), own[0])
    return plan.each(one)((log, last), None)


def result(point: Point, log: Record, diverged: jax.Array) -> Trajectory:
    """All but ``steps``, which has no run axis."""
    return Trajectory(*point, None, log.loss, log.grad_norm, diverged, log.extra)  # type: ignore[arg-type]


def _advance_one(plan: Plan, recorded: bool, own: Any, shared: Any) -> Any:
    (hyperparams, point, watch), (k, inputs) = own, shared
    there = evaluate(plan, k, inputs, point.params)
    onward = lambda point: _like(move(plan, hyperparams, there, point), point)
    record = None  # Without one, the compiler can drop the loss's value.
    if recorded:
        record = observe(plan, inputs, point, there)
        watch = _note(plan, k, inputs.tolerance, record, watch)
    elif watch.last is None:
        return onward(point), None, watch
    moves = k < plan.num_steps if watch.last is None else watch.last < 0
    return jax.lax.cond(moves, onward, lambda point: point, point), record, watch


def _note(
    plan: Plan, k: jax.Array, tolerance: Any, record: Record, old: Watch
) -> Watch:
    loss = cast(record.loss, old.loss.dtype)
    first_loss = jnp.where(k == 0, loss, old.first_loss)
    broken = old.broken | ~is_finite((loss, record.grad_norm))
    if old.last is None:
        return Watch(first_loss, loss, broken, None)
    small = record.grad_norm <= cast(tolerance, record.grad_norm.dtype)
    stops = small | broken | has_blown_up(first_loss, loss) | (k == plan.num_steps)
    new = Watch(first_loss, loss, broken, jnp.where(stops, _record_index(plan, k), -1))
    return jax.tree.map(functools.partial(jnp.where, old.last < 0), new, old)


def _record_index(plan: Plan, k: jax.Array) -> jax.Array:
    return k if plan.record_every == 1 else -(-k // plan.record_every)


def _like(tree: Any, model: Any) -> Any:
    """A loop cannot change a dtype, as some optimizers do in their first step."""
    convert = lambda x, y: x if dtype_of(x) == y.dtype else cast(x, y.dtype)
    return jax.tree.map(convert, tree, model)


def _blank(count: int, like: Any) -> jax.Array:
    return jnp.broadcast_to(jnp.zeros_like(like), (count, *like.shape))


def _repeat_from(last: jax.Array, records: jax.Array) -> jax.Array:
    later = jnp.arange(len(records), dtype=jnp.int32) > last
    return jnp.where(
        later.reshape(-1, *[1] * (records.ndim - 1)), records[last][None], records
    )

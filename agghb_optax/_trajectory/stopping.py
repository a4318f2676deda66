"""When a run stops, and when it has diverged."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._trajectory.plan import Inputs, Point
from agghb_optax._trajectory.step import Record

_BLOW_UP = 1e6  # A loss that grew this much has diverged, though it is still finite.


class Stop(NamedTuple):
    """With a tolerance: the record at which a run stopped, or else -1."""

    index: jax.Array  # type: ignore[assignment]
    first_loss: jax.Array
    has_loss: jax.Array  # Whether a loss has been finite yet.


def unstopped(record: Record | None) -> Stop:
    loss = record.loss if record else 0.0
    full = functools.partial(jnp.full_like, loss)
    return Stop(full(-1, jnp.int32), full(0, working_dtype(loss)), full(False, bool))


def watch(stop: Stop, index: Any, record: Record, point: Point, inputs: Inputs) -> Stop:
    loss, norm = cast(record.loss, stop.first_loss.dtype), record.grad_norm
    first_loss = jnp.where(stop.has_loss, stop.first_loss, loss)
    finite = _is_finite((loss, norm))
    is_skipped = inputs.key is not None and ~jnp.isfinite(norm) & _is_finite(
        point.params
    )
    fails = jnp.where(
        finite, _has_blown_up(first_loss, loss), jnp.logical_not(is_skipped)
    )
    ends = (stop.index < 0) & (fails | (norm <= cast(inputs.tolerance, norm.dtype)))
    return Stop(jnp.where(ends, index, stop.index), first_loss, stop.has_loss | finite)


def judge(log: Record, end: Point, stop: Stop | None, inputs: Inputs) -> Any:
    """Returns a finished run's records, and whether it has diverged."""
    if stop is not None:
        log = jax.tree.map(functools.partial(_repeat_from, stop.index), log)
    finite = jnp.isfinite(log.loss) & jnp.isfinite(log.grad_norm)
    sound, first, last = finite.all(), log.loss[0], log.loss[-1]
    if inputs.key is not None:
        # A minibatch's bad gradient was skipped, or it shows in the parameters. The
        # last one is never used, so only a guard that is in order can excuse it.
        is_guard = lambda node: isinstance(node, optax.ApplyIfFiniteState)
        guard: Any = next(filter(is_guard, jax.tree.leaves(end.state, is_guard)), None)
        is_excused = bool(guard) and guard.last_finite & jnp.isnan(log.grad_norm[-1])
        sound = (finite | ~jnp.isfinite(log.grad_norm)).all() & (
            finite[-1] | is_excused
        )
        first, last = log.loss[finite.argmax()], log.loss[::-1][finite[::-1].argmax()]
        sound &= finite.any()
    return log, ~(sound & _is_finite(end.params)) | _has_blown_up(first, last)


def _has_blown_up(first_loss: jax.Array, loss: jax.Array) -> jax.Array:
    first_loss, loss = (cast(x, working_dtype(loss)) for x in (first_loss, loss))
    return loss - first_loss > _BLOW_UP * jnp.maximum(1, abs(first_loss))


def _is_finite(tree: Any) -> jax.Array:
    leaves = filter(is_inexact, jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in leaves))


def _repeat_from(index: jax.Array, records: jax.Array) -> jax.Array:
    later = (jnp.arange(len(records), dtype=jnp.int32) > index) & (index >= 0)
    later = jnp.expand_dims(later, range(1, records.ndim))
    return jnp.where(later, records[index][None], records)

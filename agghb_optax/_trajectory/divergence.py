"""When a run has diverged."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._trajectory.plan import Point
from agghb_optax._trajectory.step import Record

_BLOW_UP = 1e6  # A loss that grew this much has diverged, though it is still finite.


def has_diverged(log: Record, end: Point, on_minibatches: bool) -> jax.Array:
    """Judges a finished run by its records and its last point."""
    finite = jnp.isfinite(log.loss) & jnp.isfinite(log.grad_norm)
    if not on_minibatches:
        sound, first, last = finite.all(), log.loss[0], log.loss[-1]
    else:
        # A gradient that is not finite has been skipped, or it shows in the parameters.
        # The last one is never used, so only a guard that is in order excuses it.
        skipped = ~jnp.isfinite(log.grad_norm)
        last_is_sound = finite[-1] | (jnp.isnan(log.grad_norm[-1]) & _guarded(end))
        sound = (finite | skipped).all() & finite.any() & last_is_sound
        first, last = (
            x[f.argmax()]
            for x, f in ((log.loss, finite), (log.loss[::-1], finite[::-1]))
        )
    return ~(sound & _is_finite(end.params)) | has_blown_up(first, last)


def is_broken(record: Record, point: Point, on_minibatches: bool) -> jax.Array:
    """Whether a record is not finite, and for another reason than a bad minibatch."""
    if not on_minibatches:
        return ~_is_finite((record.loss, record.grad_norm))
    bad_gradient = ~jnp.isfinite(record.grad_norm)
    return ~jnp.where(bad_gradient, _is_finite(point.params), _is_finite(record.loss))


def has_blown_up(first_loss: jax.Array, loss: jax.Array) -> jax.Array:
    first_loss, loss = (cast(x, working_dtype(loss)) for x in (first_loss, loss))
    return loss - first_loss > _BLOW_UP * jnp.maximum(1, abs(first_loss))


def _guarded(point: Point) -> Any:
    """Whether ``optax.apply_if_finite`` is there, and let the last step through."""
    is_guard = lambda node: isinstance(node, optax.ApplyIfFiniteState)
    guards = filter(is_guard, jax.tree.leaves(point.state, is_leaf=is_guard))
    return next((guard.last_finite for guard in guards), False)


def _is_finite(tree: Any) -> jax.Array:
    leaves = filter(is_inexact, jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in leaves))

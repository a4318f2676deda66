"""When a run with a tolerance stops, and when any run counts as diverged.

A loss or a gradient norm that is not finite means divergence, with one exception. With
minibatches, an optimizer such as ``optax.apply_if_finite`` may skip a batch whose
gradient is not finite. That it did so shows in the parameters, which stay finite.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._trajectory.arguments import find_nodes
from agghb_optax._trajectory.values import Inputs, Record, TrainState

_BLOW_UP = 1e6  # A loss that grew this much has diverged, though it is still finite.


# During a run with a tolerance


class StopState(NamedTuple):
    """Whether a run has stopped, and what is needed to decide that.

    Attributes:
        record_index: The record at which it stopped, or -1 while it is running.
        first_loss: The first finite loss, against which a blow-up is measured.
        has_first_loss: Whether there has been a finite loss yet.
    """

    record_index: jax.Array
    first_loss: jax.Array
    has_first_loss: jax.Array

    @property
    def is_running(self) -> jax.Array:
        return self.record_index < 0


def initial_stop_state(example_record: Record | None) -> StopState:
    """Returns the `StopState` of a run that has just started."""
    # Inside the user's shard_map, a value's type says over which devices it varies.
    # These must have the type of the loss, which full_like copies.
    loss = 0.0 if example_record is None else example_record.loss
    return StopState(
        record_index=jnp.full_like(loss, -1, jnp.int32),
        first_loss=jnp.full_like(loss, 0, working_dtype(loss)),
        has_first_loss=jnp.full_like(loss, False, bool),
    )


def stopped_at(index: int) -> StopState:
    """Returns the `StopState` of a run that a callback has ended at this record."""
    no_first_loss = (np.float32(0), np.False_)
    return StopState(*jax.device_put((np.int32(index), *no_first_loss)))


def check_record(
    stop: StopState,
    index: jax.Array,
    record: Record,
    params: optax.Params,
    inputs: Inputs,
) -> StopState:
    """Stops a run at this record if it has converged or diverged."""
    assert inputs.tolerance is not None  # Only a run with one has a StopState.
    loss = cast(record.loss, stop.first_loss.dtype)
    grad_norm = record.grad_norm
    first_loss = jnp.where(stop.has_first_loss, stop.first_loss, loss)

    is_finite = jnp.isfinite(loss) & jnp.isfinite(grad_norm)
    is_broken = ~is_finite
    if inputs.has_minibatches:
        # If the optimizer does not skip this batch, the next record's params show it.
        may_be_skipped = ~jnp.isfinite(grad_norm) & _all_finite(params)
        is_broken &= ~may_be_skipped
    diverged = is_broken | (is_finite & _has_blown_up(first_loss, loss))
    converged = grad_norm <= cast(inputs.tolerance, grad_norm.dtype)

    stops_here = stop.is_running & (diverged | converged)
    return StopState(
        record_index=jnp.where(stops_here, index, stop.record_index),
        first_loss=first_loss,
        has_first_loss=stop.has_first_loss | is_finite,
    )


def repeat_last_record(log: Record, stop: StopState) -> Record:
    """Fills the log after the record at which a run stopped with copies of that one."""
    indices = jnp.arange(len(log.loss), dtype=jnp.int32)
    is_after_stop = (indices > stop.record_index) & ~stop.is_running

    def repeat(values: jax.Array) -> jax.Array:
        is_replaced = jnp.expand_dims(is_after_stop, range(1, values.ndim))
        return jnp.where(is_replaced, values[stop.record_index][None], values)

    return jax.tree.map(repeat, log)


# After any run


def has_diverged(log: Record, end: TrainState, has_minibatches: bool) -> jax.Array:
    """Whether a finished run met a value that is not finite, or its loss blew up."""
    is_finite = jnp.isfinite(log.loss) & jnp.isfinite(log.grad_norm)
    if has_minibatches:
        log_is_valid = _is_finite_but_for_skipped_batches(log, is_finite, end.opt_state)
        # The argmax of booleans is the first that is True.
        first_loss = log.loss[is_finite.argmax()]
        last_loss = log.loss[::-1][is_finite[::-1].argmax()]
    else:
        log_is_valid = is_finite.all()
        first_loss = log.loss[0]
        last_loss = log.loss[-1]
    is_valid = log_is_valid & _all_finite(end.params)
    for x in jax.tree.leaves(end.model_state):
        if is_inexact(x):  # It may be infinite on purpose, as a least loss so far is.
            is_valid &= ~jnp.isnan(x).any()
    return ~is_valid | _has_blown_up(first_loss, last_loss)


def _is_finite_but_for_skipped_batches(
    log: Record, is_finite: jax.Array, opt_state: optax.OptState
) -> jax.Array:
    """Whether each record is finite, or can be a minibatch that the optimizer skips.

    ======================  ========================================================
    record                  is allowed
    ======================  ========================================================
    finite                  always
    only the loss is not    never, since no optimizer skips that
    gradient not finite     if an update follows. Unless that update is skipped, the
                            parameters break, which the caller checks.
    the same, at the end    if it is NaN, and ``optax.apply_if_finite`` took the batch
                            before it. An infinity or a second bad batch looks like
                            a run that has overflowed and is stuck.
    ======================  ========================================================
    """
    has_bad_gradient = ~jnp.isfinite(log.grad_norm)
    all_are_allowed = (is_finite | has_bad_gradient).all()

    last_is_allowed = is_finite[-1]
    guards = find_nodes(opt_state, optax.ApplyIfFiniteState)
    if guards:  # The first one in a chain sees the gradient before any other does.
        last_is_allowed |= guards[0].last_finite & jnp.isnan(log.grad_norm[-1])
    return all_are_allowed & last_is_allowed & is_finite.any()


def _has_blown_up(first_loss: jax.Array, loss: jax.Array) -> jax.Array:
    dtype = working_dtype(loss)  # 1e6 would overflow in float16.
    first_loss = cast(first_loss, dtype)
    rise = cast(loss, dtype) - first_loss
    return rise > _BLOW_UP * jnp.maximum(1, abs(first_loss))


def _all_finite(tree: chex.ArrayTree) -> jax.Array:
    verdicts = [jnp.isfinite(x).all() for x in jax.tree.leaves(tree) if is_inexact(x)]
    return functools.reduce(jnp.logical_and, verdicts)

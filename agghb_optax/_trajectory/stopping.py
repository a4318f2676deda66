"""When a run with a tolerance stops, and when any run counts as diverged.

A run has diverged if a loss or a gradient norm is not finite, or if the loss has blown
up. There are three exceptions:

- With minibatches, an optimizer such as ``optax.apply_if_finite`` may skip a batch
  whose gradient is not finite. That shows in the parameters, which stay finite.
- `auto_agghb` undoes a bad step, so only its last record counts.
- With a prox, the loss may rise by any amount, as it is only part of the objective.
"""

import dataclasses
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._trajectory import states
from agghb_optax._trajectory.plan import Inputs, TrainState
from agghb_optax._trajectory.step import Record

_BLOW_UP = 1e6  # A loss that grew this much has diverged, though it is still finite.
_NEVER = np.iinfo(np.int32).max  # No run has this many steps.


# During a run with a tolerance


class StopState(NamedTuple):
    """Whether a run has stopped, and what is needed to decide that.

    In a sweep, each field has an entry for each run.

    Attributes:
        step: The step at which it stopped. While it is running, this is after the end.
        first_loss: The first finite loss, against which a blow-up is measured.
        has_first_loss: Whether there has been a finite loss yet.
    """

    step: jax.Array
    first_loss: jax.Array
    has_first_loss: jax.Array

    @property
    def is_running(self) -> jax.Array:
        return self.step == _NEVER


def initial_stop_state(loss: jax.typing.ArrayLike) -> StopState:
    """Returns the `StopState` of a run that has just started, with a loss like this."""
    # Inside the user's shard_map, a value's type says over which devices it varies.
    # These must have the type of the loss, which full_like copies.
    return StopState(
        step=jnp.full_like(loss, _NEVER, jnp.int32),
        first_loss=jnp.full_like(loss, 0, working_dtype(loss)),
        has_first_loss=jnp.full_like(loss, False, bool),
    )


def check_record(
    stop: StopState,
    step: jax.Array,
    record: Record,
    train_state: TrainState,
    inputs: Inputs,
) -> StopState:
    """Stops a run at this step if a record is due, and it has converged or diverged."""
    assert inputs.tolerance is not None  # Only a run with one has a StopState.
    is_due = jax.lax.rem(step, inputs.record_every) == 0
    loss = cast(record.loss, stop.first_loss.dtype)
    grad_norm = record.grad_norm
    first_loss = jnp.where(stop.has_first_loss, stop.first_loss, loss)

    is_finite = jnp.isfinite(loss) & jnp.isfinite(grad_norm)
    is_broken = ~is_finite
    if inputs.has_minibatches:
        # If the optimizer does not skip this batch, the next record's params show it.
        has_finite_params = _all_finite(train_state.params, num_run_axes=loss.ndim)
        may_be_skipped = ~jnp.isfinite(grad_norm) & has_finite_params
        is_broken &= ~may_be_skipped
    diverged = is_broken | (is_finite & _has_blown_up(first_loss, loss))
    converged = is_finite & (grad_norm <= cast(inputs.tolerance, grad_norm.dtype))
    if states.with_prox(train_state.opt_state):
        diverged = is_broken
        # The norm includes the state's subgradient. At step 0 that is zero, or is left
        # from a call with another prox.
        converged &= (step > 0) & states.subgradients_are_fresh(train_state.opt_state)
    if states.undoes_steps(train_state.opt_state):
        diverged = jnp.zeros_like(diverged)

    stops_here = is_due & stop.is_running & (diverged | converged)
    return StopState(
        step=jnp.where(stops_here, step, stop.step),
        first_loss=first_loss,
        has_first_loss=stop.has_first_loss | is_finite,
    )


# After any run


def repeat_last_record(log: Record, steps: jax.Array, stop_step: jax.Array) -> Record:
    """Fills the log after the step at which a run stopped with that step's record."""
    is_after_stop = steps > stop_step
    last_index = jnp.sum(~is_after_stop, dtype=jnp.int32) - 1

    def repeat(values: jax.Array) -> jax.Array:
        is_replaced = jnp.expand_dims(is_after_stop, range(1, values.ndim))
        return jnp.where(is_replaced, values[last_index][None], values)

    return jax.tree.map(repeat, log)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EndState:
    """The parts of a run's last train state that can show divergence.

    Attributes:
        took_last_batch: Whether ``optax.apply_if_finite`` took the last step's batch.
            It is None if the optimizer has no such guard.
    """

    params: list[jax.Array]
    model_state: list[jax.Array]
    took_last_batch: jax.Array | None
    has_prox: bool = dataclasses.field(metadata={"static": True})
    undoes_steps: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, train_state: TrainState) -> "EndState":
        # The first guard in a chain sees the gradient before any other does.
        guards = states.find_nodes(train_state.opt_state, optax.ApplyIfFiniteState)
        return cls(
            params=jax.tree.leaves(train_state.params),
            model_state=jax.tree.leaves(train_state.model_state),
            took_last_batch=guards[0].last_finite if guards else None,
            has_prox=bool(states.with_prox(train_state.opt_state)),
            undoes_steps=states.undoes_steps(train_state.opt_state),
        )


def has_diverged(log: Record, end: EndState, has_minibatches: bool) -> jax.Array:
    """Whether a finished run met a value that is not finite, or its loss blew up."""
    is_finite = jnp.isfinite(log.loss) & jnp.isfinite(log.grad_norm)
    if has_minibatches:
        log_is_valid = _is_finite_but_for_skipped_batches(log, is_finite, end)
        # The argmax of booleans is the first that is True.
        first_loss = log.loss[is_finite.argmax()]
        last_loss = log.loss[::-1][is_finite[::-1].argmax()]
    else:
        log_is_valid = is_finite[-1] if end.undoes_steps else is_finite.all()
        first_loss = log.loss[0]
        last_loss = log.loss[-1]
    is_valid = log_is_valid & _all_finite(end.params)
    for x in end.model_state:
        if is_inexact(x):  # It may be infinite on purpose, as a least loss so far is.
            is_valid &= ~jnp.isnan(x).any()
    if end.has_prox:
        return ~is_valid
    return ~is_valid | _has_blown_up(first_loss, last_loss)


def _is_finite_but_for_skipped_batches(
    log: Record, is_finite: jax.Array, end: EndState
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
    if end.took_last_batch is not None:
        last_is_allowed |= end.took_last_batch & jnp.isnan(log.grad_norm[-1])
    return all_are_allowed & last_is_allowed & is_finite.any()


def _has_blown_up(first_loss: jax.Array, loss: jax.Array) -> jax.Array:
    dtype = working_dtype(loss)  # 1e6 would overflow in float16.
    first_loss = cast(first_loss, dtype)
    rise = cast(loss, dtype) - first_loss
    return rise > _BLOW_UP * jnp.maximum(1, abs(first_loss))


def _all_finite(tree: chex.ArrayTree, num_run_axes: int = 0) -> jax.Array:
    verdicts = [
        jnp.isfinite(x).all(axis=range(num_run_axes, x.ndim))
        for x in jax.tree.leaves(tree)
        if is_inexact(x)
    ]
    return functools.reduce(jnp.logical_and, verdicts)

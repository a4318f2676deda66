"""The result of a run or a sweep, and when it counts as diverged."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._checks import is_traced
from agghb_optax._dtypes import cast, dtype_of, is_inexact, working_dtype
from agghb_optax._transform.trials import takes_trials
from agghb_optax._transform.wrapped import find_nodes, states_with_prox
from agghb_optax._types import Array

_BLOW_UP = 1e6  # A loss that grew this much has diverged, though it is still finite.


class RunState(NamedTuple):
    """The ``state`` of a run that has a ``model_state``.

    Attributes:
        optimizer: The optimizer's state.
        model: The model's state.
    """

    optimizer: optax.OptState
    model: chex.ArrayTree


class Snapshot(NamedTuple):
    """What the ``callback`` of `run` gets at a record. It may keep these arrays.

    Attributes:
        step: The record's step, as in ``Trajectory.steps``.
        params: The parameters at that step, before its update.
        state: The state that goes with them. Passing these three to `run` as
            ``start_step``, ``params`` and ``state`` continues from here.
        loss: The loss at those parameters.
        grad_norm: The norm of its gradient.
        records: This record's entry of ``Trajectory.records``, or None.
    """

    step: int
    params: optax.Params
    state: optax.OptState
    loss: jax.Array
    grad_norm: jax.Array
    records: chex.ArrayTree


class Trajectory(NamedTuple):
    """What `run` returns. From `sweep`, each field but ``steps`` has a run axis first.

    Attributes:
        params: The parameters after the last step.
        state: The optimizer's state after the last step. With a ``model_state``, it is
            a `RunState` that holds both.
        steps: The recorded steps: the first, every ``record_every``-th, and the last.
            If a `run` stopped early, none is past that step.
        loss: The loss at those steps. With minibatches, it is that step's batch's. It
            leaves out the penalty of a prox, which is in the optimizer's state.
        grad_norm: The gradient's Euclidean norm at those steps. With a prox, it is that
            of the whole objective's least subgradient, so it is zero at a solution and
            huge outside the constraint.
        diverged: Whether a recorded loss or norm or a final parameter is not finite,
            the model state holds a NaN, or the loss ended more than
            ``1e6 * max(1, abs(loss[0]))`` above its start. A minibatch that the
            optimizer skips does not count, as under ``optax.apply_if_finite``. Nor does
            a step that `auto_agghb` undoes, or with a prox a rise of the loss.
        records: What ``record`` returned at those steps, stacked. With no ``record``,
            it is the loss's aux, or None.
    """

    params: optax.Params
    state: optax.OptState
    steps: jax.Array
    loss: jax.Array
    grad_norm: jax.Array
    diverged: jax.Array
    records: chex.ArrayTree

    def best_index(self, score: Array | None = None) -> jax.Array:
        """Returns the index of a sweep's run with the lowest score.

        A run that diverged or whose score is not finite never wins. If no run is
        left, this raises ValueError, or returns -1 inside ``jax.jit``.

        Args:
            score: One number for each run. By default the final loss, plus the penalty
                if the optimizer has a prox.
        """
        self._require_sweep()
        scores = jnp.asarray(self._final_objective() if score is None else score)
        if scores.shape != self.diverged.shape:
            raise ValueError(
                f"score must have one number for each of the {len(self.diverged)} "
                f"runs, got shape {scores.shape}"
            )
        eligible = ~self.diverged & jnp.isfinite(scores)
        if not is_traced(eligible) and not eligible.any():
            raise ValueError("every run diverged or has a score that is not finite")
        ranking = jnp.lexsort((scores, ~eligible))  # The eligible first, by score.
        return jnp.where(eligible.any(), ranking[0], -1)

    def select(self, index: int | np.integer | Array) -> "Trajectory":
        """Returns one run of a sweep, or of a vmapped `run`, without the run axis.

        A sweep's ``steps`` stay as planned, even if a tolerance stopped this run.
        """
        self._require_sweep()
        if np.ndim(index) != 0 or dtype_of(index).kind not in "iu":
            raise TypeError(
                f"index must be one integer, got {index!r}. For several runs, write "
                "[result.select(i) for i in indices]"
            )
        runs = len(self.diverged)
        if not is_traced(index) and not -runs <= index < runs:  # JAX would clamp it.
            raise IndexError(f"index {index} is out of range for {runs} runs")
        per_run = self._asdict()
        steps = per_run.pop("steps")
        if steps.ndim == 2:  # A sweep's runs share their steps, but vmap's do not.
            steps = steps[index]
        return Trajectory(steps=steps, **jax.tree.map(lambda x: x[index], per_run))

    def _final_objective(self) -> jax.Array:
        objective = self.loss[:, -1]
        for state in states_with_prox(self.state):
            if state.penalty is None:
                raise ValueError(
                    "best_index needs a score, since the loss leaves out the penalty "
                    "of your prox. Pass loss + penalty for each run, or give the prox "
                    "an attribute penalty(params)"
                )
            dtype = working_dtype(objective, state.penalty)
            objective = cast(objective, dtype) + cast(state.penalty, dtype)
        return objective

    def _require_sweep(self) -> None:
        if self.diverged.ndim != 1:
            raise ValueError("only the result of one sweep has runs to choose from")


# Pickles name a class by its module, so that must not depend on this file's name.
RunState.__module__ = "agghb_optax._trajectory"
Snapshot.__module__ = "agghb_optax._trajectory"
Trajectory.__module__ = "agghb_optax._trajectory"


def shows_divergence(
    first_loss: jax.Array, loss: jax.Array, grad_norm: jax.Array, state: optax.OptState
) -> jax.Array:
    """Whether a run with exact gradients is lost at this record."""
    if takes_trials(state):
        return jnp.zeros_like(loss, bool)
    is_finite = jnp.isfinite(loss) & jnp.isfinite(grad_norm)
    return ~is_finite | _has_blown_up(first_loss, loss, state)


def has_diverged(
    loss: jax.Array,
    grad_norm: jax.Array,
    params: optax.Params,
    state: optax.OptState,
    model_state: chex.ArrayTree,
    has_minibatches: bool,
) -> jax.Array:
    """Returns `Trajectory.diverged` for one run, from its records and its end."""
    is_finite = jnp.isfinite(loss) & jnp.isfinite(grad_norm)
    is_valid = is_finite[-1] if takes_trials(state) else is_finite.all()
    if has_minibatches:
        # A bad gradient that the optimizer did not skip shows in the parameters.
        is_valid = (is_finite | ~jnp.isfinite(grad_norm)).all() & is_finite.any()
        # No update follows the last record, so only a guard's state can excuse that.
        # An infinity, or a second bad batch, looks like a run that has overflowed.
        guards = find_nodes(state, optax.ApplyIfFiniteState)
        is_excused = bool(guards) and guards[0].last_finite & jnp.isnan(grad_norm[-1])
        is_valid &= is_finite[-1] | is_excused
    for x in filter(is_inexact, jax.tree.leaves(params)):
        is_valid &= jnp.isfinite(x).all()
    for x in filter(is_inexact, jax.tree.leaves(model_state)):
        is_valid &= ~jnp.isnan(x).any()  # A least loss so far may well be infinite.
    # The argmax of booleans is the first that is True.
    first_loss = loss[is_finite.argmax()]
    last_loss = loss[::-1][is_finite[::-1].argmax()]
    return ~is_valid | _has_blown_up(first_loss, last_loss, state)


def _has_blown_up(
    first_loss: jax.Array, loss: jax.Array, state: optax.OptState
) -> jax.Array:
    if states_with_prox(state):  # The loss is then only a part of the objective.
        return jnp.zeros_like(loss, bool)
    dtype = working_dtype(loss)  # 1e6 would overflow in float16.
    first_loss = cast(first_loss, dtype)
    rise = cast(loss, dtype) - first_loss
    return rise > _BLOW_UP * jnp.maximum(1, abs(first_loss))

"""From the loop's last values to the user's `Trajectory`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from agghb_optax._checks import is_traced
from agghb_optax._trajectory import scan
from agghb_optax._trajectory.groups import Groups, drop_repeats
from agghb_optax._trajectory.plan import Plan
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._types import Scalar


class Outcome(NamedTuple):
    """A finished run, or several: the loop's last state, and the log."""

    loop: scan.LoopState
    ending: scan.Ending


def make_trajectory(
    plan: Plan, outcome: Outcome, start_step: Scalar, groups: Groups | None
) -> Trajectory:
    loop, (log, diverged) = drop_repeats(outcome, groups)
    if not is_traced(start_step):
        # Adding on the host saves compiling a program just for that.
        start_step = jax.device_get(start_step)
    steps = jax.device_put(start_step + plan.recorded_steps())
    if loop.stop is not None and not plan.is_sweep:  # A sweep's runs share their steps.
        steps = _repeat_after_stop(steps, loop.stop.record_index)
    return Trajectory(
        params=loop.train_state.params,
        state=loop.train_state.state,
        steps=steps,
        loss=log.loss,
        grad_norm=log.grad_norm,
        diverged=diverged,
        records=log.extra,
    )


@jax.jit
def _repeat_after_stop(steps: jax.Array, stop_index: jax.Array) -> jax.Array:
    """Gives each record after a stop the step of that stop."""
    # If the run never stopped, the index is -1, which picks the last step.
    return jnp.minimum(steps, steps[stop_index])

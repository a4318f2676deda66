"""The solver's loop, which goes in *rounds*.

A round first renews the gauge at the best point, and asks for a verdict on that point.
If the run goes on, it then takes about as many steps as all rounds before it. The
momentum lasts from round to round, unless the gauge changes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._minimize import verdict
from agghb_optax._minimize.arrays import coarsest_eps, times
from agghb_optax._minimize.centring import Centring
from agghb_optax._minimize.descent import Descent, descend
from agghb_optax._minimize.gauge import Candidate, Gauge, cost_of_renewal, renew
from agghb_optax._minimize.problem import Evaluation, Problem
from agghb_optax._minimize.solution import Status
from agghb_optax._transform.trees.trainable import Arrays

# These were chosen on the TUNING halves in experiments/solvers/.
_USUAL_STEPS = 128  # In a round, unless the gradients so far are more.
_STEPS_ON_A_GUESS = 16  # In a round in which a step size is only guessed.

_TIED_WITHIN = 32  # Objectives that differ by so many roundings are equal.


class Limits(NamedTuple):
    tolerance: jax.Array | None
    max_steps: jax.Array


class Found(NamedTuple):
    """The result. A solution is a fixed point of the step at these ``step_sizes``."""

    params: Arrays
    value: jax.Array
    centring: Centring
    step_sizes: Arrays
    status: jax.Array
    num_gradients: jax.Array


class _Carry(NamedTuple):
    gauge: Gauge
    descent: Descent
    fading: verdict.Fading
    status: jax.Array


def solve(problem: Problem, x: Arrays, limits: Limits) -> Found:
    """Takes rounds from ``x`` until there is a verdict, or no gradient is left."""
    gauge = Gauge.first(problem, x)
    start = gauge.start
    if limits.tolerance is not None:
        limits = limits._replace(tolerance=cast(limits.tolerance, start.value.dtype))
    first = _Carry(
        gauge,
        Descent.starting_at(start, lowest=start, num_gradients=jnp.int32(1)),
        verdict.Fading.at_start(x),
        Status.first_of((~start.is_finite, Status.NOT_FINITE)),
    )

    def goes_on(carry: _Carry) -> jax.Array:
        needed = carry.descent.num_gradients + cost_of_renewal(problem)
        return (carry.status == Status.RUNNING) & (needed <= limits.max_steps)

    take_round = functools.partial(_round, problem, limits)
    gauge, descent, _, status = jax.lax.while_loop(goes_on, take_round, first)
    judged = descent.stillest
    end = optax.tree.where(
        status == Status.CONVERGED, judged.point, descent.best(problem)
    )
    return Found(
        params=gauge.centring.uncentre(end.params),
        value=end.value,
        centring=gauge.centring,
        step_sizes=times(judged.rate, gauge.tied),
        status=jnp.where(status == Status.RUNNING, int(Status.OUT_OF_STEPS), status),
        num_gradients=descent.num_gradients,
    )


def _round(problem: Problem, limits: Limits, carry: _Carry) -> _Carry:
    old_gauge, descent, fading, _ = carry
    tolerance, max_steps = limits
    has_stalled = descent.has_stalled(tolerance)
    point = _point_to_judge(problem, descent, tolerance)

    gauge, measured = renew(problem, old_gauge, point, descent.num_gradients, max_steps)
    point = point.recentred(old_gauge.centring, gauge.centring)
    lowest = descent.lowest.recentred(old_gauge.centring, gauge.centring)

    status, judged, fading, num_gradients, is_guessed = verdict.judge(
        problem,
        gauge,
        measured,
        fading,
        descent.stillest._replace(point=point),
        has_stalled,
        tolerance,
        max_steps,
    )

    descent = descent._replace(lowest=lowest, num_gradients=num_gradients)
    descent = _resume(descent, judged, measured.has_changed, has_stalled)

    usual_steps = jnp.maximum(_USUAL_STEPS, num_gradients)
    num_steps = jnp.where(is_guessed, _STEPS_ON_A_GUESS, usual_steps)
    num_steps = jnp.where(status == Status.RUNNING, num_steps, 0)
    end = jnp.minimum(num_gradients + num_steps, max_steps)
    descent = descend(problem, gauge, tolerance, descent, max_gradients=end)
    return _Carry(gauge, descent, fading, status)


def _resume(
    descent: Descent, judged: Candidate, is_new_gauge: jax.Array, has_stalled: jax.Array
) -> Descent:
    """Returns the descent with which a round's steps start.

    Under a new gauge it starts afresh from the judged point. After a stall that did not
    end the run, it gets new patience, and any new point replaces the judged one.
    """
    fresh = Descent.starting_at(judged.point, descent.lowest, descent.num_gradients)
    descent = optax.tree.where(is_new_gauge, fresh, descent)
    to_beat = jnp.where(has_stalled, jnp.inf, judged.residual_length)
    return descent._replace(
        stillest=judged._replace(residual_length=to_beat),
        progress=optax.tree.where(has_stalled, fresh.progress, descent.progress),
    )


def _point_to_judge(
    problem: Problem, descent: Descent, tolerance: jax.Array | None
) -> Evaluation:
    """Returns the stillest point if it may be a solution or is as low as any other."""
    stillest, best = descent.stillest.point, descent.best(problem)
    may_be_solution = descent.has_stalled(tolerance) & descent.has_small_residual(
        tolerance
    )
    rounding = _TIED_WITHIN * coarsest_eps(best.params) * abs(best.value)
    is_as_low = stillest.value <= best.value + rounding
    return optax.tree.where(may_be_solution | is_as_low, stillest, best)

"""Following a solver: its error, its calls of the loss and its time, at each step.

A solver is timed once it is compiled, on just the steps that it needed, and the best of
three times counts.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from scipy import optimize

from agghb_optax import minimize
from experiments.results.job import Values
from experiments.solvers.methods import LBFGSB_MEMORY, Iterate, Solver

GAP = 1e-6

_TIMINGS = 3
_SHORTEST_FIRST_STEP = 1e-9  # Of L-BFGS-B, whose own has the length 1.
# An error is still if it changed by at most this share in each of so many steps.
_STILL_SHARE, _STILL_STEPS = 1e-13, 50


class Curve(NamedTuple):
    """A solver's run, with an entry for the start and for each step.

    Attributes:
        seconds: Returns the time that this many steps take.
    """

    errors: np.ndarray
    gradients: np.ndarray
    values: np.ndarray
    seconds: Callable[[int], float]


class Task(NamedTuple):
    """A loss, its data and its start. ``error(x, *args)`` measures a point."""

    loss: Callable[..., jax.Array]
    error: Callable[..., jax.Array]
    args: tuple[Any, ...]
    start: np.ndarray


def follow(solver: Solver, task: Task, steps: int, enough: float = -np.inf) -> Curve:
    """Runs a solver. It stays put once its error is at most ``enough``, or is still."""

    def advance(iterate: Iterate, args: tuple[Any, ...]) -> Iterate:
        return solver.step(lambda x: task.loss(x, *args), iterate)

    @jax.jit
    def record_all(first: Iterate, args: tuple[Any, ...]) -> tuple[jax.Array, ...]:
        def record_one(carry: tuple[Iterate, jax.Array], _: None) -> tuple[Any, Any]:
            iterate, recent_errors = carry
            error = task.error(iterate.x, *args)
            recent_errors = jnp.append(recent_errors[1:], error)
            changes = abs(jnp.diff(recent_errors))
            is_still = jnp.all(changes <= _STILL_SHARE * abs(error))
            following = jax.lax.cond(
                (error <= enough) | is_still,
                lambda: iterate,
                lambda: advance(iterate, args),
            )
            record = (error, iterate.gradients, iterate.values)
            return (following, recent_errors), record

        no_errors = jnp.full(_STILL_STEPS + 1, jnp.nan)
        return jax.lax.scan(record_one, (first, no_errors), length=steps + 1)[1]

    @jax.jit
    def only_advance(first: Iterate, args: tuple[Any, ...], count: int) -> jax.Array:
        return jax.lax.fori_loop(0, count, lambda _, x: advance(x, args), first).x

    def seconds(count: int) -> float:
        only_advance(first, task.args, 0).block_until_ready()  # This compiles it.
        call = functools.partial(only_advance, first, task.args, count)
        return best_time(call)

    start = jnp.asarray(task.start)
    first = Iterate(start, solver.init(start), jnp.zeros((), int), jnp.zeros((), int))
    errors, gradients, values = jax.device_get(record_all(first, task.args))
    return Curve(errors, gradients, values, seconds)


def follow_minimize(
    task: Task, prox: Any, steps: int, rivals: Sequence[Curve]
) -> Curve:
    """Calls `minimize` with several ``max_steps``. Entry k is its result for k.

    The budgets grow geometrically, and a bisection then finds the least that reaches
    the target. So the curve is a staircase, which is exact at the target.
    """

    @jax.jit
    def solve(args: tuple[Any, ...], budget: int) -> jax.Array:
        solution = minimize(task.loss, task.start, prox, args=args, max_steps=budget)
        return task.error(solution.params, *args)

    errors = np.full(steps + 1, np.nan)

    def error_after(budget: int) -> float:
        errors[budget] = solve(task.args, budget)
        return errors[budget]

    def seconds(budget: int) -> float:
        return best_time(functools.partial(solve, task.args, budget))

    errors[0] = error_after(1)
    least = error_after(steps)
    counts = np.arange(steps + 1)
    target = target_for([Curve(errors, counts, counts, seconds), *rivals])
    for budget in np.unique(np.geomspace(1, steps, 60).astype(int)).tolist():
        if error_after(budget) - least <= GAP**2 * (errors[0] - least):
            break
    enough = arrival(errors, target)
    if enough:
        too_few = int(np.flatnonzero(errors[:enough] > target)[-1])
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if error_after(middle) <= target:
                enough = middle
            else:
                too_few = middle
    return Curve(np.fmin.accumulate(errors), counts, counts, seconds)


def follow_lbfgsb(
    task: Task, bounds: Sequence[Any], steps: int, memory: int = LBFGSB_MEMORY
) -> Curve:
    """SciPy's L-BFGS-B on the compiled loss. Each of its calls counts as a step.

    It often gives up early, so it starts again for as long as that helps. If a start
    did not help, its first step may have overflowed, so the next takes a shorter one.
    """
    value_and_grad = jax.jit(jax.value_and_grad(task.loss))
    jax.block_until_ready(value_and_grad(task.start, *task.args))

    @threadpoolctl.threadpool_limits.wrap(1)  # SciPy's threads would fight JAX's.
    def run(max_calls: int, observe: Callable[[np.ndarray], float]) -> list[float]:
        """Returns what ``observe`` says at the start, and after each call."""
        seen = [observe(task.start)]
        x, value, unit = task.start.ravel(), np.inf, 1.0

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            point = (unit * z).reshape(task.start.shape)
            value, grad = value_and_grad(point, *task.args)
            result = float(value), unit * np.ravel(grad)
            seen.append(observe(point))
            return result

        while len(seen) <= max_calls and unit > _SHORTEST_FIRST_STEP:
            options = {"maxfun": max_calls + 1 - len(seen), "maxcor": memory}
            found = optimize.minimize(
                evaluate,
                x / unit,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(*(np.divide(b, unit) for b in bounds)),
                options=options | {"ftol": 0, "gtol": 0},
            )
            if found.fun < value:
                x, value = unit * found.x, found.fun
            else:
                unit /= 16
        return seen

    def seconds(calls: int) -> float:
        clocks = (run(calls, lambda _: time.perf_counter()) for _ in range(_TIMINGS))
        return min(clock[calls] - clock[0] for clock in clocks)

    error = jax.jit(task.error)
    errors = np.array(run(steps, lambda x: float(error(x, *task.args))))
    # It may have stopped early, or have gone a few calls too far.
    calls = np.minimum(np.arange(steps + 1), len(errors) - 1)
    return Curve(errors[calls], calls, calls, seconds)


def target_for(curves: Sequence[Curve]) -> float:
    least = min(np.nanmin(curve.errors) for curve in curves)
    return least + GAP * (curves[0].errors[0] - least)


def arrival(errors: np.ndarray, target: float) -> int | None:
    """Returns the first step whose error is at most the target, if there is one."""
    has_arrived = errors <= target
    return int(has_arrived.argmax()) if has_arrived.any() else None


def measure(curves: dict[str, Curve], target: float) -> Values:
    """Returns what is saved. The seconds are NaN for a solver that never arrived."""

    def seconds(curve: Curve) -> float:
        step = arrival(curve.errors, target)
        return np.nan if step is None else curve.seconds(step)

    return {
        "solvers": np.array(list(curves)),
        "target": target,
        "errors": np.array([curve.errors for curve in curves.values()]),
        "gradients": np.array([curve.gradients for curve in curves.values()]),
        "values": np.array([curve.values for curve in curves.values()]),
        "seconds": np.array([seconds(curve) for curve in curves.values()]),
    }


def timed(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def best_time(call: Callable[[], object]) -> float:
    return min(timed(call) for _ in range(_TIMINGS))

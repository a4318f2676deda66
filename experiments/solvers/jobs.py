"""The protocol: what each solver needs to reach a target, in float64.

- On a composite problem, the target is to close all but `GAP` of the gap between the
  start and the least objective that any solver finds.
- On one of the paper's problems, it is the error of AggHB after 1,000 steps at the best
  of the paper's 15 rates. For `nonconvex` that error is the squared gradient norm.

A solver is timed once it is compiled, on just the steps that it needed, and the best of
three times counts. SciPy's L-BFGS-B is timed once, and calls the loss from Python.
"""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from scipy import optimize

from experiments import methods as heavy_ball_family
from experiments.data import named
from experiments.data.dataset import Dataset
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.job import Job, Progress, Values
from experiments.solvers import methods, problems
from experiments.solvers.methods import Iterate, Solver

GAP = 1e-6
TUNED_STEPS = 1000
AUTO = "auto_agghb"
RESTARTED = "FISTA, restarts"
NEVER_LENGTHENED = "FISTA, restarts, no growth"
# What the several betas add: auto_agghb with fewer.
ABLATIONS = {
    f"betas {betas}": betas
    for betas in ((0.0, 0.999), (0.999,), (0.99,), (0.9,), (0.0,))
}
PAPERS = {
    f"{name}-{kind}": (name, kind)
    for name in named.PAPERS
    for kind in logistic.PROBLEMS
}
NAMES = (*PAPERS, *problems.PROBLEMS)

_LEAST_SQUARED_NORM = 1e-20  # Below this, a gradient of the paper's losses is rounding.
_TIMINGS = 3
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


# The two kinds of job


def jobs(names: Sequence[str], data_dir: Path | None, steps: int) -> list[Job]:
    load = functools.cache(functools.partial(named.load_named, data_dir=data_dir))
    return [
        paper_job(load(PAPERS[name][0]), PAPERS[name][1], steps)
        if name in PAPERS
        else composite_job(name, load, steps)
        for name in NAMES
        if name in names
    ]


def composite_job(name: str, load: problems.Load, steps: int) -> Job:
    def compute(progress: Progress) -> Values:
        with jax.enable_x64():
            problem = problems.PROBLEMS[name](load)
            task = composite_task(problem)
            curves = _follow_all(_composite_solvers(problem), task, steps, progress)
            if problem.bounds is not None:
                curves["L-BFGS-B"] = _lbfgsb(task, problem.bounds, steps)
            return _measure(curves, target_for(list(curves.values())))

    half = "tuning" if name in problems.TUNING else "unseen"
    settings = {"problem": name, "part": half, "steps": steps}
    return Job(name, settings, compute, runs_alone=True)


def paper_job(dataset: Dataset, kind: str, steps: int) -> Job:
    def squared_gradient(x: jax.Array, *args: Any) -> jax.Array:
        return jnp.sum(jax.grad(logistic.loss)(x, *args) ** 2)

    def compute(progress: Progress) -> Values:
        problem = logistic.make_problem(dataset, kind)
        with jax.enable_x64():
            target, sweep_seconds = _tuned_error(problem, kind)
            error = squared_gradient if kind == "nonconvex" else logistic.loss
            start = np.zeros(problem.A.shape[1])
            task = Task(logistic.loss, error, problem.args(), start)
            solvers = {AUTO: methods.auto(None), "L-BFGS": methods.lbfgs()}
            curves = _follow_all(
                solvers, task, min(steps, TUNED_STEPS), progress, target
            )
            return _measure(curves, target) | {"sweep_seconds": sweep_seconds}

    name = f"{dataset.name}-{kind}"
    settings = {"problem": name, "part": "paper", "steps": steps}
    return Job(name, settings | {"sha256": dataset.digest()}, compute, runs_alone=True)


def composite_task(problem: problems.Composite) -> Task:
    def objective(x: jax.Array, *args: Any) -> jax.Array:
        return problem.loss(x, *args) + problem.prox.penalty(x)

    return Task(problem.loss, objective, jax.device_put(problem.args), problem.start)


def _composite_solvers(problem: problems.Composite) -> dict[str, Solver]:
    solvers = {
        AUTO: methods.auto(problem.prox),
        "FISTA": methods.fista(problem.prox, restarts=False),
        RESTARTED: methods.fista(problem.prox, restarts=True),
        NEVER_LENGTHENED: methods.fista(problem.prox, restarts=True, growth=1),
    }
    if problem.L is not None:
        solvers["greedy FISTA"] = methods.greedy_fista(problem.prox, problem.L)
    for name, betas in ABLATIONS.items():
        solvers[name] = methods.auto(problem.prox, betas)
    return solvers


def _tuned_error(problem: logistic.Problem, kind: str) -> tuple[float, float]:
    """Returns AggHB's error at its best rate, and the seconds of the compiled sweep."""
    method = heavy_ball_family.aggregated(logreg.AGGHB_BETAS[kind])
    rates = np.array(logreg.GRID) / problem.L
    sweep = functools.partial(logreg.curves, problem, [method], rates, TUNED_STEPS)
    runs = sweep()
    seconds = _seconds(sweep)
    if kind == "nonconvex":
        least = np.nanmin(runs["grad_norm"][0, :, -1]) ** 2
        return max(least, _LEAST_SQUARED_NORM), seconds
    with_rounding = 1 + 16 * np.finfo(float).eps
    return np.nanmin(runs["loss"][0, :, -1]) * with_rounding, seconds


# Following a solver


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
        return min(_seconds(call) for _ in range(_TIMINGS))

    start = jnp.asarray(task.start)
    first = Iterate(start, solver.init(start), jnp.zeros((), int), jnp.zeros((), int))
    errors, gradients, values = jax.device_get(record_all(first, task.args))
    return Curve(errors, gradients, values, seconds)


def _follow_all(
    solvers: dict[str, Solver],
    task: Task,
    steps: int,
    progress: Progress,
    enough: float = -np.inf,
) -> dict[str, Curve]:
    curves = {}
    for done, (name, solver) in enumerate(solvers.items()):
        progress(done, len(solvers), name)
        curves[name] = follow(solver, task, steps, enough)
    return curves


def _lbfgsb(task: Task, bounds: Sequence[float], steps: int) -> Curve:
    """SciPy's L-BFGS-B on the compiled loss. Each of its calls counts as a step."""
    value_and_grad = jax.jit(jax.value_and_grad(task.loss))
    errors = [float(value_and_grad(task.start, *task.args)[0])]
    times = [time.perf_counter()]

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x.reshape(task.start.shape), *task.args)
        errors.append(float(value))
        times.append(time.perf_counter())
        return errors[-1], np.ravel(grad)

    options = {"maxfun": steps, "maxiter": steps, "ftol": 0, "gtol": 0}
    with threadpoolctl.threadpool_limits(1):  # SciPy's threads would fight JAX's.
        optimize.minimize(
            evaluate,
            task.start.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(*bounds),
            options=options,
        )
    # It may have stopped early, or have gone a few calls too far.
    calls = np.minimum(np.arange(steps + 1), len(errors) - 1)
    return Curve(np.array(errors)[calls], calls, calls, lambda i: times[i] - times[0])


def target_for(curves: Sequence[Curve]) -> float:
    least = min(np.nanmin(curve.errors) for curve in curves)
    return least + GAP * (curves[0].errors[0] - least)


def arrival(errors: np.ndarray, target: float) -> int | None:
    """Returns the first step whose error is at most the target, if there is one."""
    has_arrived = errors <= target
    return int(has_arrived.argmax()) if has_arrived.any() else None


def _measure(curves: dict[str, Curve], target: float) -> Values:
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


def _seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began

"""The protocol: what each solver needs to reach a target, in float64.

- On a composite problem, the target is to close all but `GAP` of the gap between the
  start and the least objective that any solver finds.
- On a problem in raw units it is the same, and raw_jobs.py has the solvers.
- On one of the paper's problems, it is the error of AggHB after 1,000 steps at the best
  of the paper's 15 rates. For `nonconvex` that error is the squared gradient norm.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import methods as heavy_ball_family
from experiments.data import named
from experiments.data.dataset import Dataset
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.job import Job, Progress, Values
from experiments.solvers import methods, problems, raw_jobs, raw_problems
from experiments.solvers.curves import (
    Curve,
    Task,
    follow,
    follow_lbfgsb,
    follow_minimize,
    measure,
    target_for,
    timed,
)
from experiments.solvers.methods import Solver
from experiments.solvers.raw_jobs import AUTO, LBFGSB, MINIMIZE

TUNED_STEPS = 1000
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
NAMES = (*PAPERS, *problems.PROBLEMS, *raw_problems.PROBLEMS)

_LEAST_SQUARED_NORM = 1e-20  # Below this, a gradient of the paper's losses is rounding.


def jobs(names: Sequence[str], data_dir: Path | None, steps: int) -> list[Job]:
    load = functools.cache(functools.partial(named.load_named, data_dir=data_dir))

    def job(name: str) -> Job:
        if name in PAPERS:
            return paper_job(load(PAPERS[name][0]), PAPERS[name][1], steps)
        if name in raw_problems.PROBLEMS:
            return raw_jobs.job(name, load, steps)
        return composite_job(name, load, steps)

    return [job(name) for name in NAMES if name in names]


def composite_job(name: str, load: problems.Load, steps: int) -> Job:
    def compute(progress: Progress) -> Values:
        with jax.enable_x64():
            problem = problems.PROBLEMS[name](load)
            task = composite_task(problem)
            curves = _follow_all(_composite_solvers(problem), task, steps, progress)
            if problem.bounds is not None:
                curves[LBFGSB] = follow_lbfgsb(task, problem.bounds, steps)
            rivals = list(curves.values())
            curves[MINIMIZE] = follow_minimize(task, problem.prox, steps, rivals)
            return measure(curves, target_for(list(curves.values())))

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
            return measure(curves, target) | {"sweep_seconds": sweep_seconds}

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
    seconds = timed(sweep)
    if kind == "nonconvex":
        least = np.nanmin(runs["grad_norm"][0, :, -1]) ** 2
        return max(least, _LEAST_SQUARED_NORM), seconds
    with_rounding = 1 + 16 * np.finfo(float).eps
    return np.nanmin(runs["loss"][0, :, -1]) * with_rounding, seconds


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

"""The time to solve the composite problems of `solvers`, beside JAXopt's FISTA."""

import functools
import importlib.util
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.timing import take_turns
from experiments.data import named
from experiments.results.markdown import table
from experiments.solvers import jobs, methods, problems
from experiments.solvers.methods import Iterate, Solver

STEPS = 5000


def jaxopt_fista(problem: problems.Composite) -> Solver:
    """JAXopt's ``ProximalGradient`` at its defaults. Its calls are not counted."""
    import jaxopt

    def make(loss: Callable[..., jax.Array]) -> Any:
        return jaxopt.ProximalGradient(loss, lambda x, _, scale: problem.prox(x, scale))

    def init(x: jax.Array) -> Any:
        return make(lambda x: problem.loss(x, *problem.args)).init_state(x, None)

    def step(loss: methods.Loss, old: Iterate) -> Iterate:
        x, state = make(loss).update(old.x, old.state, None)
        return old._replace(x=x, state=state)

    return Solver(init, step)


def solver_tables(rounds: int, data_dir: Path | None) -> Iterator[str]:
    if importlib.util.find_spec("jaxopt") is None:
        yield "No JAXopt: pip install '.[peers]' adds it."
        return
    load = functools.partial(named.load_named, data_dir=data_dir)
    with jax.enable_x64():
        results = {
            name: _compare(make(load), max(1, rounds // 5))
            for name, make in problems.PROBLEMS.items()
        }
    rows = [[name, *cells, f"{ratio:.2f}"] for name, (cells, ratio) in results.items()]
    for half, names in (("tuning", problems.TUNING), ("unseen", problems.UNSEEN)):
        mean = statistics.geometric_mean(results[name][1] for name in names)
        rows.append([f"geometric mean, {half} half", "", "", f"{mean:.2f}"])
    yield table(
        ["problem", "auto_agghb, steps", "JAXopt, steps", "time / JAXopt"], rows
    )


def _compare(problem: problems.Composite, rounds: int) -> tuple[list[str], float]:
    """Returns the steps of both to the target of `solvers`, and their ratio of times.

    One that never gets there is timed on all of its steps.
    """
    task = jobs.composite_task(problem)
    solvers = (methods.auto(problem.prox), jaxopt_fista(problem))
    curves = [jobs.follow(solver, task, STEPS) for solver in solvers]
    target = jobs.target_for(curves)
    arrivals = [jobs.arrival(curve.errors, target) for curve in curves]
    samplers: dict[str, Callable[[], float]] = {
        name: functools.partial(curve.seconds, STEPS if steps is None else steps)
        for name, curve, steps in zip(("ours", "JAXopt"), curves, arrivals, strict=True)
    }
    times = take_turns(samplers, rounds)
    cells = [f">{STEPS:,}" if steps is None else f"{steps:,}" for steps in arrivals]
    return cells, float(np.median(times["ours"] / times["JAXopt"]))

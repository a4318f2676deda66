"""HB and AggHB on a logistic problem, over a grid of step sizes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax import sweep
from experiments import methods
from experiments.data.libsvm import Dataset
from experiments.problems import logistic, optimum
from experiments.results.job import Job, Progress, Result, Values, lowest

GRID = tuple(2.0**k for k in range(-6, 9))
BASELINES = (0.9, 0.95, 0.99)

_RECORDS = 200  # About this many points on a curve.
_WORKING_BYTES = 4e8  # What the runs that advance together may take.
_ROUNDING = 16  # Errors within this many units of rounding count as zero.


def job(
    dataset: Dataset,
    kind: str,
    steps: int,
    dtype: str,
    betas: Sequence[float] | None = None,
    grid: Sequence[float] = GRID,
    prefix: str = "",
) -> Job:
    """One problem. By default AggHB has the paper's betas for it."""
    if betas is None:
        betas = methods.PAPER_BETAS[: 2 if kind == "nonconvex" else 3]
    family = [*map(methods.heavy_ball, BASELINES), methods.aggregated(betas)]
    problem = logistic.make_problem(dataset, kind)
    settings = {
        "dataset": dataset.name,
        "sha256": dataset.digest(),
        "problem": kind,
        "steps": steps,
        "dtype": dtype,
        "methods": [method.name for method in family],
        "grid": sorted(set(grid)),
    }

    def compute(progress: Progress) -> Values:
        rates = np.array(settings["grid"]) / problem.L
        with jax.enable_x64(dtype == "float64"):
            values = curves(problem, family, rates, steps, progress)
        values |= {"L": problem.L, "L0": problem.L0, "shape": np.array(problem.A.shape)}
        if kind != "nonconvex":
            best = optimum.solve(problem)
            values |= {"f_star": best.value, "f_star_grad_norm": best.grad_norm}
            values["solver"] = best.solver
        return values

    return Job(prefix + kind, settings, compute)


def curves(
    problem: logistic.Problem,
    family: Sequence[methods.Method],
    rates: np.ndarray,
    steps: int,
    progress: Progress | None = None,
) -> Values:
    """Runs from x = 0. The curves' axes are method, step size and record."""
    rows, columns = problem.A.shape
    hyperparams = methods.stack(family, rates)
    run_bytes = 8 * (4 * rows + (6 + 2 * hyperparams["betas"].shape[1]) * columns)

    @jax.jit  # Returning no parameters and no state spares their memory.
    def program(args: Any, hyperparams: Any) -> Values:
        result = sweep(
            logistic.loss,
            jnp.zeros(columns),
            methods.make_optimizer,
            hyperparams,
            steps,
            args=args,
            record_every=max(1, steps // _RECORDS),
            progress=progress,
            batch_size=max(1, int(_WORKING_BYTES // run_bytes)),
        )
        shape = len(family), len(rates), -1
        return {
            "steps": result.steps,
            "loss": result.loss.reshape(shape),
            "grad_norm": result.grad_norm.reshape(shape),
            "diverged": result.diverged.reshape(shape[:2]),
        }

    return jax.device_get(program(problem.args(), hyperparams))


class Tuned(NamedTuple):
    """A method's best run at one budget. Its errors are NaN if all runs diverged."""

    method: str
    a: float
    learning_rate: float
    curve: np.ndarray
    at_edge: bool
    erratic: bool  # The loss was above its start after a tenth of the budget.

    @property
    def error(self) -> float:
        return float(self.curve[-1])


def tune(result: Result, record: int = -1) -> list[Tuned]:
    """For each method, the step size with the least error at that record."""
    values, grid = result.values, result.settings["grid"]
    if "f_star" in values:
        errors = values["loss"].astype(float) - values["f_star"]
    else:
        with np.errstate(over="ignore"):
            errors = values["grad_norm"].astype(float) ** 2
    errors[values["diverged"]] = np.nan
    end = record % errors.shape[-1] + 1
    tuned = []
    for j, method in enumerate(result.settings["methods"]):
        i = lowest(errors[j, :, end - 1])
        rate, at_edge = grid[i] / values["L"], i in (0, len(grid) - 1)
        loss = values["loss"][j, i]
        erratic = bool(np.any(loss[end // 10 : end] > loss[0]))
        tuned.append(Tuned(method, grid[i], rate, errors[j, i, :end], at_edge, erratic))
    return tuned


def budgets(result: Result) -> dict[int, int]:
    """The recorded steps nearest to 10%, 30% and all of the run, with their index."""
    steps = result.values["steps"]
    records = [
        max(1, np.abs(steps - part * steps[-1]).argmin()) for part in (0.1, 0.3, 1)
    ]
    return {int(steps[i]): int(i) for i in records}


def rounding_level(result: Result) -> float:
    """The least error that the run's precision can tell from zero."""
    eps = float(np.finfo(result.settings["dtype"]).eps)
    if "f_star" in result.values:
        return _ROUNDING * eps * np.log(2)  # The loss starts at log 2.
    # The gradient is a sum of terms whose squared norm is at most 4 * L0.
    return _ROUNDING * eps**2 * 4 * result.values["L0"]

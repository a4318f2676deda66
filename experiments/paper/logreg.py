"""HB and AggHB on a logistic problem, over a grid of step sizes."""

from collections.abc import Sequence

import jax
import numpy as np

from agghb_optax import sweep
from experiments import methods
from experiments.data.dataset import Dataset
from experiments.problems import logistic, optimum
from experiments.results.job import (
    Job,
    Progress,
    Values,
    part_of,
    silent,
)

GRID = tuple(2.0**k for k in range(-6, 9))
BASELINES = (0.9, 0.95, 0.99)

_RECORDS = 200  # About this many points on a curve.
_WORKING_BYTES = 4e8  # What the runs that advance together may take.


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
        values: Values = {
            "L": problem.L,
            "L0": problem.L0,
            "shape": np.array(problem.A.shape),
            "positive": dataset.positive,
            "summary": np.array(dataset.summary, str),
            "warnings": np.array(dataset.warnings, str),
            "source": np.array(dataset.source, str),
        }
        if kind != "nonconvex":  # First, so that no finished sweep waits for it.
            best = optimum.solve(problem, part_of(progress, 0, 10))
            values |= {"f_star": best.value, "f_star_grad_norm": best.grad_norm}
            values |= {"f_star_accuracy": best.accuracy, "solver": best.solver}
        rest = lambda done, total, stage="": progress(total + 9 * done, 10 * total)
        rates = np.array(settings["grid"]) / problem.L
        with jax.enable_x64(dtype == "float64"):
            return values | curves(problem, family, rates, steps, rest)

    return Job(prefix + kind, settings, compute)


def curves(
    problem: logistic.Problem,
    family: Sequence[methods.Method],
    rates: np.ndarray,
    steps: int,
    progress: Progress = silent,
) -> Values:
    """Runs from x = 0. The curves' axes are method, step size and record."""
    hyperparams, args = methods.stack(family, rates), problem.args()
    runs, m = hyperparams["betas"].shape
    batches = -(-runs // max(1, int(_WORKING_BYTES // problem.run_bytes(m))))
    width, parts = -(-runs // batches), []
    for i in range(batches):  # Not sweep's own batches, which would keep every state.
        rows = np.minimum(i * width + np.arange(width), runs - 1)
        result = sweep(
            logistic.loss,
            np.zeros(problem.A.shape[1]),
            methods.make_optimizer,
            {name: values[rows] for name, values in hyperparams.items()},
            steps,
            args=args,
            record_every=max(1, steps // _RECORDS),
            progress=part_of(progress, i, batches),
        )
        parts.append(jax.device_get((result.loss, result.grad_norm, result.diverged)))
    loss, norm, diverged = (
        np.concatenate(part)[:runs] for part in zip(*parts, strict=True)
    )
    shape = len(family), len(rates), -1
    return {
        "steps": np.asarray(result.steps),
        "loss": loss.reshape(shape),
        "grad_norm": norm.reshape(shape),
        "diverged": diverged.reshape(shape[:2]),
    }

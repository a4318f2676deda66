"""Runs at the paper's and at the safe step size, and the best rates on quadratics."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax
from scipy import optimize, sparse

from agghb_optax import agghb, exponential_betas, run, theory
from experiments import methods
from experiments.data import bundled
from experiments.methods import PAPER_BETAS
from experiments.problems import logistic, optimum
from experiments.results.job import Job, Progress, Values

RIDGE = 0.1  # As a fraction of L0: enough for the linear rate to show in 1e5 steps.
THEOREMS = ("paper", "safe")
FAMILY = (
    methods.heavy_ball(0.9),
    methods.heavy_ball(0.99),
    methods.nesterov(0.9),
    methods.nesterov(0.99),
    methods.aggregated(exponential_betas(3)),
    methods.aggregated(exponential_betas(4)),
)


def jobs(steps: int, dtype: str) -> list[Job]:
    """One job for each class of functions, and one for quadratics."""
    raw = bundled.breast_cancer()
    X = raw.features.toarray()
    dataset = dataclasses.replace(
        raw, features=sparse.csr_array((X - X.mean(0)) / X.std(0))
    )
    nonconvex = logistic.make_problem(dataset, "nonconvex")
    ridge = dataclasses.replace(nonconvex, lam=0.0, l2=RIDGE * nonconvex.L0)
    shared = {
        "dataset": "breast-cancer, standardised",
        "sha256": raw.digest(),
        "steps": steps,
        "ridge": RIDGE,
        "method": methods.aggregated(PAPER_BETAS).name,
        "theorems": list(THEOREMS),
    }
    if dtype != "float64":  # Folders in float64 do not say so.
        shared["dtype"] = dtype
    found = [
        Job(
            kind,
            shared | {"problem": kind},
            functools.partial(_both, problem, mu, steps, dtype),
        )
        for kind, problem, mu in [
            ("nonconvex", nonconvex, 0.0),
            ("convex", ridge, 0.0),
            ("strongly-convex", ridge, ridge.l2),
        ]
    ]
    settings = {"problem": "quadratic", "methods": [method.name for method in FAMILY]}
    return [*found, Job("quadratic", settings, _quadratic_rates)]


def _both(
    problem: logistic.Problem, mu: float, steps: int, dtype: str, progress: Progress
) -> Values:
    marks = np.unique(np.geomspace(1, steps, 200).round().astype(int))
    rates, errors, bounds = [], [], []
    with jax.enable_x64(dtype == "float64"):
        for theorem in THEOREMS:
            rate, observed, guarantee = (
                _nonconvex(problem, theorem, steps)
                if problem.lam
                else _convex(problem, mu, theorem, steps)
            )
            rates.append(rate)
            errors.append(observed[marks - 1])
            bounds.append([guarantee.bound(K) for K in marks])
            progress(len(rates), len(THEOREMS))
    return {"steps": marks, "learning_rate": rates, "error": errors, "bound": bounds}


def _nonconvex(
    problem: logistic.Problem, theorem: Any, steps: int
) -> tuple[float, np.ndarray, theory.Guarantee]:
    """The step size, the error after 1 ... steps steps, and the guarantee."""
    choose = theory.safe_stepsize if theorem == "safe" else theory.nonconvex_stepsize
    rate, x0 = choose(problem.L, PAPER_BETAS), np.zeros(problem.A.shape[1])
    result = run(
        logistic.loss, x0, agghb(rate, PAPER_BETAS), steps, args=problem.args()
    )
    gap = float(result.loss[0])  # An upper bound, as the loss is positive.
    guarantee = theory.nonconvex_guarantee(
        problem.L, rate, PAPER_BETAS, gap=gap, theorem=theorem
    )
    return (
        rate,
        np.minimum.accumulate(np.asarray(result.grad_norm[:-1]) ** 2),
        guarantee,
    )


def _convex(
    problem: logistic.Problem, mu: float, theorem: Any, steps: int
) -> tuple[float, np.ndarray, theory.Guarantee]:
    """As `_nonconvex`, for the error of the averaged iterate."""
    if theorem == "safe":
        rate, average = (
            theory.safe_stepsize(problem.L, PAPER_BETAS),
            theory.average_iterates(),
        )
    else:
        rate = theory.convex_stepsize(problem.L, PAPER_BETAS, mu)
        average = theory.average_iterates(mu, theory.constants(rate, PAPER_BETAS).F)
    best = optimum.solve(problem)
    result = run(
        logistic.loss,
        np.zeros_like(best.x),
        optax.chain(agghb(rate, PAPER_BETAS), average),
        steps,
        args=problem.args(),
        record=lambda _, state, *args: logistic.loss(state[-1].average, *args),
    )
    distance = float(np.linalg.norm(best.x))
    guarantee = theory.convex_guarantee(
        problem.L, rate, PAPER_BETAS, distance=distance, mu=mu, theorem=theorem
    )
    return rate, np.asarray(result.records[1:]) - best.value, guarantee


def best_rate(method: methods.Method, kappa: float) -> float:
    """The least quadratic rate on [1/kappa, 1] over all learning rates."""
    limit = theory.stability_limit(1, method.betas, method.weights)

    def rate(log_odds: float) -> float:  # Resolves both ends of (0, limit).
        step = limit / (1 + np.exp(-log_odds))
        return theory.quadratic_rate(
            1, step, method.betas, method.weights, mu=1 / kappa
        )

    return float(optimize.minimize_scalar(rate, bounds=(-15, 20), method="bounded").fun)


def _quadratic_rates(progress: Progress) -> Values:
    kappas = np.logspace(0.5, 7, 66)
    rates = [[best_rate(method, kappa) for kappa in kappas] for method in FAMILY]
    return {"kappa": kappas, "rate": rates}

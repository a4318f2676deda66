"""The jobs of `theory` that need certificates: the best rates, and untuned runs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from agghb_optax import exponential_betas, theory
from experiments import methods
from experiments.data.dataset import Dataset
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.job import Job, Progress, Values, part_of

RATIOS = (10.0, 100.0, 1e3, 1e4, 1e5)  # Of L to mu.
# Each family's betas, from the one that is left open.
FAMILIES: dict[str, Callable[[float], tuple[float, ...]]] = {
    "gradient descent": lambda _: (0.0,),
    "Heavy-Ball": lambda beta: (beta,),
    "AggHB, betas (0, β)": lambda beta: (0.0, beta),
}
UNTUNED = ("safe", "certified", "accelerated")
STEPS = 1000  # Of an untuned run, as of the paper's tuned ones.


def rates_job() -> Job:
    settings = {
        "problem": "certified-rates",
        "methods": [*FAMILIES],
        "ratios": [*RATIOS],
    }
    return Job("certified-rates", settings, _best_rates)


def untuned_job(dataset: Dataset, steps: int, dtype: str) -> Job:
    """The paper's tuned runs on its strongly convex problem, and three untuned ones."""
    tuned = logreg.job(dataset, "strongly-convex", min(steps, STEPS), dtype)

    def compute(progress: Progress) -> Values:
        values = tuned.compute(part_of(progress, 0, 2))
        problem = logistic.make_problem(dataset, "strongly-convex")
        settings, losses = _untuned_settings(problem.L, problem.l2), []
        with jax.enable_x64(dtype == "float64"):
            for rate, *buffers in settings:
                family = [methods.Method("", *buffers)]
                curve = logreg.curves(
                    problem, family, np.array([rate]), min(steps, STEPS)
                )
                losses.append(curve["loss"][0, 0])
        rates = [setting[0] for setting in settings]
        return values | {"untuned_rate": rates, "untuned_loss": losses}

    return Job(
        f"untuned-{dataset.name}", tuned.settings | {"untuned": [*UNTUNED]}, compute
    )


def slowness(betas: tuple[float, ...], ratio: float) -> float:
    """``1 / -log r``, for the best r that is certified at any learning rate."""
    rate = theory.certified_stepsize(1, betas, mu=1 / ratio)
    guarantee = theory.strongly_convex_guarantee(
        1, rate, betas, mu=1 / ratio, distance=1, theorem="certified"
    )
    return (guarantee.steps(1e-300) - guarantee.steps(1e-100)) / math.log(1e200)


def _untuned_settings(L: float, mu: float) -> list[Any]:
    paper, default, ones = methods.PAPER_BETAS, exponential_betas(3), (1.0,) * 3
    return [
        (theory.safe_stepsize(L, paper), paper, ones),
        (theory.certified_stepsize(L, default, mu=mu), default, ones),
        theory.accelerated(L, mu),
    ]


def _best_rates(progress: Progress) -> Values:
    found = []
    for ratio in RATIOS:
        found.append([_best_beta(betas, ratio) for betas in FAMILIES.values()])
        progress(len(found), len(RATIOS))
    return dict(zip(("beta", "slowness"), np.transpose(found), strict=True))


def _best_beta(betas: Callable[[float], Any], ratio: float) -> tuple[float, float]:
    """Searches the logarithm of the memory, up to a few times the root of L/mu."""
    if betas(0.5) == betas(0):
        return 0.0, slowness(betas(0), ratio)
    best = optimize.minimize_scalar(
        lambda memory: math.log(slowness(betas(-math.expm1(-memory)), ratio)),
        bounds=(0, math.log(3 * ratio**0.5)),
        method="bounded",
        options={"xatol": 0.02},
    )
    return -math.expm1(-best.x), math.exp(best.fun)

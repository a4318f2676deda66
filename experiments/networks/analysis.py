"""Choosing a learning rate on the validation split, and how much the choice matters."""

import numpy as np

from agghb_optax import theory
from experiments.results.job import Result, lowest

NEAR = 1.25  # A validation loss within this factor of the best is near it.


def validation(result: Result) -> np.ndarray:
    """Each rate's last validation loss, averaged over seeds. NaN if one diverged."""
    return result.values["validation"][..., -1].astype(float).mean(axis=0)


def chosen(result: Result) -> int:
    """The index of the best learning rate."""
    return lowest(validation(result))


def good_range(
    rates: np.ndarray, losses: np.ndarray, limit: float
) -> tuple[float, float] | None:
    """The unbroken range of rates around the best one where the loss is within limit.

    Its ends are interpolated on log axes. Beside a diverged run or the end of the
    grid, it ends at the last good rate.
    """
    best = lowest(losses)
    if not losses[best] <= limit:
        return None

    def end(direction: int) -> float:
        i = best
        while 0 <= i + direction < len(rates) and losses[i + direction] <= limit:
            i += direction
        j = i + direction
        if not 0 <= j < len(rates) or not np.isfinite(losses[j]):
            return float(rates[i])
        logs = np.log(losses[[i, j]]), np.log(rates[[i, j]])
        return float(np.exp(np.interp(np.log(limit), *logs)))

    return end(-1), end(1)


def near(result: Result, target: Result) -> tuple[float, float] | None:
    """The rates at which a method comes near the best loss of ``target``."""
    limit = NEAR * validation(target)[chosen(target)]
    return good_range(np.array(result.settings["rates"]), validation(result), limit)


def carried_over(source: Result, result: Result) -> float:
    """The rate that keeps the effective step of a tuned heavy ball."""
    (momentum,), rate = (
        source.settings["betas"],
        source.settings["rates"][chosen(source)],
    )
    betas, weights = result.settings["betas"], result.settings["weights"]
    return theory.stepsize_from_sgd(rate, momentum, betas, weights)

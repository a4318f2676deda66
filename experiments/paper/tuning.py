"""Choosing each method's step size from a logistic problem's saved curves."""

import math
from typing import NamedTuple

import numpy as np

from experiments.results.job import Result

_ROUNDING = 16  # Errors within this many units of rounding count as zero.


class Tuned(NamedTuple):
    """A method's best run at one budget. Its errors are NaN if it has none.

    Attributes:
        erratic: Whether the loss was above its start after a tenth of the budget.
        arrival: The step at which a run that ends at the `level` first got there.
            Infinite for any other.
    """

    method: str
    a: float
    learning_rate: float
    curve: np.ndarray
    at_edge: bool
    erratic: bool
    arrival: float

    @property
    def error(self) -> float:
        return float(self.curve[-1])

    @property
    def has_arrived(self) -> bool:
        return self.arrival < math.inf


def tune(result: Result, record: int = -1, steady: bool = False) -> list[Tuned]:
    """For each method, the step size with the least error at that record.

    Of those at the `level`, it is the first to get there. If ``steady``, erratic
    runs are left out.
    """
    values, grid = result.values, result.settings["grid"]
    end = record % len(values["steps"]) + 1
    errors, loss = _errors(result)[..., :end], values["loss"]
    erratic = np.any(loss[..., end // 10 : end] > loss[..., :1], axis=-1)
    errors[erratic & steady] = np.nan
    there = errors <= level(result)
    arrival = np.where(there[..., -1], values["steps"][there.argmax(axis=-1)], np.inf)
    tuned = []
    for j, method in enumerate(result.settings["methods"]):
        i = int(np.lexsort((errors[j, :, -1], arrival[j]))[0])  # NaN sorts last.
        choice = method, grid[i], grid[i] / values["L"], errors[j, i]
        tuned.append(
            Tuned(*choice, i in (0, len(grid) - 1), bool(erratic[j, i]), arrival[j, i])
        )
    return tuned


def budgets(result: Result) -> dict[int, int]:
    """The recorded steps nearest to 10%, 30% and all of the run, with their index."""
    steps = result.values["steps"]
    records = [
        max(1, np.abs(steps - part * steps[-1]).argmin()) for part in (0.1, 0.3, 1)
    ]
    return {int(steps[i]): int(i) for i in records}


def level(result: Result) -> float:
    """The least error that can be told from zero: rounding, or the doubt in f*."""
    if "f_star" not in result.values:
        return rounding_level(result)
    below = -np.nanmin(_errors(result), initial=0)  # A run may have beaten the solver.
    doubt = max(result.values.get("f_star_accuracy", 0), below)
    return max(rounding_level(result), float(doubt))


def rounding_level(result: Result) -> float:
    eps = float(np.finfo(result.settings["dtype"]).eps)
    if "f_star" in result.values:
        return _ROUNDING * eps * np.log(2)  # The loss starts at log 2.
    # The gradient is a sum of terms whose squared norm is at most 4 * L0.
    return _ROUNDING * eps**2 * 4 * result.values["L0"]


def _errors(result: Result) -> np.ndarray:
    values = result.values
    if "f_star" in values:
        errors = values["loss"].astype(float) - values["f_star"]
    else:
        with np.errstate(over="ignore"):
            errors = values["grad_norm"].astype(float) ** 2
    errors[values["diverged"]] = np.nan
    return errors

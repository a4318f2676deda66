"""The grid of learning rates, which grows until its best rate is inside it."""

from collections.abc import Callable, Sequence

import numpy as np

from experiments.results.job import lowest


def widen(
    first_rates: Sequence[float],
    errors_at: Callable[[list[float]], np.ndarray | None],
    by: int,
    max_times: int,
) -> list[float]:
    """Returns the grid, in rising order.

    Args:
        first_rates: Rising, and a factor of two apart.
        errors_at: Returns the validation error at each rate, or NaN where a run
            diverged. If it returns None, the grid stays as it is for now.
        by: How many rates are added at a time.
    """
    rates = list(first_rates)
    for _ in range(max_times):
        errors = errors_at(rates)
        if errors is None:
            break
        best = lowest(errors)
        if best == 0:
            rates = [rates[0] / 2**power for power in range(by, 0, -1)] + rates
        elif best == len(rates) - 1:
            rates = rates + [rates[-1] * 2**power for power in range(1, by + 1)]
        else:
            break
    return rates

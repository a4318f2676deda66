"""`network`: how wide each optimizer's range of good learning rates is.

It gives 13 optimizers 15 rates each, on two small networks.
"""

import functools

import numpy as np
import optax

from agghb_optax import exponential_betas
from experiments import methods
from experiments.networks import heavy_ball, settings, sweeps
from experiments.networks.tasks import perceptrons
from experiments.networks.tuned import Tuned
from experiments.results.job import Job, lowest

NEAR = 1.25  # A validation loss within this factor of the best is near it.

_NUM_RATES = 15

# The largest effective step that is tried, with and without rescaling by coordinate.
_LARGEST_ADAPTIVE_STEP = 0.25
_LARGEST_PLAIN_STEP = 32

_METHODS = (
    methods.aggregated(exponential_betas(3)),
    methods.aggregated(methods.PAPER_BETAS),
    methods.aggregated(exponential_betas(4)),
    methods.heavy_ball(0.9),
    methods.heavy_ball(0.99),
    methods.heavy_ball(0.999),
    methods.nesterov(0.9),
    methods.nesterov(0.99),
    methods.quasi_hyperbolic(0.999, 0.7),
    methods.quasi_hyperbolic(0.999, 0.97),
    methods.quasi_hyperbolic(0.99, 0.9),
)
SETTINGS = (
    *(heavy_ball.plain(method) for method in _METHODS),
    settings.untuned("Adam", optax.adam),
    # Optax's b3 of 0.9999 remembers for longer than these runs last.
    settings.untuned("AdEMAMix", functools.partial(optax.contrib.ademamix, b3=0.999)),
)


def jobs(steps: int, seeds: int) -> list[Job]:
    """Returns a job for each network and optimizer."""
    protocol = sweeps.Protocol(steps, seeds, block=_NUM_RATES)
    all_jobs = []
    for task in (perceptrons.AUTOENCODER, perceptrons.DIGITS):
        for setting in SETTINGS:
            step = (
                _LARGEST_ADAPTIVE_STEP if setting.is_adaptive else _LARGEST_PLAIN_STEP
            )
            rates = sweeps.rates_around(setting, step, range(1 - _NUM_RATES, 1))
            all_jobs.append(sweeps.job(task, setting, rates, protocol))
    return all_jobs


def rates_near(run: Tuned, target: Tuned) -> tuple[float, float] | None:
    """Returns the range of rates at which ``run`` comes near the best of ``target``."""
    return good_range(run.rates, run.validation_by_rate, NEAR * target.validation_error)


def good_range(
    rates: np.ndarray, losses: np.ndarray, limit: float
) -> tuple[float, float] | None:
    """Returns the unbroken range around the best rate where the loss is within limit.

    Its ends are interpolated on log axes. Beside a diverged run or the end of the
    grid, it ends at the last good rate.
    """
    best = lowest(losses)
    if not losses[best] <= limit:
        return None

    def end_towards(direction: int) -> float:
        last_good = best
        first_bad = best + direction
        while 0 <= first_bad < len(rates) and losses[first_bad] <= limit:
            last_good = first_bad
            first_bad += direction
        if not 0 <= first_bad < len(rates) or not np.isfinite(losses[first_bad]):
            return float(rates[last_good])
        pair = [last_good, first_bad]
        log_rate = np.interp(np.log(limit), np.log(losses[pair]), np.log(rates[pair]))
        return float(np.exp(log_rate))

    return end_towards(-1), end_towards(1)

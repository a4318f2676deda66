"""Which optimizers meet which tasks, at which rates."""

from collections.abc import Sequence

import numpy as np
import optax

from agghb_optax import exponential_betas
from experiments.cli import SEARCHED, TASKS
from experiments.methods import (
    PAPER_BETAS,
    aggregated,
    heavy_ball,
    nesterov,
    quasi_hyperbolic,
)
from experiments.networks import optimizers
from experiments.networks.optimizers import Setting, momentum
from experiments.networks.runs import Protocol, job
from experiments.problems import perceptrons, regression, transformer
from experiments.results.job import Job

# Each task; the effective steps that its grids start around, for methods that rescale
# each coordinate and for the others; and how many rates they start with.
_TASKS = {
    "autoencoder": (perceptrons.AUTOENCODER, 2**-6, 2**-1, 6),
    "image": (regression.IMAGE, 2**-6, 2**3, 6),
    "pinn": (regression.PINN, 2**-5, 2**0, 6),
    "transformer": (transformer.TRANSFORMER, 2**-6, 2**0, 4),
    "least-squares": (regression.LEAST_SQUARES, 2**-2, 2**3, 6),
    "classifier": (perceptrons.CLASSIFIER, 2**-8, 2**-2, 6),
}

_THREE, _FOUR = exponential_betas(3), exponential_betas(4)
_MOMENTA = (0.9, 0.97, 0.99)
_QHM = [quasi_hyperbolic(*pair) for pair in ((0.99, 0.9), (0.97, 0.9), (0.999, 0.7))]

# The first of `search`'s ranking. It was fixed before the last two tasks were run.
ADVISED = optimizers.warmed(_THREE, 0.25, 0.3)

# Ten families of three settings.
RIVALS = [
    *(momentum(heavy_ball(beta)) for beta in _MOMENTA),
    *(momentum(nesterov(beta)) for beta in _MOMENTA),
    *map(momentum, _QHM),
    *map(
        momentum, (aggregated(_THREE), aggregated(_THREE, 0.5), aggregated(PAPER_BETAS))
    ),
    *(optimizers.adam(b1) for b1 in (0.8, 0.9, 0.97)),
    *(optimizers.adam(b1, nesterov=True) for b1 in _MOMENTA),
    *(optimizers.ademamix(*pair) for pair in ((0.99, 2), (0.99, 5), (0.999, 5))),
    *(momentum(heavy_ball(beta), rms=True) for beta in _MOMENTA[:2]),
    optimizers.warmed((0.99,), 0.25, 0.3),
    *(momentum(method, rms=True) for method in _QHM[:2]),
    optimizers.warmed_qhm(0.99, 0.9, 0.3),
    momentum(aggregated(_THREE, 0.5), rms=True),
    optimizers.warmed(_THREE, 0, 1),
    ADVISED,
]

CANDIDATES = [
    *(momentum(aggregated(_THREE, p), rms=True) for p in (0, 0.25, 0.5, 0.75, 1)),
    *(momentum(aggregated((0, 0.9, 0.97), p), rms=True) for p in (0, 0.5)),
    *(momentum(aggregated((0, 0.8, 0.95), p), rms=True) for p in (0, 0.5)),
    momentum(aggregated((0.5, 0.9, 0.99), 0.5), rms=True),
    momentum(aggregated(_THREE, 0.5)),
    *(
        optimizers.warmed(_THREE, p, share)
        for p in (0, 0.25, 0.5)
        for share in (0.3, 1)
    ),
    *(optimizers.warmed(_FOUR, p, 1) for p in (0.5, 0.75)),
    optimizers.rms_last(aggregated(_THREE, 0.5)),
    optimizers.decayed(aggregated(_THREE, 0.5), 0.01),
]


def compare(tasks: Sequence[str] | None, steps: int, seeds: int) -> list[Job]:
    jobs = _tuned(tasks or TASKS, RIVALS, steps, seeds, 0)
    mark = lambda job: {"advised": job.settings["method"] == ADVISED.name}
    return [job._replace(settings=job.settings | mark(job)) for job in jobs]


def search(tasks: Sequence[str] | None, steps: int, seeds: int) -> list[Job]:
    """The candidates beside Adam, on seeds that `compare` does not use."""
    adams = map(optimizers.adam, _MOMENTA)
    return _tuned(tasks or SEARCHED, [*adams, *CANDIDATES], steps, seeds, 1000)


def network(steps: int, seeds: int) -> list[Job]:
    """Two networks on the digits, with 15 rates for each of 13 optimizers."""
    family = [
        *map(aggregated, (_THREE, PAPER_BETAS, _FOUR)),
        *map(heavy_ball, (0.9, 0.99, 0.999)),
        *map(nesterov, (0.9, 0.99)),
        *(
            quasi_hyperbolic(*pair)
            for pair in ((0.999, 0.7), (0.999, 0.97), (0.99, 0.9))
        ),
    ]
    settings = [
        *map(momentum, family),
        optimizers.as_shipped("Adam", optax.adam),
        # Optax's b3 of 0.9999 remembers for longer than these runs last.
        optimizers.as_shipped("AdEMAMix", optax.contrib.ademamix, b3=0.999),
    ]
    protocol = Protocol(steps, seeds, block=15)
    return [
        job(task, s, _grid(s, 0.25 if s.adaptive else 32, range(-14, 1)), protocol)
        for task in (perceptrons.AUTOENCODER, perceptrons.DIGITS)
        for s in settings
    ]


def _tuned(
    names: Sequence[str],
    settings: Sequence[Setting],
    steps: int,
    seeds: int,
    first: int,
) -> list[Job]:
    protocol = Protocol(steps, seeds, 2, True, warmup=0.05, clip=5.0, first_seed=first)
    return [
        job(
            task,
            s,
            _grid(s, adaptive if s.adaptive else plain, range(-2, rates - 2)),
            protocol,
        )
        for name, (task, adaptive, plain, rates) in _TASKS.items()
        if name in names
        for s in settings
    ]


def _grid(setting: Setting, step: float, offsets: range) -> list[float]:
    """Powers of two, counted from the rate that is nearest to that effective step."""
    return [2.0 ** (round(np.log2(step / setting.gain)) + k) for k in offsets]

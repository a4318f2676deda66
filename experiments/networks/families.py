"""The contenders of `compare`, each with the settings that it may be tuned over."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from agghb_optax import exponential_betas
from experiments import methods
from experiments.networks import optimizers
from experiments.networks.optimizers import Setting, momentum

Point = tuple[Any, ...]  # A value from each of a family's ladders.


class Family(NamedTuple):
    """Tuning starts at the points ``first``, and climbs the ladders from there."""

    make: Callable[..., Setting]
    ladders: Sequence[Sequence[Any]]
    first: Sequence[Point]

    def points(self) -> dict[str, Point]:
        """All that can be reached, by their settings' names."""
        return {self.make(*p).name: p for p in itertools.product(*self.ladders)}

    def beyond(self, best: Point, tried: Collection[Point]) -> list[Point]:
        """The next point on each ladder where the best is at the edge of the tried."""
        found = []
        for axis, ladder in enumerate(self.ladders):
            rungs, rung = (
                [ladder.index(p[axis]) for p in tried],
                ladder.index(best[axis]),
            )
            for edge, following in ((min(rungs), rung - 1), (max(rungs), rung + 1)):
                if rung == edge and 0 <= following < len(ladder):
                    found.append((*best[:axis], ladder[following], *best[axis + 1 :]))
        return found


def _fixed(*settings: Setting) -> Family:
    rungs = range(len(settings))
    return Family(settings.__getitem__, [rungs], [(i,) for i in rungs])


def _one_ladder(make: Any, ladder: Sequence[float], *first: float) -> Family:
    return Family(make, [ladder], [(value,) for value in first])


def _adams(nesterov: bool, b1: float, lower: float, higher: float) -> Family:
    first = [(b1, 0.99), (lower, 0.99), (higher, 0.99), (b1, 0.95), (b1, 0.999)]
    ladders = _MOMENTA, (0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999)
    return Family(lambda b1, b2: optimizers.adam(b1, b2, nesterov), ladders, first)


_MOMENTA = (0, 0.5, 0.8, 0.9, 0.97, 0.99, 0.997, 0.999)
_FINER = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999)
_THREE = exponential_betas(3)
_QHM = [methods.quasi_hyperbolic(*p) for p in ((0.99, 0.9), (0.97, 0.9), (0.999, 0.7))]

# The first of `search`'s ranking, and what the defaults of `aggadam` come from.
WARMED = optimizers.warmed(_THREE, 0.25, 0.3)

# The middle of each family comes first, so that it wins a tie.
FAMILIES = {
    "aggadam": _fixed(optimizers.AGGADAM),
    "aggadam-2": _fixed(optimizers.TWO_BUFFERS),
    "aggmuon": _fixed(optimizers.AGGMUON),
    "Adam": _adams(False, 0.9, 0.8, 0.97),
    "NAdam": _adams(True, 0.97, 0.9, 0.99),
    "AdEMAMix": Family(
        lambda b3, alpha: optimizers.ademamix(b3, alpha, b2=0.99),
        [(0.9, 0.97, 0.99, 0.999, 0.9999), (0.5, 1, 2, 5, 10, 20, 50)],
        [(0.99, 5), (0.99, 2), (0.999, 5)],
    ),
    "schedule-free": _one_ladder(optimizers.schedule_free, _FINER, 0.95, 0.9, 0.98),
    "Muon": _one_ladder(optimizers.muon, _FINER, 0.95, 0.9, 0.98),
    "SOAP": Family(
        optimizers.soap, [_FINER, (0, 1)], [(0.95, 1), (0.9, 1), (0.98, 1), (0.95, 0)]
    ),
    "AggHB": _fixed(
        momentum(methods.aggregated(_THREE)),
        momentum(methods.aggregated(_THREE, 0.5)),
        momentum(methods.aggregated(methods.PAPER_BETAS)),
    ),
    "HB": _one_ladder(
        lambda beta: momentum(methods.heavy_ball(beta)), _MOMENTA, 0.97, 0.9, 0.99
    ),
    "Nesterov": _one_ladder(
        lambda beta: momentum(methods.nesterov(beta)), _MOMENTA, 0.97, 0.9, 0.99
    ),
    "QHM": _fixed(*map(momentum, _QHM)),
    "RMS+HB": _fixed(
        *(momentum(methods.heavy_ball(beta), rms=True) for beta in (0.9, 0.97)),
        optimizers.warmed((0.99,), 0.25, 0.3),
    ),
    "RMS+QHM": _fixed(
        *(momentum(method, rms=True) for method in _QHM[:2]),
        optimizers.warmed_qhm(0.99, 0.9, 0.3),
    ),
    "RMS+AggHB": _fixed(
        momentum(methods.aggregated(_THREE, 0.5), rms=True),
        optimizers.warmed(_THREE, 0, 1),
        WARMED,
    ),
}


def first_settings(*names: str) -> list[Setting]:
    return [FAMILIES[name].make(*p) for name in names for p in FAMILIES[name].first]

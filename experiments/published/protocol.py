"""Which runs are made on a published task. Later ones depend on the earlier results.

A *contender* is a family with its momenta chosen. Each family has four stages.

1. If the authors' recipe uses Adam, it runs with Adam, and with each of ours in Adam's
   place.
2. Each contender's learning rate is tuned. Three rates come first, a factor of two
   apart, and the grid grows until its best rate is inside it.
3. The best contender and rate run on all seeds. On a PINN, so does the contender with
   the authors' own momenta.
4. Each of ours runs shorter, with a schedule of its own, to find the fewest steps that
   reach its tuned peer's error.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from experiments.networks import tuning
from experiments.networks.family import Family, Point, Role, Setting
from experiments.networks.optimizers import FAMILIES, names_with
from experiments.networks.tasks.task import Task
from experiments.results.job import Result, Values, lowest

ALL_FAMILIES = names_with(Role.MAIN, Role.THEN_LBFGS)

_MAX_WIDENINGS = 5
_PERCENT_STEP = 10  # Shorter runs take a multiple of this share of the steps.


class Contender(NamedTuple):
    """A family and a point, which is the form in which a `Setting` is stored."""

    family: str
    point: Point = ()

    @property
    def name(self) -> str:
        """Stored folders know the contender by it."""
        if not self.point:
            return self.family
        return f"{self.family}({','.join(f'{value:g}' for value in self.point)})"

    @property
    def setting(self) -> Setting:
        return FAMILIES[self.family].make(*self.point)

    @property
    def goes_by_the_clock(self) -> bool:
        return FAMILIES[self.family].role is Role.THEN_LBFGS


def contenders(task: Task, family: Family) -> list[Contender]:
    """Returns those that a family tries. On a PINN, a rival may tune its momenta."""
    authors_adam = task.published.authors_adam
    points: Sequence[Point] = [family.usual_point]
    if task.is_pinn and family.pinn_points:
        points = family.pinn_points
    elif family.role is Role.THEN_LBFGS:
        points = []
    elif authors_adam and family.name == "Adam":
        points = [authors_adam.decays]
    return [Contender(family.name, point) for point in points]


class Run(NamedTuple):
    """One training run.

    Attributes:
        percent: Its length, as a share of the full run's steps.
        holds_out: Whether it trains on the task's data for tuning.
    """

    contender: Contender
    rate: float
    seed: int
    percent: int = 100
    holds_out: bool = False

    def steps(self, full_steps: int) -> int:
        return math.ceil(full_steps * self.percent / 100)


def stored_runs(results: Sequence[Result]) -> dict[Run, Values]:
    """Returns the values of the runs among one task's results."""
    runs = {}
    for result in results:
        settings = result.settings
        if "timing" not in settings:
            contender = Contender(settings["family"], tuple(settings["decays"]))
            fields = (settings[name] for name in Run._fields[1:])
            runs[Run(contender, *fields)] = result.values
    return runs


class Choice(NamedTuple):
    """A contender at a learning rate."""

    contender: Contender
    rate: float

    def runs(
        self, seeds: int, percent: int = 100, holds_out: bool = False
    ) -> list[Run]:
        return [Run(*self, seed, percent, holds_out) for seed in range(seeds)]


@dataclasses.dataclass(frozen=True)
class Study:
    """One family on one task, with the results of the runs that are done so far."""

    task: Task
    contenders: Sequence[Contender]
    seeds: int
    results: Mapping[Run, Values]

    @property
    def family(self) -> Family:
        return FAMILIES[self.contenders[0].family]

    @property
    def tuning_seeds(self) -> int:
        return min(self.seeds, self.task.published.tuning_seeds)

    def wanted_runs(self) -> list[Run]:
        """Returns the runs of the first three stages, as far as they are known yet."""
        runs = []
        for contender in self.contenders:
            for choice in self.grid(contender):
                runs += self._tuning_runs(choice)
        for final in (self.in_recipe(), self.tuned(), self.at_authors_point()):
            if final is not None:
                runs += final.runs(self.seeds)
        return list(dict.fromkeys(runs))

    def is_done(self) -> bool:
        return all(run in self.results for run in self.wanted_runs())

    def in_recipe(self) -> Choice | None:
        """Returns the family at the authors' learning rate, if it runs there."""
        authors_adam = self.task.published.authors_adam
        if authors_adam and (self.family.is_ours or self.family.name == "Adam"):
            return Choice(self.contenders[0], authors_adam.rate)
        return None

    def grid(self, contender: Contender) -> list[Choice]:
        """Returns a contender at each rate that it tries, as far as is known yet."""

        def errors_at(rates: list[float]) -> np.ndarray | None:
            return self._validation_errors([Choice(contender, rate) for rate in rates])

        middle = self.task.rate
        first_rates = (middle / 2, middle, middle * 2)
        rates = tuning.widen(first_rates, errors_at, by=1, max_times=_MAX_WIDENINGS)
        return [Choice(contender, rate) for rate in rates]

    def tuned(self) -> Choice | None:
        """Returns the best contender and rate, or None until all are tried."""
        return self._best_of(self.contenders)

    def at_authors_point(self) -> Choice | None:
        """Returns the contender with the authors' momenta, if any, at its best rate."""
        point = self.family.authors_point
        return self._best_of([c for c in self.contenders if c.point == point])

    def test_errors(self, choice: Choice) -> np.ndarray:
        """Returns each seed's error after a full run. It is NaN if that diverged."""
        return np.array([self.results[run]["test"] for run in choice.runs(self.seeds)])

    def mean_error(self, runs: Sequence[Run], split: str) -> float | None:
        """Returns None if a run is not done, and infinity if one diverged."""
        if any(run not in self.results for run in runs):
            return None
        mean = float(np.mean([self.results[run][split] for run in runs]))
        return math.inf if math.isnan(mean) else mean

    def _tuning_runs(self, choice: Choice) -> list[Run]:
        holds_out = self.task.published.hold_out is not None
        return choice.runs(self.tuning_seeds, holds_out=holds_out)

    def _validation_errors(self, choices: Sequence[Choice]) -> np.ndarray | None:
        """Returns None if a run is not done."""
        errors = [self.mean_error(self._tuning_runs(c), "validation") for c in choices]
        return None if None in errors else np.array(errors)

    def _best_of(self, contenders: Sequence[Contender]) -> Choice | None:
        choices = [choice for each in contenders for choice in self.grid(each)]
        errors = self._validation_errors(choices)
        return choices[lowest(errors)] if choices and errors is not None else None


def step_seconds(results: Sequence[Result]) -> Values:
    """Returns each family's time for a step, from one task's fullest timing."""
    timings = [result.values for result in results if "timing" in result.settings]
    return max(timings, key=len, default={})


def stored_studies(task: Task, done: Sequence[Result]) -> dict[str, Study]:
    """Returns each finished family, with the contenders and seeds that it ran on.

    A family is timed once it is finished. So one that lacks some of today's contenders
    counts if it is timed, as in an older folder.
    """
    results = stored_runs(done)
    studies = {}
    for family in ALL_FAMILIES:
        runs = [run for run in results if run.contender.family == family]
        tried = list(dict.fromkeys(run.contender for run in runs))
        has_tried_all = {*tried} >= {*contenders(task, FAMILIES[family])}
        if not has_tried_all and family not in step_seconds(done):
            continue
        for seeds in sorted({run.seed + 1 for run in runs}):
            study = Study(task, tried, seeds, results)
            if study.is_done():  # The most seeds that are complete win.
                studies[family] = study
    return studies


class Shortening(NamedTuple):
    """The search for the shortest run that reaches the peer's error.

    Attributes:
        runs: The shorter runs that it has asked for so far.
        percent: The shortest length that reached it, or None if the full run did not.
            It is final only once those runs are done.
    """

    runs: list[Run]
    percent: int | None


def shortening(ours: Study, peer: Study) -> Shortening:
    """Bisects over the length of the run, for one of ours at its tuned rate."""
    choice, peer_choice = ours.tuned(), peer.tuned()
    if choice is None or peer_choice is None:
        return Shortening([], None)
    seeds = min(ours.tuning_seeds, peer.tuning_seeds)
    target = peer.mean_error(peer_choice.runs(seeds), "test")
    full_error = ours.mean_error(choice.runs(seeds), "test")
    if target is None or full_error is None or full_error > target:
        return Shortening([], None)
    if math.isinf(target):  # The peer diverged, so there is no error to reach.
        return Shortening([], None)

    runs = []
    too_short = 0
    enough = 100
    while enough - too_short > _PERCENT_STEP:
        percent = (too_short + enough) // 2 // _PERCENT_STEP * _PERCENT_STEP
        shorter_runs = choice.runs(seeds, percent)
        runs += shorter_runs
        error = ours.mean_error(shorter_runs, "test")
        if error is None:
            break
        if error <= target:
            enough = percent
        else:
            too_short = percent
    return Shortening(runs, enough)

"""The jobs of `switch`. Each tunes one family's learning rate in one *case*.

A case is a task, a length of run and a schedule. Adam and the other peers come first.
Each of ours then runs on a grid that includes the tuned rates of its peer and of Adam.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.networks import sweeps
from experiments.networks.optimizers import FAMILIES, OURS, PEERS
from experiments.networks.request import USUAL_STEPS, Request
from experiments.networks.tasks import SMALL_TASKS, TASKS
from experiments.results import store
from experiments.results.job import Job, Progress, Result, Settings, Values, lowest

SCHEDULES = ("cosine", "constant")
SHORT_RUN_DIVISOR = 10


class Case(NamedTuple):
    """The conditions under which the optimizer is changed."""

    problem: str
    steps: int
    schedule: str


def values_by_case(results: Sequence[Result]) -> dict[Case, Values]:
    """Joins the values of each case's results. An older result has four families."""
    cases: dict[Case, Values] = {}
    for result in results:
        case = Case(*(result.settings[name] for name in Case._fields))
        cases.setdefault(case, {}).update(result.values)
    return cases


def has_run(values: Values, family: str) -> bool:
    return f"{family}-rates" in values


def best_rate(values: Values, family: str) -> float:
    validation = values[f"{family}-validation"].mean(axis=0)
    return float(values[f"{family}-rates"][lowest(validation)])


def jobs(request: Request, done: Sequence[Result]) -> list[Job]:
    """Returns the missing jobs that can start, given the folder's results so far."""
    steps = request.steps or USUAL_STEPS
    lengths = sorted({max(1, steps // SHORT_RUN_DIVISOR), steps})
    settings_by_task = {
        name: TASKS[name].describe() | {"seeds": request.seeds or TASKS[name].seeds}
        for name in SMALL_TASKS
        if name in (request.tasks or SMALL_TASKS)
    }
    for result in done:
        shared = settings_by_task.get(result.settings["problem"], {})
        store.require_same(result.settings, shared)
    stored_lengths = {result.settings["steps"] for result in done}
    if not stored_lengths <= {*lengths}:
        store.require_same({"steps": sorted(stored_lengths)}, {"steps": lengths})

    stored = values_by_case(done)
    all_jobs = []
    for name, settings in settings_by_task.items():
        for case in (
            Case(name, n, schedule) for n in lengths for schedule in SCHEDULES
        ):
            grids = _next_grids(case, request.families or OURS, stored.get(case, {}))
            all_jobs += [_job(case, settings, *grid) for grid in grids.items()]
    return all_jobs


def _next_grids(
    case: Case, ours: Sequence[str], values: Values
) -> dict[str, list[float]]:
    """Returns the first rates of each family that is next to run in this case."""
    guess = TASKS[case.problem].rate
    grids = {}
    for family in ours:
        peers = ("Adam", PEERS[family])
        missing_peers = [peer for peer in peers if not has_run(values, peer)]
        for peer in missing_peers:
            grids[peer] = _grid(guess / 4, guess * 2)
        if not missing_peers and not has_run(values, family):
            rates = [best_rate(values, peer) for peer in peers]
            grids[family] = _grid(min(rates) / 2, max(rates) * 2)
    return grids


def _grid(low: float, high: float) -> list[float]:
    """Covers a range in factors of two. The count is even, as two run at once."""
    count = round(np.log2(high / low)) + 1
    return [high / 2.0**i for i in reversed(range(count + count % 2))]


def _job(case: Case, settings: Settings, family: str, rates: list[float]) -> Job:
    key = "-".join(map(str, [*case, family]))
    compute = functools.partial(_tune, case, settings["seeds"], family, rates)
    return Job(key, settings | case._asdict() | {"family": family}, compute)


def _tune(
    case: Case, seeds: int, name: str, rates: list[float], progress: Progress
) -> Values:
    """Returns the family's rates, and its last errors by seed and rate."""
    protocol = sweeps.usual_protocol(case.steps, seeds)
    if case.schedule == "constant":
        protocol = dataclasses.replace(protocol, constant_rate=True, clip=None)
    family = FAMILIES[name]
    setting = family.make(*(family.authors_point or family.usual_point))
    found = sweeps.tune(TASKS[case.problem], setting, rates, protocol, progress)
    return {
        f"{name}-rates": found["rates"],
        f"{name}-validation": found["validation"][..., -1],
        f"{name}-test": found["test"][..., -1],
    }

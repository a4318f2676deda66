"""What a folder of `published` holds for one task."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.networks.tasks import TASKS
from experiments.networks.tasks.task import Task
from experiments.published import protocol
from experiments.published.protocol import Choice, Run, Study
from experiments.results.job import Result, Values


class Entry(NamedTuple):
    """A contender at its tuned rate, with its runs on all seeds.

    Attributes:
        errors: The last test error of each seed.
        curves: The error along the run, by seed and record.
        steps, seconds: When each record was taken, as a mean over the seeds.
    """

    study: Study
    choice: Choice
    errors: np.ndarray
    curves: np.ndarray
    steps: np.ndarray
    seconds: np.ndarray


class Outcome(NamedTuple):
    """One task's results.

    Attributes:
        runs: All that are stored, also those of the unfinished families.
        tuned: Each finished family's best entry.
        at_authors_point: The entry with its authors' momenta, where a family has one.
        unfinished: The families that have runs, and still lack some.
    """

    task: Task
    full_steps: int
    runs: dict[Run, Values]
    tuned: dict[str, Entry]
    at_authors_point: dict[str, Entry]
    unfinished: list[str]


def read_outcomes(results: Sequence[Result]) -> list[Outcome]:
    """Returns the outcome of each task that has results."""
    by_task = {
        task: [result for result in results if result.settings["problem"] == name]
        for name, task in TASKS.items()
    }
    return [_read_task(task, own) for task, own in by_task.items() if own]


def _read_task(task: Task, results: Sequence[Result]) -> Outcome:
    runs = protocol.stored_runs(results)
    step_seconds = protocol.step_seconds(results)

    def entry(study: Study, choice: Choice) -> Entry:
        def by_seed(name: str) -> np.ndarray:
            return np.array([runs[run][name] for run in choice.runs(study.seeds)])

        steps = by_seed("steps").mean(axis=0)
        if choice.contender.goes_by_the_clock:
            seconds = by_seed("seconds").mean(axis=0)
        else:
            seconds = steps * step_seconds[choice.contender.family]
        return Entry(study, choice, by_seed("test"), by_seed("curve"), steps, seconds)

    tuned = {}
    at_authors_point = {}
    for family, study in protocol.stored_studies(task, results).items():
        if family in step_seconds or study.contenders[0].goes_by_the_clock:
            if choice := study.tuned():
                tuned[family] = entry(study, choice)
            if choice := study.at_authors_point():
                at_authors_point[family] = entry(study, choice)
    unfinished = sorted({run.contender.family for run in runs} - tuned.keys())
    full_steps = results[0].settings["full_steps"]
    return Outcome(task, full_steps, runs, tuned, at_authors_point, unfinished)

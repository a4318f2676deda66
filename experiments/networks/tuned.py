"""Reading a setting's saved runs, at the rate that the validation split picks."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from experiments.networks.family import family_of
from experiments.networks.tasks import SMALL_TASKS, TASKS
from experiments.networks.tasks.examples import SPLITS
from experiments.results.job import Result, lowest
from experiments.results.output import Row


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """One setting's runs on one task, over all of its rates and seeds."""

    result: Result

    @property
    def family(self) -> str:
        return family_of(self.method)

    @property
    def task(self) -> str:
        return self.result.settings["problem"]

    @property
    def method(self) -> str:
        """The setting's name."""
        return self.result.settings["method"]

    @property
    def steps(self) -> np.ndarray:
        """The steps at which the scores were taken."""
        return self.result.values["steps"]

    @property
    def rates(self) -> np.ndarray:
        """The rates that were tried. Older folders have only the planned ones."""
        return np.array(self.result.values.get("rates", self.result.settings["rates"]))

    @functools.cached_property
    def validation_by_rate(self) -> np.ndarray:
        """The last validation error, as a mean over seeds. NaN if a run diverged."""
        return self.result.values["validation"][..., -1].astype(float).mean(axis=0)

    @property
    def best_index(self) -> int:
        return lowest(self.validation_by_rate)

    @property
    def best_rate(self) -> float:
        return float(self.rates[self.best_index])

    @property
    def is_at_grid_edge(self) -> bool:
        return self.best_index in (0, len(self.rates) - 1)

    @property
    def validation_error(self) -> float:
        return float(self.validation_by_rate[self.best_index])

    @property
    def test_errors(self) -> np.ndarray:
        """Each seed's last test error, at the best rate."""
        return self.scores("test")[:, -1]

    def scores(self, name: str) -> np.ndarray:
        """Returns one measure at the best rate, by seed and record."""
        return self.result.values[name][:, self.best_index].astype(float)

    def identity(self) -> Row:
        """Returns the columns with which each of its rows in a CSV file starts."""
        return {
            "dataset": self.result.settings["dataset"],
            "problem": self.task,
            "method": self.method,
            "learning_rate": self.best_rate,
        }

    def curve_rows(self) -> list[Row]:
        """Returns a row for each seed and record, with the error on each split."""
        errors = {split: self.scores(split) for split in SPLITS}
        rows = []
        for seed in range(self.result.settings["seeds"]):
            for record, step in enumerate(self.steps):
                row = self.identity() | {"seed": seed, "step": step}
                rows.append(row | {name: errors[name][seed, record] for name in SPLITS})
        return rows


ByTask: TypeAlias = dict[str, list[Tuned]]


def by_task(results: Iterable[Result]) -> ByTask:
    """Groups saved results by their task."""
    tasks: ByTask = {}
    for result in results:
        run = Tuned(result)
        tasks.setdefault(run.task, []).append(run)
    return tasks


def best(runs: Sequence[Tuned]) -> Tuned:
    """Returns the setting with the least validation error."""
    return runs[lowest(np.array([run.validation_error for run in runs]))]


def rank_for_all_tasks(tasks: ByTask) -> list[str]:
    """Ranks one family's settings by the geometric mean of their validation errors.

    Only settings that ran on all tasks are ranked. A noiseless task, or one that runs
    only when named, has a say only if there is no other.
    """
    judges = [
        task for task in tasks if task in SMALL_TASKS and not TASKS[task].is_noiseless
    ]
    if not judges:
        judges = [next(iter(tasks))]
    errors = [
        {run.method: run.validation_error for run in tasks[task]} for task in judges
    ]
    methods = [name for name in errors[0] if all(name in task for task in errors)]
    with np.errstate(divide="ignore"):
        logs = np.log([[task[name] for task in errors] for name in methods])
    order = np.argsort(logs.mean(axis=1), kind="stable")  # NaN comes last.
    return [methods[i] for i in order]


def seeds_by_task(tasks: ByTask) -> dict[str, int]:
    return {task: runs[0].result.settings["seeds"] for task, runs in tasks.items()}


def command(name: str, tasks: ByTask) -> list[str]:
    """Returns the arguments that repeat these results, which share their seeds."""
    settings = next(iter(tasks.values()))[0].result.settings
    sizes = [f"--steps={settings['steps']}", f"--seeds={settings['seeds']}"]
    return [name, *(f"--task={task}" for task in tasks), *sizes]

"""The jobs of `published`: one for each run, and one to time the steps on each task."""

import functools
from collections.abc import Sequence
from pathlib import Path

from experiments.errors import InputError
from experiments.networks import lbfgs, training
from experiments.networks.optimizers import FAMILIES, PEERS
from experiments.networks.request import Request
from experiments.networks.tasks import PUBLISHED_TASKS, TASKS
from experiments.networks.tasks.task import Data, Task
from experiments.published import protocol
from experiments.published.protocol import ALL_FAMILIES, Contender, Run, Study
from experiments.results import store
from experiments.results.job import Job, Progress, Result, Values


class Planner:
    """Makes the jobs that the user asks for, round by round."""

    def __init__(self, request: Request, data_dir: Path | None) -> None:
        tasks = [TASKS[name] for name in PUBLISHED_TASKS]
        self._planners = [
            _TaskPlanner(task, request, data_dir)
            for task in tasks
            if task.name in (request.tasks or PUBLISHED_TASKS)
            and _contenders(task, request)
        ]
        if not self._planners:
            families = ", ".join(request.families or ())
            raise InputError(f"{families} runs only on a PINN, such as --task=burgers")

    def jobs(self, done: Sequence[Result]) -> list[Job]:
        """Returns the jobs that these results call for, finished or not."""
        return [job for planner in self._planners for job in planner.jobs(done)]


def _contenders(task: Task, request: Request) -> dict[str, list[Contender]]:
    """Returns the contenders of each requested family that runs on the task."""
    return {
        name: contenders
        for name in ALL_FAMILIES
        if name in (request.families or ALL_FAMILIES)
        and (contenders := protocol.contenders(task, FAMILIES[name]))
    }


class _TaskPlanner:
    """The same for one task. It keeps the task's data and programs between rounds."""

    def __init__(self, task: Task, request: Request, data_dir: Path | None) -> None:
        self._task = task
        self._contenders = _contenders(task, request)
        self._seeds = request.seeds or task.seeds
        self._full_steps = request.steps or task.published.recipe.steps
        self._data_dir = data_dir
        self._shared = {"problem": task.name, "full_steps": self._full_steps}
        self._lbfgs_trainer: lbfgs.Trainer | None = None

    @functools.cached_property
    def _data(self) -> Data:
        return self._task.load(self._data_dir)

    def jobs(self, all_done: Sequence[Result]) -> list[Job]:
        done = [r for r in all_done if r.settings["problem"] == self._task.name]
        for result in done:
            store.require_same(result.settings, self._shared)
        results = protocol.stored_runs(done)
        runs = self._wanted_runs(done)
        jobs = [self._run_job(run) for run in runs]
        if all(run in results for run in runs):
            jobs += self._timing_jobs(done)
        return jobs

    def _wanted_runs(self, done: Sequence[Result]) -> list[Run]:
        results = protocol.stored_runs(done)
        requested = {
            name: Study(self._task, contenders, self._seeds, results)
            for name, contenders in self._contenders.items()
        }
        runs = [run for study in requested.values() for run in study.wanted_runs()]
        studies = protocol.stored_studies(self._task, done) | requested
        for ours, peer in PEERS.items():
            if {ours, peer} <= studies.keys() and {ours, peer} & requested.keys():
                runs += protocol.shortening(studies[ours], studies[peer]).runs
        return runs

    def _run_job(self, run: Run) -> Job:
        key = f"{self._task.name}-{run.contender.name}-{run.rate:g}-seed{run.seed}"
        if run.percent != 100:
            key += f"-{run.percent}percent"
        if run.holds_out:
            key += "-tuning"
        settings = self._shared | {
            "family": run.contender.family,
            "decays": list(run.contender.point),  # Stored folders know it by this name.
            "rate": run.rate,
            "seed": run.seed,
            "percent": run.percent,
            "holds_out": run.holds_out,
        }
        if run.contender.goes_by_the_clock:
            compute = functools.partial(self._train_by_the_clock, run)
            return Job(key, settings, compute, runs_alone=True)
        return Job(key, settings, functools.partial(self._train, run, self._data))

    def _train(self, run: Run, data: Data, progress: Progress) -> Values:
        hold_out = self._task.published.hold_out
        if run.holds_out and hold_out is not None:
            data = hold_out(data)
        setting = run.contender.setting
        steps = run.steps(self._full_steps)
        return training.train(
            self._task, data, setting, run.rate, run.seed, steps, progress
        )

    def _train_by_the_clock(self, run: Run, progress: Progress) -> Values:
        if self._lbfgs_trainer is None:
            self._lbfgs_trainer = lbfgs.Trainer(
                self._task, self._data, run.contender.setting, self._full_steps
            )
        phases = lbfgs.Phases(*run.contender.point)
        return self._lbfgs_trainer.train(phases, run.rate, run.seed, progress)

    def _timing_jobs(self, done: Sequence[Result]) -> list[Job]:
        """Returns a job that times all finished families, unless one did."""
        settings = {
            family: study.contenders[0].setting
            for family, study in protocol.stored_studies(self._task, done).items()
            if not study.contenders[0].goes_by_the_clock
        }
        if settings.keys() <= protocol.step_seconds(done).keys():
            return []
        families = sorted(settings)
        compute = functools.partial(
            training.time_steps,
            self._task,
            self._data,
            list(settings.values()),
            self._full_steps,
        )
        key = "-".join([self._task.name, "timing", *families])
        return [Job(key, self._shared | {"timing": True}, compute, runs_alone=True)]

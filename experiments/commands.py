"""One function for each command. Each returns the text to print."""

import argparse
import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from experiments.compare import report as compare_report
from experiments.compare import rounds
from experiments.data import bundled, named
from experiments.data.dataset import Dataset
from experiments.data.options import Options
from experiments.errors import InputError, printable, show
from experiments.networks import plain_report
from experiments.networks.request import Request
from experiments.paper import logreg as paper_logreg
from experiments.paper import report as paper_report
from experiments.paper import rosenbrock
from experiments.problems.logistic import PROBLEMS
from experiments.published import jobs as published_jobs
from experiments.published import report as published_report
from experiments.results import store
from experiments.results.job import Job, Result
from experiments.solvers import jobs as solver_jobs
from experiments.solvers import report as solver_report
from experiments.switch import jobs as switch_jobs
from experiments.switch import report as switch_report
from experiments.theory import report as theory_report
from experiments.theory import runs as theory_runs

# For each experiment, what writes its report from its saved results.
_RENDERERS: dict[str, Callable[[Path, Sequence[Result]], str]] = {
    "demo": paper_report.render,
    "paper": paper_report.render,
    "logreg": paper_report.render,
    "solvers": solver_report.render,
    "theory": theory_report.render,
    "compare": compare_report.render,
    "published": published_report.render,
    "switch": switch_report.render,
    "search": functools.partial(plain_report.render, "validation"),
    "network": functools.partial(plain_report.render, "test"),
}


def demo(options: argparse.Namespace) -> str:
    dataset = bundled.breast_cancer()
    jobs = [rosenbrock.job(options.dtype)]
    for problem in PROBLEMS:
        jobs.append(paper_logreg.job(dataset, problem, options.steps, options.dtype))
    return _compute_and_report("demo", jobs, options.out)


def paper(options: argparse.Namespace) -> str:
    datasets = [named.load_named(name, options.data_dir) for name in named.PAPERS]
    jobs = [rosenbrock.job(options.dtype)]
    for dataset in datasets:
        _describe(dataset)
        for problem in PROBLEMS:
            job = paper_logreg.job(dataset, problem, options.steps, options.dtype)
            jobs.append(job._replace(key=f"{dataset.name}-{problem}"))
    return _compute_and_report("paper", jobs, options.out)


def logreg(options: argparse.Namespace) -> str:
    table_options = Options(
        label=options.label,
        drop=tuple(options.drop),
        keep=tuple(options.keep),
        header=options.header,
        delimiter=options.delimiter,
        decimal=options.decimal,
    )
    dataset = named.load(options.data, options.data_dir, table_options)
    _describe(dataset)
    grid = options.grid or paper_logreg.GRID
    jobs = [
        paper_logreg.job(
            dataset, problem, options.steps, options.dtype, options.betas, grid
        )
        for problem in PROBLEMS
        if options.problem is None or problem in options.problem
    ]
    folder = options.out or Path("results", f"logreg-{Path(options.data).name}")
    return _compute_and_report("logreg", jobs, folder)


def solvers(options: argparse.Namespace) -> str:
    names = options.problem or solver_jobs.NAMES
    jobs = solver_jobs.jobs(names, options.data_dir, options.steps)
    return _compute_and_report("solvers", jobs, options.out)


def theory(options: argparse.Namespace) -> str:
    datasets = _paper_sets_on_this_machine(options.data_dir)
    jobs = theory_runs.jobs(options.steps, options.dtype, datasets)
    return _compute_and_report("theory", jobs, options.out)


def compare(options: argparse.Namespace) -> str:
    _use_two_cpu_devices()
    plan = functools.partial(rounds.jobs, _request(options))
    return _grow_and_report("compare", plan, options.out)


def published(options: argparse.Namespace) -> str:
    _use_two_cpu_devices()
    planner = published_jobs.Planner(_request(options), options.data_dir)
    return _grow_and_report("published", planner.jobs, options.out, jax.devices())


def switch(options: argparse.Namespace) -> str:
    _use_two_cpu_devices()
    plan = functools.partial(switch_jobs.jobs, _request(options))
    return _grow_and_report("switch", plan, options.out)


def redraw(options: argparse.Namespace) -> str:
    folder = options.out
    if not (folder / store.MANIFEST).is_file():
        raise InputError(f"{folder} holds no results: it has no {store.MANIFEST}")
    with store.locked(folder):
        return _report(folder)


def _compute_and_report(experiment: str, jobs: list[Job], folder: Path | None) -> str:
    """Computes the jobs that the folder lacks, and writes the report."""
    folder = folder or Path("results", experiment)
    with store.locked(folder):
        store.compute(folder, experiment, jobs)
        return _report(folder)


def _grow_and_report(
    experiment: str,
    plan: Callable[[Sequence[Result]], list[Job]],
    folder: Path | None,
    devices: Sequence[jax.Device] = (),
) -> str:
    """The same for jobs that depend on earlier results, as `store.grow` describes."""
    folder = folder or Path("results", experiment)
    with store.locked(folder):
        store.grow(folder, experiment, plan, devices)
        return _report(folder)


def _request(options: argparse.Namespace) -> Request:
    return Request(options.task, options.family, options.steps, options.seeds)


def _report(folder: Path) -> str:
    experiment, results = store.load(folder)
    if experiment not in _RENDERERS:
        raise InputError(f"{folder} holds results of {experiment!r}, which is unknown")
    tables = _RENDERERS[experiment](folder, results)
    return f"{tables}\n\nThe report and its figures: {folder / 'report.md'}"


def _use_two_cpu_devices() -> None:
    """Lets two small runs advance at once, since each keeps only one core busy."""
    is_chosen_by_user = jax.config.jax_num_cpu_devices >= 0  # type: ignore[attr-defined]
    if not is_chosen_by_user:
        with contextlib.suppress(RuntimeError):  # It is too late once JAX has started.
            jax.config.update("jax_num_cpu_devices", 2)


def _paper_sets_on_this_machine(data_dir: Path | None) -> list[Dataset]:
    """Reads those of the paper's sets that need no download, and names the others."""
    missing = [name for name in named.PAPERS if named.find(name, data_dir) is None]
    if missing:
        show(
            f"No untuned runs on {', '.join(missing)}, which are not on this machine: "
            "give --data-dir, or run paper first, which downloads them."
        )
    present = [name for name in named.PAPERS if name not in missing]
    return [named.load_named(name, data_dir) for name in present]


def _describe(dataset: Dataset) -> None:
    """Says what was read from a data set's file."""
    for line in dataset.summary:
        show(printable(f"{dataset.name}: {line}"))
    for warning in dataset.warnings:
        print(printable(f"warning: {dataset.name}: {warning}"), file=sys.stderr)

"""The tables and the report of `compare`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.compare import figures, rounds, standings
from experiments.compare.standings import ADVISED, Standings
from experiments.networks import statistics, tuned
from experiments.networks.tasks import TASKS
from experiments.networks.tuned import ByTask, Tuned
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.results.output import (
    Row,
    marked,
    protocols,
    save_csv,
    save_figure,
    save_report,
)

_PROTOCOL = (
    "{steps} steps, {seeds}. Every optimizer has the same batches, clipping at "
    "norm {clip:g}, a linear warm-up over {warmup:.0%} of the run and cosine decay, "
    "which only schedule-free leaves out. Settings and rates are chosen by the mean "
    "last error on the validation split."
)
_SINGLE_SETTING = (
    "The rate is still tuned for each task. The setting has the least geometric mean "
    "of the validation errors, leaving out least-squares, which has no noise."
)
_TIME = (
    "A whole training step, with its gradient: the median over the family's sweeps. "
    "It holds only if nothing else ran on the machine. The second table multiplies it "
    "by the steps that each family took to reach the baseline's last error."
)
_LEGEND = (
    "± is the standard deviation over seeds. † is a best rate at the edge of a grid "
    "that could not be widened further. The steps are those at which the mean test "
    "error first reaches the last one of {}, under a schedule set for the whole run."
)


class _Baseline(NamedTuple):
    """The runs by which the errors on each task are divided.

    Attributes:
        title: Its name in the report.
        column: Its name in the columns of summary.csv.
    """

    title: str
    column: str
    by_task: dict[str, Tuned]


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the main tables for the terminal."""
    tasks = tuned.by_task(results)
    winners = standings.best_for_each_task(tasks)
    singles = standings.best_for_all_tasks(tasks)
    baseline = _choose_baseline(winners)

    all_runs = [run for runs in tasks.values() for run in runs]
    save_csv(folder / "summary.csv", [_summary(run, baseline) for run in all_runs])
    save_csv(
        folder / "curves.csv", [row for run in all_runs for row in run.curve_rows()]
    )

    def relative_error(run: Tuned) -> str:
        baseline_error = baseline.by_task[run.task].test_errors.mean()
        return _show_ratios(run.test_errors / baseline_error)

    title = f"test error / that of {baseline.title}"
    winners_table = _family_table(title, winners, relative_error)
    peer_tables = _peer_tables(tasks, winners, singles)
    warnings = []
    if unfinished := rounds.unfinished(results):
        warnings.append(f"The tuning is unfinished for {', '.join(unfinished)}.")

    parts = [
        "# Our optimizers and their rivals",
        describe_protocol(tasks),
        *warnings,
    ]
    bars = figures.error_bars(winners)
    if bars is not None:
        parts.append(save_figure(folder, "compare", bars))
    parts += [
        *peer_tables,
        "## Each family at its best setting for the task",
        winners_table,
        "## Each family at one setting for all tasks",
        _SINGLE_SETTING,
        _family_table(title, singles, relative_error, name_settings=True),
    ]
    if all("seconds" in result.values for result in results):  # Not in older folders.
        parts += [
            "## The time of a step",
            _TIME,
            *_time_tables(tasks, winners, baseline),
        ]
    parts.append(save_figure(folder, "curves", figures.curves(winners)))
    parts.append(_LEGEND.format(baseline.title))
    for task, runs in tasks.items():
        parts.append(f"## {task}: {runs[0].result.settings['dataset']}")
        parts.append(_task_table(runs, baseline))
    parts += protocols("compare")
    save_report(folder, parts, results, *_commands(tasks))
    return "\n\n".join([winners_table, *peer_tables, *warnings])


def describe_protocol(tasks: ByTask) -> str:
    seeds = tuned.seeds_by_task(tasks)
    fewest = min(seeds.values())
    exceptions = [f"{n} on {task}" for task, n in seeds.items() if n > fewest]
    seeds_text = f"{fewest} seeds"
    if exceptions:
        seeds_text += f" ({', '.join(exceptions)})"
    settings = next(iter(tasks.values()))[0].result.settings
    return _PROTOCOL.format_map(settings | {"seeds": seeds_text})


def _choose_baseline(winners: Standings) -> _Baseline:
    """Returns tuned Adam if it ran on every task, and otherwise each task's best."""
    if all("Adam" in families for families in winners.values()):
        adams = {task: families["Adam"] for task, families in winners.items()}
        return _Baseline("tuned Adam", "adam", adams)
    bests = {
        task: tuned.best(list(families.values())) for task, families in winners.items()
    }
    return _Baseline("the best", "best", bests)


def _summary(run: Tuned, baseline: _Baseline) -> Row:
    """Returns a setting's row of summary.csv."""
    target = baseline.by_task[run.task].test_errors.mean()
    mean_curve = run.scores("test").mean(axis=0)
    row = run.identity()
    row |= statistics.mean_and_std("error", run.test_errors)
    row |= statistics.mean_and_std(f"over_{baseline.column}", run.test_errors / target)
    row[f"steps_to_{baseline.column}"] = statistics.steps_to(
        target, run.steps, mean_curve
    )
    values = run.result.values
    for name in sorted(values.keys() - {"rates", "seconds", "steps", "test"}):
        row |= statistics.mean_and_std(name, run.scores(name)[:, -1])
    if "seconds" in values:
        row["step_seconds"] = np.median(values["seconds"])
    row["rates"] = len(run.rates)
    row["at_grid_edge"] = run.is_at_grid_edge
    return row


def _family_table(
    title: str,
    chosen: Standings,
    cell: Callable[[Tuned], str],
    name_settings: bool = False,
) -> str:
    """Returns a table with a row for each family, and a column for each task."""
    labels = {
        family: run.method if name_settings else family
        for families in chosen.values()
        for family, run in families.items()
    }
    rows = []
    for family, label in labels.items():
        cells = [
            cell(families[family]) if family in families else "–"
            for families in chosen.values()
        ]
        rows.append([label, *cells])
    return table([title, *chosen], rows)


def _show_ratios(by_seed: np.ndarray) -> str:
    """Writes two decimals, or more where those would show fewer than two digits."""
    mean = by_seed.mean()
    decimals = 1 - int(np.floor(np.log10(mean))) if 0 < mean < 0.1 else 2
    row = statistics.mean_and_std("ratio", by_seed)
    return statistics.show_spread(row, "ratio", f".{decimals}f")


def _peer_tables(tasks: ByTask, winners: Standings, singles: Standings) -> list[str]:
    """Returns the table of ours over their peers, or none if there is no such pair."""
    tunings = {
        "tuned": winners,
        "one setting of": singles,
        "the authors'": standings.at_authors_settings(tasks),
    }
    rows = []
    for ours, peer in standings.peers(winners).items():
        for tuning, chosen in tunings.items():
            pairs = {
                task: (winners[task][ours], families[peer])
                for task, families in chosen.items()
                if ours in winners[task] and peer in families
            }
            if pairs:
                label = f"{ours} / {tuning} {peer}"
                rows.append([label, *_ratio_cells(pairs, list(winners))])
    if not rows:
        return []
    header = ["test error", "first four, geometric mean", *winners]
    return [table(header, rows), statistics.TIE_LEGEND]


def _ratio_cells(
    pairs: dict[str, tuple[Tuned, Tuned]], tasks: Sequence[str]
) -> list[str]:
    """Returns the geometric mean over the smooth tasks, and then each task's ratio."""
    ratios = {task: standings.error_ratio(*pair) for task, pair in pairs.items()}
    smooth_ratios = [
        ratios.get(task, np.nan) for task, entry in TASKS.items() if entry.is_smooth
    ]
    geometric_mean = np.exp(np.log(smooth_ratios).mean())
    cells = ["–" if np.isnan(geometric_mean) else f"{geometric_mean:#.3g}"]
    for task in tasks:
        if np.isnan(ratios.get(task, np.nan)):
            cells.append("–")
        else:
            differs = standings.differ(*pairs[task])
            cells.append(statistics.show_ratio(ratios[task], differs))
    return cells


def _time_tables(tasks: ByTask, winners: Standings, baseline: _Baseline) -> list[str]:
    def family_seconds(run: Tuned) -> float:
        family_runs = standings.by_family(tasks[run.task])[run.family]
        seconds = [other.result.values["seconds"] for other in family_runs]
        return float(np.median(np.hstack(seconds)))

    def relative_time(run: Tuned) -> float:
        return family_seconds(run) / family_seconds(baseline.by_task[run.task])

    def step_cell(run: Tuned) -> str:
        return f"{relative_time(run):.2f}"

    def reach_cell(run: Tuned) -> str:
        steps = _summary(run, baseline)[f"steps_to_{baseline.column}"]
        share = steps / run.steps[-1] * relative_time(run)
        return "never" if np.isnan(share) else f"{share:.2f}"

    return [
        _family_table(f"time / that of {baseline.title}", winners, step_cell),
        _family_table(f"time to the error of {baseline.title}", winners, reach_cell),
    ]


def _task_table(runs: Sequence[Tuned], baseline: _Baseline) -> str:
    """Returns a table with a row for each setting that ran on one task."""
    summaries = [_summary(run, baseline) for run in runs]
    titles = {"train": "training error", "error": "test error"}
    for name in summaries[0]:
        if name.startswith("test_") and not name.endswith("_std"):
            titles[name] = name.replace("_", " ")
    rows = []
    for summary in summaries:
        rate = marked(f"{summary['learning_rate']:.2g}", "†", summary["at_grid_edge"])
        errors = [statistics.show_spread(summary, name, ".3g") for name in titles]
        steps = summary[f"steps_to_{baseline.column}"]
        shown_steps = "never" if np.isnan(steps) else f"{steps:.0f}"
        rows.append(
            [summary["method"], rate, str(summary["rates"]), *errors, shown_steps]
        )
    return table(["setting", "rate", "rates tried", *titles.values(), "steps"], rows)


def _commands(tasks: ByTask) -> list[list[str]]:
    """Returns a command for each group of tasks with the same families and seeds."""
    tasks_by_flags: dict[tuple[tuple[str, ...], int], ByTask] = {}
    for task, runs in tasks.items():
        families = tuple(standings.by_family(runs))
        is_usual = {*families} == {*rounds.usual_families(task)}
        needs_flags = not is_usual and ADVISED not in families
        flags = tuple(f"--family={name}" for name in families) if needs_flags else ()
        seeds = runs[0].result.settings["seeds"]
        tasks_by_flags.setdefault((flags, seeds), {})[task] = runs
    return [
        [*tuned.command("compare", group), *flags]
        for (flags, _), group in tasks_by_flags.items()
    ]

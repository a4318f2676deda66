"""The tables and the report of `compare`."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from experiments import cli
from experiments.networks import analysis, compare_figures
from experiments.networks.analysis import Tasks, last_errors
from experiments.networks.compare_figures import Chosen
from experiments.results.job import Result
from experiments.results.output import Row, save_csv, save_figure, save_report, table

PROTOCOL = (
    "{steps} steps, {seeds} seeds. Every optimizer has the same batches, clipping at "
    "norm {clip:g}, a linear warm-up over {warmup:.0%} of the run and cosine decay, "
    "which only schedule-free leaves out. Settings and rates are chosen by the mean "
    "last error on the validation split."
)
_SINGLE = (
    "The rate is still tuned for each task. The setting has the least geometric mean "
    f"of the validation errors, leaving out {cli.NOISELESS}, which has no noise."
)
_TIME = (
    "A whole training step, with its gradient: the median over the family's sweeps. "
    "It holds only if nothing else ran on the machine."
)
_LEGEND = (
    "± is the standard deviation over seeds. † is a best rate at the edge of a grid "
    "that could not be widened further. The steps are those at which the mean test "
    "error first reaches the last one of {}, under a schedule set for the whole run."
)


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the main tables for the terminal."""
    tasks = analysis.by_task(results)
    winners = {task: analysis.winners(own) for task, own in tasks.items()}
    has_adam = all("Adam" in own for own in winners.values())
    unit, column = ("tuned Adam", "adam") if has_adam else ("the best", "best")
    units = {
        task: own["Adam"] if has_adam else analysis.best([*own.values()])
        for task, own in winners.items()
    }
    rows = {t: [_row(r, units[t], column) for r in own] for t, own in tasks.items()}
    save_csv(folder / "summary.csv", [row for own in rows.values() for row in own])
    save_csv(
        folder / "curves.csv", [row for r in results for row in analysis.curves(r)]
    )

    def ratio(task: str, result: Result) -> str:
        return _spread(last_errors(result) / last_errors(units[task]).mean())

    singles, title = _singles(tasks), f"test error / that of {unit}"
    shown = [_grid(title, winners, ratio), *_duels(winners, singles)]
    parts = [
        "# Our optimizers and their rivals",
        PROTOCOL.format(**results[0].settings),
    ]
    if figure := compare_figures.duels(winners):
        parts.append(save_figure(folder, "compare", figure))
    parts += [*shown[1:], "## Each family at its best setting for the task", shown[0]]
    parts += ["## Each family at one setting for all tasks", _SINGLE]
    parts.append(_grid(title, singles, ratio, by_setting=True))
    if all("seconds" in result.values for result in results):
        parts += ["## The time of a step", _TIME, _times(tasks, winners, units, unit)]
    parts += [save_figure(folder, "curves", compare_figures.curves(winners))]
    parts.append(_LEGEND.format(unit))
    for task, own in tasks.items():
        parts += [f"## {task}: {own[0].settings['dataset']}"]
        parts += [_details(rows[task], column)]
    save_report(folder, parts, results, *_commands(tasks))
    return "\n\n".join(shown)


def _commands(tasks: Tasks) -> list[list[str]]:
    """One for each group of tasks that need the same ``--family`` flags."""
    groups: dict[tuple[str, ...], Tasks] = {}
    for task, own in tasks.items():
        names = tuple(analysis.by_family(own))
        is_usual = names == cli.usual_families(task) or analysis.ADVISED in names
        groups.setdefault(() if is_usual else names, {})[task] = own
    return [
        [*analysis.command("compare", own), *(f"--family={name}" for name in names)]
        for names, own in groups.items()
    ]


def _singles(tasks: Tasks) -> Chosen:
    """For each task, each family at its best setting for all, if that ran there."""
    families = {task: analysis.by_family(own) for task, own in tasks.items()}
    chosen: Chosen = {task: {} for task in tasks}
    for name in dict.fromkeys(name for own in families.values() for name in own):
        its = {task: own[name] for task, own in families.items() if name in own}
        method = analysis.single_settings(its)[0]
        for task, own in its.items():
            for result in own:
                if result.settings["method"] == method:
                    chosen[task][name] = result
    return chosen


def _grid(
    title: str,
    chosen: Chosen,
    cell: Callable[[str, Result], str],
    by_setting: bool = False,
) -> str:
    """A row for each family, and a column for each task."""
    names = {
        name: result.settings["method"] if by_setting else name
        for own in chosen.values()
        for name, result in own.items()
    }
    cells = lambda name: (
        cell(task, own[name]) if name in own else "–" for task, own in chosen.items()
    )
    return table([title, *chosen], [[label, *cells(n)] for n, label in names.items()])


def _duels(winners: Chosen, singles: Chosen) -> list[str]:
    """Each of ours over its peer, if the folder has such a pair."""
    rows = []
    for ours, peer in compare_figures.PAIRS:
        for label, chosen in (("tuned", winners), ("one setting of", singles)):
            ratios = {
                task: last_errors(own[ours]).mean() / last_errors(own[peer]).mean()
                for task, own in chosen.items()
                if {ours, peer} <= own.keys()
            }
            if ratios:
                smooth = [ratios.get(task, np.nan) for task in cli.SMOOTH]
                numbers = (
                    np.exp(np.log(smooth).mean()),
                    *(ratios.get(task, np.nan) for task in chosen),
                )
                cells = ("–" if np.isnan(x) else f"{x:#.3g}" for x in numbers)
                rows.append([f"{ours} / {label} {peer}", *cells])
    header = ["test error", "first four, geometric mean", *winners]
    return [table(header, rows)] if rows else []


def _times(tasks: Tasks, winners: Chosen, units: dict[str, Result], unit: str) -> str:
    def usual(task: str, result: Result) -> float:
        own = analysis.by_family(tasks[task])[
            analysis.family(result.settings["method"])
        ]
        return float(np.median(np.hstack([r.values["seconds"] for r in own])))

    cell = lambda task, r: f"{usual(task, r) / usual(task, units[task]):.2f}"
    return _grid(f"time / that of {unit}", winners, cell)


def _row(result: Result, unit: Result, column: str) -> Row:
    test, target = analysis.scores(result, "test"), last_errors(unit).mean()
    row = analysis.identity(result) | analysis.summarise("error", test[:, -1])
    row |= analysis.summarise(f"over_{column}", test[:, -1] / target)
    row[f"steps_to_{column}"] = analysis.steps_to(
        target, result.values["steps"], test.mean(axis=0)
    )
    for name in sorted(result.values.keys() - {"rates", "seconds", "steps", "test"}):
        row |= analysis.summarise(name, analysis.scores(result, name)[:, -1])
    if "seconds" in result.values:
        row["step_seconds"] = np.median(result.values["seconds"])
    return row | {
        "rates": len(analysis.rates(result)),
        "at_grid_edge": analysis.at_edge(result),
    }


def _spread(ratios: np.ndarray) -> str:
    """Two decimals, or more where those would show fewer than two digits."""
    mean = ratios.mean()
    decimals = 1 - int(np.floor(np.log10(mean))) if 0 < mean < 0.1 else 2
    return analysis.spread(analysis.summarise("", ratios), "", f".{decimals}f")


def _details(rows: Sequence[Row], column: str) -> str:
    extras = [k for k in rows[0] if k.startswith("test_") and not k.endswith("_std")]
    columns = {"train": "training error", "error": "test error"}
    columns |= {key: key.replace("_", " ") for key in extras}
    steps = lambda count: "never" if np.isnan(count) else f"{count:.0f}"
    return table(
        ["setting", "rate", "rates tried", *columns.values(), "steps"],
        [
            [
                row["method"],
                f"{row['learning_rate']:.2g}{'†' * row['at_grid_edge']}",
                str(row["rates"]),
                *(analysis.spread(row, key, ".3g") for key in columns),
                steps(row[f"steps_to_{column}"]),
            ]
            for row in rows
        ],
    )

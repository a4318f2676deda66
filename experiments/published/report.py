"""The tables and the report of `published`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.networks import statistics
from experiments.networks.optimizers import PEERS
from experiments.published import figures, protocol
from experiments.published.outcome import Entry, Outcome, read_outcomes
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

_LEGEND = (
    "± is the standard deviation over the seeds. † is a best rate at the edge of a "
    "grid that could not be widened further. SOAP has Nesterov's momentum. Adam+L-BFGS "
    "gets the time of aggsoap. Its numbers are Adam's share of that, and the fixed "
    "points of L-BFGS. The other seconds are the steps times the time of one step, "
    "with nothing else running. The seconds to Adam's error are read from the mean "
    "curve of the full run.",
    "A shorter run has the tuned rate and a schedule of its own, and its length is a "
    "multiple of a tenth of the full run's. It is judged on the seeds that tuned the "
    "rate. Only ours are shortened, so a peer might also do with fewer steps. "
    + statistics.TIE_LEGEND,
)


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the tables for the terminal."""
    outcomes = read_outcomes(results)
    _save_csv_files(folder, outcomes)
    finished = [outcome for outcome in outcomes if outcome.tuned]
    pinns = [outcome for outcome in finished if outcome.task.is_pinn]
    images = []
    if finished:
        images.append(
            save_figure(folder, "published", figures.curves(finished, "steps"))
        )
    if pinns:
        images.append(save_figure(folder, "pinns", figures.curves(pinns, "seconds")))
    sections = [part for outcome in outcomes for part in _section(outcome)]
    parts = ["# Our optimizers on published benchmarks", *images, *_LEGEND, *sections]
    parts += protocols("published")
    save_report(folder, parts, results, *_commands(outcomes))
    return "\n\n".join(sections)


def _section(outcome: Outcome) -> list[str]:
    published = outcome.task.published
    parts = [
        f"## {outcome.task.name}",
        f"The published {published.error_name} is {published.error:g}, for "
        f"{published.source}. Our runs have {outcome.full_steps} steps.",
    ]
    tables = [
        (["in the recipe", "rate", published.error_name], _recipe_rows(outcome)),
        (
            [
                "tuned",
                "rate",
                "seeds",
                published.error_name,
                "seconds",
                "to Adam's error",
            ],
            _tuned_rows(outcome),
        ),
        (
            ["ours / other", "error", "steps to the peer's error", "seconds"],
            _ratio_rows(outcome),
        ),
    ]
    parts += [table(header, rows) for header, rows in tables if rows]
    if outcome.unfinished:
        parts.append(f"Unfinished, and left out: {', '.join(outcome.unfinished)}.")
    return parts


def _recipe_rows(outcome: Outcome) -> list[list[str]]:
    rows = []
    for entry in outcome.tuned.values():
        if choice := entry.study.in_recipe():
            errors = entry.study.test_errors(choice)
            rows.append([choice.contender.name, f"{choice.rate:g}", _spread(errors)])
    return rows


def _tuned_rows(outcome: Outcome) -> list[list[str]]:
    adam = outcome.tuned.get("Adam")

    def row(entry: Entry, note: str = "") -> list[str]:
        choice = entry.choice
        grid = entry.study.grid(choice.contender)
        return [
            choice.contender.name + note,
            marked(f"{choice.rate:g}", "†", choice in (grid[0], grid[-1])),
            str(entry.study.seeds),
            _spread(entry.errors),
            f"{entry.seconds[-1]:.3g}",
            "–" if adam is None else _seconds_to(adam, entry),
        ]

    return [
        *(row(entry) for entry in outcome.tuned.values()),
        *(row(entry, ", its authors'") for entry in outcome.at_authors_point.values()),
    ]


def _spread(errors: np.ndarray) -> str:
    """Writes the mean error with four digits, and its deviation to the same place."""
    row = statistics.mean_and_std("error", errors)
    if not np.isfinite(row["error"]):
        return "diverged"
    leading_place = int(np.floor(np.log10(row["error"]))) if row["error"] > 0 else 0
    return statistics.show_spread(row, "error", f".{max(0, 3 - leading_place)}f")


def _seconds_to(other: Entry, entry: Entry) -> str:
    """Writes when the entry's mean curve first reaches the end of the other's."""
    target = other.curves[:, -1].mean()
    seconds = statistics.steps_to(target, entry.seconds, entry.curves.mean(axis=0))
    return "never" if np.isnan(seconds) else f"{seconds:.3g}"


def _ratio_rows(outcome: Outcome) -> list[list[str]]:
    """Sets each of ours against its peer, and against what else it is meant to beat."""
    baselines = [
        e for e in outcome.tuned.values() if e.choice.contender.goes_by_the_clock
    ]
    rows = []
    for family, entry in outcome.tuned.items():
        peer = PEERS.get(family)
        if peer is None:
            continue
        if peer in outcome.tuned:
            shortest = _shortest_run(outcome.full_steps, entry, outcome.tuned[peer])
            rows.append(
                [f"{family} / {peer}", _ratio(entry, outcome.tuned[peer]), *shortest]
            )
        others = [*baselines]
        if peer in outcome.at_authors_point:
            others.insert(0, outcome.at_authors_point[peer])
        for other in others:
            name = other.choice.contender.name
            rows.append([f"{family} / {name}", _ratio(entry, other), "–", "–"])
    return rows


def _ratio(entry: Entry, other: Entry) -> str:
    """Compares the two on the seeds that both have."""
    seeds = min(len(entry.errors), len(other.errors))
    errors, other_errors = entry.errors[:seeds], other.errors[:seeds]
    ratio = errors.mean() / other_errors.mean()
    if np.isnan(ratio):
        return "diverged"
    return statistics.show_ratio(ratio, statistics.differ(errors, other_errors))


def _shortest_run(full_steps: int, ours: Entry, peer: Entry) -> list[str]:
    """Writes the steps and the seconds to the peer's error, beside the peer's."""
    runs, percent = protocol.shortening(ours.study, peer.study)
    if any(run not in ours.study.results for run in runs):
        return ["unfinished", "–"]
    if percent is None:
        return ["not reached", "–"]
    (shortest,) = ours.choice.runs(seeds=1, percent=percent)
    steps = shortest.steps(full_steps)
    seconds = ours.seconds[-1] * steps / full_steps
    return [f"{steps} of {full_steps}", f"{seconds:.3g} of {peer.seconds[-1]:.3g}"]


def _save_csv_files(folder: Path, outcomes: Sequence[Outcome]) -> None:
    """Writes summary.csv, with a row for each run, and curves.csv."""
    summary: list[Row] = []
    curves: list[Row] = []
    for outcome in outcomes:
        for run, values in outcome.runs.items():
            identity = {
                "problem": outcome.task.name,
                "method": run.contender.name,
                "learning_rate": run.rate,
                "seed": run.seed,
                "steps": values["steps"][-1],
                "holds_out": run.holds_out,
            }
            errors = {"validation": values["validation"], "error": values["test"]}
            summary.append(identity | errors)
            for step, error in zip(values["steps"], values["curve"], strict=True):
                curves.append(identity | {"step": step, "error": error})
    save_csv(folder / "summary.csv", summary)
    save_csv(folder / "curves.csv", curves)


def _commands(outcomes: Sequence[Outcome]) -> list[list[str]]:
    """Returns the commands that compute these results again."""
    commands = []
    for outcome in outcomes:
        flags_by_seeds: dict[int, list[str]] = {}
        for family, entry in outcome.tuned.items():
            flags_by_seeds.setdefault(entry.study.seeds, []).append(
                f"--family={family}"
            )
        for seeds, flags in flags_by_seeds.items():
            sizes = [f"--steps={outcome.full_steps}", f"--seeds={seeds}"]
            commands.append(
                ["published", f"--task={outcome.task.name}", *sizes, *flags]
            )
    return commands

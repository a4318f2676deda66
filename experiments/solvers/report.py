"""The tables and the figure of `solvers`."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import logreg
from experiments.results import output
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.solvers import jobs, problems
from experiments.solvers.jobs import ABLATIONS, AUTO, RESTARTED

_LINES = {
    AUTO: (output.VERMILION, "-"),
    "FISTA": (output.SKY, ":"),
    RESTARTED: (output.BLUE, "--"),
    jobs.NEVER_LENGTHENED: (output.BLUE, ":"),
    "greedy FISTA": (output.GREEN, "-."),
    "L-BFGS-B": ("black", ":"),
}
_HALVES = {"tuning": "The tuning half", "unseen": "The unseen half"}


class Cost(NamedTuple):
    """What a solver took to reach the target, or else in its whole run."""

    gradients: int
    values: int
    seconds: float
    has_arrived: bool


def costs(result: Result) -> dict[str, Cost]:
    values = result.values
    found = {}
    for i, name in enumerate(values["solvers"].tolist()):
        step = jobs.arrival(values["errors"][i], values["target"])
        end = -1 if step is None else step
        found[name] = Cost(
            gradients=int(values["gradients"][i, end]),
            values=int(values["values"][i, end]),
            seconds=float(values["seconds"][i]),
            has_arrived=step is not None,
        )
    return found


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes the report, and returns its main tables."""
    by_part = {
        part: [x for x in results if x.settings["part"] == part]
        for part in ("paper", *_HALVES)
    }
    composite = by_part["tuning"] + by_part["unseen"]
    parts = ["# `auto_agghb` beside other solvers"]
    if by_part["paper"]:
        parts += _paper_section(by_part["paper"])
    if composite:
        parts += _composite_section(composite)
    tables = "\n\n".join(part for part in parts if part.startswith(("|", "##")))
    for half, title in _HALVES.items():
        if by_part[half]:
            figure = output.save_figure(folder, half, _draw(by_part[half]))
            parts += [f"## {title}", *_descriptions(by_part[half]), figure]

    rows = [
        {"problem": result.settings["problem"], "solver": name, **cost._asdict()}
        for result in results
        for name, cost in costs(result).items()
    ]
    output.save_csv(folder / "summary.csv", rows)
    command = ["solvers", *output.run_options(results[0].settings)]
    if len(results) < len(jobs.NAMES):
        command += [f"--problem={x.settings['problem']}" for x in results]
    output.save_report(folder, parts, results, command)
    return tables


def _paper_section(results: Sequence[Result]) -> Iterator[str]:
    yield "## The paper's problems"
    yield (
        f"The gradients to reach the error that AggHB has after {jobs.TUNED_STEPS:,} "
        f"steps at the best of {len(logreg.GRID)} rates. L-BFGS also takes a value "
        "with each gradient. A count with > never got there."
    )
    names = list(costs(results[0]))
    header = ["problem", *names, *(f"{name}, s" for name in names), "the tuning, s"]
    yield table(
        header,
        [
            [
                result.settings["problem"],
                *map(_gradients, costs(result).values()),
                *map(_seconds, costs(result).values()),
                f"{result.values['sweep_seconds']:.2g}",
            ]
            for result in results
        ],
    )


def _composite_section(results: Sequence[Result]) -> Iterator[str]:
    yield "## Gradients on the composite problems"
    yield (
        f"The gradients to close all but {jobs.GAP:g} of the gap. A count with > never "
        "got there, and enters the means as it stands. Each mean is geometric, and "
        "over the problems that a solver can take. It is relative to FISTA with "
        "restarts."
    )
    yield _table(results, list(_LINES), _gradients, lambda cost: cost.gradients)
    yield "## Values of the loss"
    yield _table(results, list(_LINES), lambda cost: f"{cost.values:,}")
    yield "## Seconds, without compiling"
    yield _table(results, list(_LINES), _seconds, lambda cost: cost.seconds)
    yield "## Gradients with fewer betas"
    yield _table(results, [AUTO, *ABLATIONS], _gradients, lambda cost: cost.gradients)


def _table(
    results: Sequence[Result],
    names: Sequence[str],
    show: Callable[[Cost], str],
    measure: Callable[[Cost], float] | None = None,
) -> str:
    """A row for each problem. With a ``measure``, each half also gets its mean."""
    rows = []
    for half in _HALVES:
        own = {x.key: costs(x) for x in results if x.settings["part"] == half}
        for problem, found in own.items():
            rows.append(
                [problem, *(show(found[x]) if x in found else "–" for x in names)]
            )
        if own and measure is not None:
            means = [_mean_ratio(list(own.values()), x, measure) for x in names]
            rows.append([f"**mean, {half} half**", *means])
    return table(["problem", *names], rows)


def _mean_ratio(
    all_costs: Sequence[dict[str, Cost]], name: str, measure: Callable[[Cost], float]
) -> str:
    ratios = [measure(x[name]) / measure(x[RESTARTED]) for x in all_costs if name in x]
    if not ratios or np.isnan(ratios).any():
        return "–"
    return f"{statistics.geometric_mean(ratios):.2f}"


def _gradients(cost: Cost) -> str:
    return f"{'' if cost.has_arrived else '>'}{cost.gradients:,}"


def _seconds(cost: Cost) -> str:
    return f"{cost.seconds:.2g}" if cost.has_arrived else "–"


def _descriptions(results: Sequence[Result]) -> Iterator[str]:
    yield "\n".join(f"- `{x.key}`: {problems.PROBLEMS[x.key].__doc__}" for x in results)


def _draw(results: Sequence[Result]) -> Figure:
    """Draws the least gap so far against the gradients."""
    figure, axes = output.wrapped_panels(len(results), max_columns=3)
    figure.set_figheight(0.75 * figure.get_figheight())
    lines = {}
    for ax, result in zip(axes, results, strict=True):
        values = result.values
        gaps = np.fmin.accumulate(values["errors"], axis=1) - np.nanmin(
            values["errors"]
        )
        shares = np.maximum(gaps / gaps[0, 0], 1e-16)
        for i, name in enumerate(values["solvers"].tolist()):
            if name in _LINES:
                color, dashes = _LINES[name]
                (lines[name],) = ax.semilogy(
                    values["gradients"][i], shares[i], color=color, linestyle=dashes
                )
        found = costs(result)
        longest = max(found[name].gradients for name in (AUTO, RESTARTED))
        ax.set(title=result.key, xlabel="gradients", ylabel="least gap so far")
        ax.set(xlim=(0, 2 * longest), ylim=(1e-3 * jobs.GAP, 2))
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=3, frameon=False
    )
    return figure

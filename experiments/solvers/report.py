"""The tables and the figure of `solvers`."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import logreg
from experiments.results import output
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.solvers import jobs, problems, raw_jobs, raw_problems
from experiments.solvers.curves import GAP, arrival
from experiments.solvers.jobs import ABLATIONS, RESTARTED
from experiments.solvers.methods import GROWTH, LBFGSB_MEMORY
from experiments.solvers.raw_jobs import AUTO, LBFGSB, MINIMIZE

_LINES = {
    MINIMIZE: (output.VERMILION, "-"),
    AUTO: (output.ORANGE, "-"),
    "FISTA": (output.SKY, ":"),
    RESTARTED: (output.BLUE, "--"),
    jobs.NEVER_LENGTHENED: (output.BLUE, ":"),
    "greedy FISTA": (output.GREEN, "-."),
    LBFGSB: ("black", ":"),
    raw_jobs.JAXOPT_LBFGSB: (output.GREEN, "-."),
    raw_jobs.JAXOPT_FISTA: (output.BLUE, "--"),
    raw_jobs.OPTAX_LBFGS: (output.PURPLE, "--"),
}
_HALVES = {
    "raw tuning": "The tuning half in raw units",
    "raw unseen": "The unseen half in raw units",
    "tuning": "The standardised tuning half",
    "unseen": "The standardised unseen half",
}
_SCIKIT_LEARN = "scikit-learn"

_PROTOCOL = f"""\
The tables count what it takes to close all but {GAP:g} of the gap between the start and
the least objective that any solver finds, in float64. A count with > never got there,
and enters a mean as shown. Each mean is geometric, and over the problems that a
solver can take. A mean of seconds is over those on which it got there.

- The gradients of `minimize` include its products with the Hessian.
- Each L-BFGS-B remembers {LBFGSB_MEMORY} steps unless its name says otherwise. Of 10,
  20 and 50, that took the fewest gradients on the tuning half. An l1 term is split into
  two non-negative parts for it. SciPy's starts again while that helps, and calls the
  compiled loss from Python.
- FISTA halves its step until the loss lies below its quadratic model. Before each
  search it lengthens the step by {GROWTH}, unless it has *no growth*. A *restart* drops
  the momentum once it points uphill. Greedy FISTA is given L, and steps by 1.3/L.
- JAXopt's `ProximalGradient` may halve its step 60 times, in place of 15.
- scikit-learn gets the loosest tolerance at which it reaches the target.
- The seconds are the best of three, without tracing or compiling."""


class Cost(NamedTuple):
    """What a solver took to reach the target, or else in its whole run."""

    gradients: int
    values: int
    seconds: float
    has_arrived: bool


# The ratio of two costs, from all the costs of a problem and the name of a solver.
_Ratio: TypeAlias = Callable[[dict[str, Cost], str], float]


def costs(result: Result) -> dict[str, Cost]:
    values = result.values
    found = {}
    for i, name in enumerate(values["solvers"].tolist()):
        step = arrival(values["errors"][i], values["target"])
        end = -1 if step is None else step
        gradients = int(values["gradients"][i, end])
        if step is None and result.settings["part"].startswith("raw"):
            gradients = len(values["errors"][i]) - 1  # The cap, even if it gave up.
        found[name] = Cost(
            gradients=gradients,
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
    raw = by_part["raw tuning"] + by_part["raw unseen"]
    parts = ["# `minimize` and `auto_agghb` beside other solvers", _PROTOCOL]
    if raw:
        parts += _raw_section(raw)
    if by_part["paper"]:
        parts += _paper_section(by_part["paper"])
    if composite:
        parts += _composite_section(composite)
    tables = "\n\n".join(part for part in parts if part.startswith(("|", "##")))
    for half, title in _HALVES.items():
        if by_part[half]:
            figure = output.save_figure(
                folder, half.replace(" ", "-"), _draw(by_part[half])
            )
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


def _raw_section(results: Sequence[Result]) -> Iterator[str]:
    names = [MINIMIZE, *raw_jobs.PEERS]
    yield "## Gradients in raw units"
    yield "Each mean is of the cost of `minimize`, over that of the column's solver."
    yield _table(results, names, _gradients, _minimize_over("gradients"))
    yield "## Seconds in raw units"
    yield _table(results, [*names, _SCIKIT_LEARN], _seconds, _minimize_over("seconds"))
    yield "## What the scales and the buffers give"
    yield (
        "Ideal scales give the Hessian at the solution a diagonal of 1. They cost no "
        "gradients, and nothing is centred."
    )
    ablations = [MINIMIZE, AUTO, *raw_jobs.SCALED_BETAS, raw_jobs.SCALED_LBFGSB]
    yield _table(results, ablations, _gradients, _minimize_over("gradients"))


def _composite_section(results: Sequence[Result]) -> Iterator[str]:
    names = [x for x in _LINES if any(x in costs(result) for result in results)]
    yield "## Gradients on the standardised problems"
    yield "Each mean is of the column's cost, over that of FISTA with restarts."
    yield _table(results, names, _gradients, _over_fista("gradients"))
    yield "## Values of the loss"
    yield _table(results, names, lambda cost: f"{cost.values:,}")
    yield "## Seconds on the standardised problems"
    yield _table(results, names, _seconds, _over_fista("seconds"))
    yield "## Gradients with fewer betas"
    yield _table(results, [AUTO, *ABLATIONS], _gradients, _over_fista("gradients"))


def _minimize_over(field: str) -> _Ratio:
    return lambda found, x: getattr(found[MINIMIZE], field) / getattr(found[x], field)


def _over_fista(field: str) -> _Ratio:
    return lambda found, x: getattr(found[x], field) / getattr(found[RESTARTED], field)


def _table(
    results: Sequence[Result],
    names: Sequence[str],
    show: Callable[[Cost], str],
    ratio: _Ratio | None = None,
) -> str:
    """A row for each problem. With a ``ratio``, each half also gets its mean."""
    rows = []
    for half in _HALVES:
        own = {x.key: _with_model(x) for x in results if x.settings["part"] == half}
        for problem, found in own.items():
            rows.append(
                [problem, *(show(found[x]) if x in found else "–" for x in names)]
            )
        if own and ratio is not None:
            means = [
                _mean([ratio(found, x) for found in own.values() if x in found])
                for x in names
            ]
            rows.append([f"**mean, {half} half**", *means])
    return table(["problem", *names], rows)


def _with_model(result: Result) -> dict[str, Cost]:
    """Returns the costs, with scikit-learn's. It has a time, and takes no gradients."""
    if "model_seconds" not in result.values:
        return costs(result)
    seconds = float(result.values["model_seconds"])
    return costs(result) | {_SCIKIT_LEARN: Cost(0, 0, seconds, not np.isnan(seconds))}


def _mean(ratios: Sequence[float]) -> str:
    known = [ratio for ratio in ratios if not np.isnan(ratio)]
    return f"{statistics.geometric_mean(known):#.3g}" if known else "–"


def _gradients(cost: Cost) -> str:
    return f"{'' if cost.has_arrived else '>'}{cost.gradients:,}"


def _seconds(cost: Cost) -> str:
    return f"{cost.seconds:.2g}" if cost.has_arrived else "never"


def _descriptions(results: Sequence[Result]) -> Iterator[str]:
    makers = problems.PROBLEMS | raw_problems.PROBLEMS
    yield "\n".join(f"- `{x.key}`: {makers[x.key].__doc__}" for x in results)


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
        shown = (AUTO, RESTARTED) if RESTARTED in found else (MINIMIZE, LBFGSB)
        longest = max(found[name].gradients for name in shown if name in found)
        if RESTARTED not in found:  # A failure must not squeeze the others' curves.
            longest = min(longest, 4 * found[MINIMIZE].gradients)
        ax.set(title=result.key, xlabel="gradients", ylabel="least gap so far")
        ax.set(xlim=(0, 2 * longest), ylim=(1e-3 * GAP, 2))
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=3, frameon=False
    )
    return figure

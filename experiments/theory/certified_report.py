"""The parts of the report of `theory` that rest on certificates."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import tuning
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.results.output import (
    BLUE,
    GREEN,
    VERMILION,
    legend_below,
    panels,
    save_csv,
    save_figure,
    style,
)

_COLOURS = (GREEN, BLUE, VERMILION)
_MARKERS = ("s", "^", "o")
_RATES = (
    "The steps in which the guaranteed loss falls by a factor of e, with the best "
    "learning rate and β. No first-order method beats the limit."
)
_UNTUNED = (
    "f − f\\* after {steps} steps on the paper's strongly convex problem. Safe is the "
    "paper's betas at `safe_stepsize`, and certified the default betas at "
    "`certified_stepsize`. These and accelerated know only L and μ. The others have "
    "the best of {rates} step sizes."
)


def rates_section(folder: Path, result: Result) -> list[str]:
    """Writes certified.csv and its figure. The section's last part is its table."""
    values = result.values
    ratios = np.array(result.settings["ratios"])
    curves = dict(zip(result.settings["methods"], values["slowness"], strict=True))
    limit = -0.5 / np.log1p(-(ratios**-0.5))
    figure, axes = panels(1, 1)
    figure.set_size_inches(6.4, 4.4)
    ax = axes[0, 0]
    for (name, steps), colour, mark in zip(
        curves.items(), _COLOURS, _MARKERS, strict=True
    ):
        ax.loglog(ratios, steps, marker=mark, color=colour, label=name)
    ax.loglog(
        ratios, limit, "--", color="0.3", label="limit of all first-order methods"
    )
    ax.set(xlabel="L / μ", ylabel="certified steps for a factor of e (lower is faster)")
    ax.legend(fontsize=9)

    rows = [
        {"ratio": ratio, "method": name, "beta": beta, "slowness": steps}
        for name, betas in zip(curves, values["beta"], strict=True)
        for ratio, beta, steps in zip(ratios, betas, curves[name], strict=True)
    ]
    save_csv(folder / "certified.csv", rows)
    columns = zip(ratios, *curves.values(), limit, strict=True)
    shown = table(
        ["L/μ", *curves, "limit"],
        [[f"{ratio:,.0f}", *(f"{x:,.1f}" for x in rest)] for ratio, *rest in columns],
    )
    image = save_figure(folder, "certified", figure)
    return ["## What aggregation provably buys", _RATES, image, shown]


def untuned_section(folder: Path, results: Sequence[Result]) -> list[str]:
    """Writes untuned.csv and its figure. The section's last part is its table."""
    errors = [_errors(result) for result in results]
    rows = []
    csv_rows = []
    for result, curves in zip(results, errors, strict=True):
        dataset = result.settings["dataset"]
        row = [dataset]
        for method, curve in curves.items():
            error = curve[-1]
            row.append("≈0" if error <= tuning.level(result) else f"{error:.1e}")
            csv_rows.append({"dataset": dataset, "method": method, "error": error})
        rows.append(row)
    save_csv(folder / "untuned.csv", csv_rows)
    settings = results[0].settings
    return [
        "## Untuned beside tuned",
        _UNTUNED.format(steps=settings["steps"], rates=len(settings["grid"])),
        save_figure(folder, "untuned", _untuned_figure(results, errors)),
        table(["data", *errors[0]], rows),
    ]


def _errors(result: Result) -> dict[str, np.ndarray]:
    untuned = result.values["untuned_loss"].astype(float) - result.values["f_star"]
    errors = dict(zip(result.settings["untuned"], untuned, strict=True))
    return errors | {f"tuned {run.method}": run.curve for run in tuning.tune(result)}


def _untuned_figure(
    results: Sequence[Result], errors: Sequence[dict[str, np.ndarray]]
) -> Figure:
    figure, axes = panels(1, len(results))
    for ax, result, curves in zip(axes.flat, results, errors, strict=True):
        untuned = dict(zip(result.settings["untuned"], _COLOURS, strict=True))
        for name, curve in curves.items():
            line = style(name.removeprefix("tuned ")) | {"color": "0.5", "linewidth": 1}
            if name in untuned:
                line = {"color": untuned[name], "linewidth": 2, "zorder": 3}
            shown = np.maximum(curve, tuning.level(result))
            ax.semilogy(result.values["steps"], shown, label=name, **line)
        ax.set(title=result.settings["dataset"], xlabel="step", ylabel="$f - f^*$")
        ax.set_ylim(top=3)
        legend_below(ax)
    return figure

"""The paper's two figures."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import rosenbrock, tuning
from experiments.results.job import Result
from experiments.results.output import legend_below, panels, style


def logistic_figure(results: Sequence[Result], steady: bool) -> Figure:
    """A column for each data set and a row for each problem; one set gets one row."""
    datasets = len({result.settings["dataset"] for result in results})
    shape = (1, len(results)) if datasets == 1 else (len(results) // datasets, datasets)
    figure, axes = panels(*shape)
    for ax, result in zip(axes.T.flat, results, strict=True):
        level, runs = tuning.level(result), tuning.tune(result, steady=steady)
        for i, run in enumerate(runs):
            _draw(ax, result.values["steps"], run, level, i)
        if any((run.curve <= level).any() for run in runs):
            cause = (
                "rounding level"
                if level == tuning.rounding_level(result)
                else "doubt in f*"
            )
            ax.axhline(level, color="grey", linewidth=0.8, label=cause, zorder=1)
        if not all(np.isnan(run.error) for run in runs):
            ax.set_yscale("log")
        title = "{dataset}, {problem}".format(**result.settings)
        ax.set_title(textwrap.fill(title, 40), parse_math=False)
        error = (
            r"$f(x_k) - f^*$" if "f_star" in result.values else r"$\|\nabla f(x_k)\|^2$"
        )
        ax.set(xlabel="step $k$", ylabel=error)
        legend_below(ax)
    if not steady:
        figure.supxlabel(
            "‡ and a thin line: an erratic run, which may have ended low by chance",
            fontsize=9,
        )
    return figure


def _draw(
    ax: Any, steps: np.ndarray, run: tuning.Tuned, level: float, index: int
) -> None:
    """Staggered, hollow markers show each curve even where another lies on it."""
    marks = " (edge)" * run.at_edge + " ‡" * run.erratic
    choice = "no run" if np.isnan(run.error) else f"γ = {run.a:g}/L{marks}"
    shown = steps <= run.arrival  # From there on it is rounding noise.
    gap = max(1, int(shown.sum()) // 6)
    line = style(run.method) | {"linewidth": 0.7 if run.erratic else 1.6}
    ax.plot(
        steps[shown],
        np.maximum(run.curve[shown], level),
        label=f"{run.method}, {choice}",
        zorder=2 if run.erratic else 4 - index / 4,
        marker="s^vo"[index],
        markevery=((index + 1) * gap // 4, gap),
        markersize=5,
        fillstyle="none",
        **line,
    )


def rosenbrock_figure(result: Result) -> Figure:
    """Both paths under the paper's protocol, side by side on the contours."""
    protocol, runs = next(iter(rosenbrock.tuned(result).items()))
    budget = protocol.budget
    points = np.concatenate([run.path for run in runs])
    low, high = points.min(axis=0) - 0.4, points.max(axis=0) + 0.4
    grid = np.meshgrid(*np.linspace(low, high, 400).T)
    heights = rosenbrock.rosenbrock(grid)
    figure, axes = panels(1, len(runs))
    for ax, run in zip(axes.flat, runs, strict=True):
        ax.grid(False)
        ax.contour(
            *grid, heights, np.logspace(-1, 3.5, 10), colors="0.75", linewidths=0.6
        )
        line = style(run.method) | {"linestyle": "-", "linewidth": 1.1}
        label = f"γ = {run.learning_rate:.3g}, to step {budget}"
        ax.plot(*run.path[: budget + 1].T, label=label, **line)
        ax.plot(
            *run.path[budget:].T,
            label=f"to step {len(run.path) - 1}",
            alpha=0.35,
            **line,
        )
        ax.plot(*run.path[0], "ko", markersize=4, label="start")
        ax.plot(1, 1, "k*", markerfacecolor="none", markersize=11, label="minimum")
        ax.set(title=run.method, xlabel="$x$", ylabel="$y$")
        ax.legend(fontsize=8, loc="upper center")
    return figure

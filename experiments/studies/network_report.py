"""The tables, figures and report of `network`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from agghb_optax import theory
from experiments.networks import statistics, tuned
from experiments.networks.tuned import ByTask, Tuned
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.results.output import (
    Row,
    draw_seeds,
    legend_below,
    marked,
    panels,
    save_csv,
    save_figure,
    save_report,
    style,
)
from experiments.studies import network

# The families that share a column of the figures.
_COLUMNS = (("AggHB",), ("HB",), ("Nesterov", "QHM"), ("Adam", "AdEMAMix"))

_PROTOCOL = (
    "{steps} steps of {batch} images, {seeds} seeds. The learning rate is chosen "
    "on the validation split; ± is the standard deviation over seeds, and † the "
    "edge of the grid."
)
_LEGEND = (
    "A width is the largest over the smallest learning rate whose validation loss "
    f"is within {network.NEAR - 1:.0%} of a best one: the method's own, or that "
    "of all methods. A band spans the seeds, and a line ends where one diverged."
)


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the tables for the terminal."""
    tasks = tuned.by_task(results)
    summary = []
    curves = []
    sections = []
    for task, runs in tasks.items():
        rows = [_summary(run, tuned.best(runs)) for run in runs]
        summary += rows
        curves += [row for run in runs for row in run.curve_rows()]
        sections += [f"## The {task}", _score_table(rows), _carry_over_table(runs)]
    save_csv(folder / "summary.csv", summary)
    save_csv(folder / "curves.csv", curves)

    training = _figure(tasks, _training_curve, xlabel="step", ylabel="training loss")
    by_rate = _figure(
        tasks,
        _loss_by_rate,
        xscale="log",
        xlabel="learning rate",
        ylabel="last validation loss",
    )
    settings = results[0].settings
    parts = [
        "# Optimizers on two small networks",
        _PROTOCOL.format(**settings),
        _LEGEND,
        save_figure(folder, "training", training),
        save_figure(folder, "learning-rates", by_rate),
        *sections,
    ]
    command = [
        "network",
        f"--steps={settings['steps']}",
        f"--seeds={settings['seeds']}",
    ]
    save_report(folder, parts, results, command)
    return "\n\n".join(sections)


def _summary(run: Tuned, best_of_all: Tuned) -> Row:
    row = run.identity()
    score_of_column = {"error": "test", "train": "train", "mistakes": "test_mistakes"}
    for column, score in score_of_column.items():
        if score in run.result.values:
            row |= statistics.mean_and_std(column, run.scores(score)[:, -1])
    row["width_own"] = _width(run, run)
    row["width_all"] = _width(run, best_of_all)
    row["at_grid_edge"] = run.is_at_grid_edge
    return row


def _width(run: Tuned, target: Tuned) -> float:
    good_rates = network.rates_near(run, target)
    if good_rates is None:
        return np.nan
    smallest, largest = good_rates
    return largest / smallest


def _score_table(summaries: Sequence[Row]) -> str:
    titles = {"train": "train loss", "error": "test loss"}
    if "mistakes" in summaries[0]:
        titles["mistakes"] = "test mistakes"
    formats = {"train": ".4f", "error": ".3f", "mistakes": ".1%"}
    rows = []
    for summary in summaries:
        rate = marked(f"{summary['learning_rate']:.2g}", "†", summary["at_grid_edge"])
        scores = [
            statistics.show_spread(summary, name, formats[name]) for name in titles
        ]
        widths = [
            "never" if np.isnan(width) else f"{width:.0f}×"
            for width in (summary["width_own"], summary["width_all"])
        ]
        rows.append([summary["method"], rate, *scores, *widths])
    return table(["method", "rate", *titles.values(), "width, own", "width, all"], rows)


def _carry_over_table(runs: Sequence[Tuned]) -> str:
    """Shows whether a tuned Heavy-Ball's effective step is a good one for AggHB."""
    heavy_balls = [run for run in runs if run.method in ("HB(0.9)", "HB(0.99)")]
    rows = []
    for run in runs:
        if run.family != "AggHB":
            continue
        good_rates = network.rates_near(run, run)
        row = [run.method]
        row.append(
            "none" if good_rates is None else "{:.2g} to {:.2g}".format(*good_rates)
        )
        for heavy_ball in heavy_balls:
            rate = _carried_over_rate(heavy_ball, run)
            is_good = good_rates is not None and good_rates[0] <= rate <= good_rates[1]
            row.append(f"{rate:.2g}, {'inside' if is_good else 'outside'}")
        rows.append(row)
    sources = [f"same F as {heavy_ball.method}" for heavy_ball in heavy_balls]
    return table(["method", "near its best", *sources], rows)


def _carried_over_rate(heavy_ball: Tuned, run: Tuned) -> float:
    (momentum,) = heavy_ball.result.settings["betas"]
    settings = run.result.settings
    return theory.stepsize_from_sgd(
        heavy_ball.best_rate, momentum, settings["betas"], settings["weights"]
    )


class _Curve(NamedTuple):
    x: np.ndarray
    y_by_seed: np.ndarray


def _training_curve(run: Tuned) -> _Curve:
    return _Curve(run.steps, run.result.values["train"][:, run.best_index])


def _loss_by_rate(run: Tuned) -> _Curve:
    return _Curve(run.rates, run.result.values["validation"][..., -1])


def _figure(
    tasks: ByTask, curve_of: Callable[[Tuned], _Curve], **axis_options: str
) -> Figure:
    """Draws a row for each task and a column for each family, with AggHB in all."""
    figure, axes = panels(len(tasks), len(_COLUMNS))
    for row, (task, runs) in zip(axes, tasks.items(), strict=True):
        default_agghb = runs[0]
        least_loss = np.nanmin(
            np.concatenate([curve_of(run).y_by_seed for run in runs])
        )
        first_loss = np.nanmax(default_agghb.result.values["train"][..., 0])
        for ax, families in zip(row, _COLUMNS, strict=True):
            for run in runs:
                if run.family not in families and run is not default_agghb:
                    continue
                x, y = curve_of(run)
                label = f"{run.method}, γ = {run.best_rate:.2g}"
                draw_seeds(ax, x, y, label=label, **style(run.method))
            ax.set(title=task, ylim=(least_loss / 1.2, first_loss * 1.2), yscale="log")
            ax.set(**axis_options)
            legend_below(ax)
    return figure

"""The tables, figures and report of `network`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.networks import analysis
from experiments.networks.analysis import Tasks
from experiments.results.job import Result
from experiments.results.output import (
    Row,
    legend_below,
    panels,
    save_csv,
    save_figure,
    save_report,
    style,
    table,
)

_FAMILIES = (("AggHB",), ("HB",), ("Nesterov", "QHM"), ("Adam", "AdEMAMix"))


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the tables for the terminal."""
    tasks = analysis.by_task(results)
    summary, sections = [], []
    for name, own in tasks.items():
        rows = [_summary(result, own) for result in own]
        summary += rows
        sections += [f"## The {name}", _scores(rows), _carry_over(own)]
    save_csv(folder / "summary.csv", summary)
    save_csv(
        folder / "curves.csv",
        [row for result in results for row in analysis.curves(result)],
    )
    parts = [
        "# Optimizers on two small networks",
        "{steps} steps of {batch} images, {seeds} seeds. The learning rate is chosen "
        "on the validation split; ± is the standard deviation over seeds, and † the "
        "edge of the grid.".format(**results[0].settings),
        "A width is the largest over the smallest learning rate whose validation loss "
        f"is within {analysis.NEAR - 1:.0%} of a best one: the method's own, or that "
        "of all methods. A band spans the seeds, and a line ends where one diverged.",
        save_figure(folder, "training", _figure(tasks, against_rate=False)),
        save_figure(folder, "learning-rates", _figure(tasks, against_rate=True)),
    ]
    save_report(folder, parts + sections, results, analysis.command("network", tasks))
    return "\n\n".join(sections)


def _summary(result: Result, rivals: Sequence[Result]) -> Row:
    row = analysis.identity(result)
    columns = {"error": "test", "train": "train", "mistakes": "test_mistakes"}
    for column, score in columns.items():
        if score in result.values:
            row |= analysis.summarise(column, analysis.scores(result, score)[:, -1])
    for column, target in (("width_own", result), ("width_all", analysis.best(rivals))):
        span = analysis.near(result, target)
        row[column] = span[1] / span[0] if span else np.nan
    return row | {"at_grid_edge": analysis.at_edge(result)}


def _scores(rows: Sequence[Row]) -> str:
    columns = {"train": ("train loss", ".4f"), "error": ("test loss", ".3f")}
    if "mistakes" in rows[0]:
        columns["mistakes"] = ("test mistakes", ".1%")
    width = lambda factor: "never" if np.isnan(factor) else f"{factor:.0f}×"
    return table(
        [
            "method",
            "rate",
            *(title for title, _ in columns.values()),
            "width, own",
            "width, all",
        ],
        [
            [
                row["method"],
                f"{row['learning_rate']:.2g}{'†' * row['at_grid_edge']}",
                *(
                    analysis.spread(row, key, form)
                    for key, (_, form) in columns.items()
                ),
                width(row["width_own"]),
                width(row["width_all"]),
            ]
            for row in rows
        ],
    )


def _carry_over(results: Sequence[Result]) -> str:
    named = {result.settings["method"]: result for result in results}
    sources, rows = ("HB(0.9)", "HB(0.99)"), []
    for name in (name for name in named if name.startswith("AggHB")):
        span = analysis.near(named[name], named[name])
        rates = [
            analysis.carried_over(named[source], named[name]) for source in sources
        ]
        cells = [
            f"{r:.2g}, {'in' if span and span[0] <= r <= span[1] else 'out'}side"
            for r in rates
        ]
        rows.append(
            [name, "{:.2g} to {:.2g}".format(*span) if span else "none", *cells]
        )
    return table(
        ["method", "near its best", *(f"same F as {s}" for s in sources)], rows
    )


def _figure(tasks: Tasks, against_rate: bool) -> Figure:
    """A row for each task and a column for each family, with default AggHB in all."""
    figure, axes = panels(len(tasks), len(_FAMILIES))
    for row, (task, results) in zip(axes, tasks.items(), strict=True):
        lines = {}
        for result in results:
            values = result.values
            lines[result.settings["method"]] = (
                (analysis.rates(result), values["validation"][..., -1])
                if against_rate
                else (values["steps"], values["train"][:, analysis.chosen(result)])
            )
        low = np.nanmin(np.concatenate([y for _, y in lines.values()]))
        high = np.nanmax(results[0].values["train"][..., 0])
        for ax, family in zip(row, _FAMILIES, strict=True):
            for result in results:
                method, rate = (
                    result.settings["method"],
                    analysis.identity(result)["learning_rate"],
                )
                if method.startswith(family) or result is results[0]:
                    (x, y), line = lines[method], style(method)
                    ax.plot(
                        x, y.mean(axis=0), label=f"{method}, γ = {rate:.2g}", **line
                    )
                    ax.fill_between(
                        x,
                        y.min(axis=0),
                        y.max(axis=0),
                        color=line["color"],
                        alpha=0.15,
                        linewidth=0,
                    )
            ax.set(title=task, ylim=(low / 1.2, high * 1.2), yscale="log")
            if against_rate:
                ax.set(
                    xscale="log", xlabel="learning rate", ylabel="last validation loss"
                )
            else:
                ax.set(xlabel="step", ylabel="training loss")
            legend_below(ax)
    return figure

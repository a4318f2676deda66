"""The tables, figures and reports of `compare` and `search`."""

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
    table,
)

_ADVISED = "advised AggHB"
_PROTOCOL = (
    "{steps} steps, {seeds} seeds. Every optimizer has the same batches, clipping at "
    "norm {clip:g}, a linear warm-up over {warmup:.0%} of the run and cosine decay. "
    "Settings and rates are chosen by the mean last error on the validation split."
)
_LEGEND = (
    "± is the standard deviation over seeds. † is a best rate at the edge of a grid "
    "that could not be widened further. The steps are those at which the mean test "
    "error first reaches tuned Adam's last one, under a schedule set for the whole run."
)


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the overview for the terminal."""
    tasks = analysis.by_task(results)
    winners = {name: _winners(own) for name, own in tasks.items()}
    rows = {
        r.key: _row(r, winners[name]["Adam"])
        for name, own in tasks.items()
        for r in own
    }
    save_csv(folder / "summary.csv", list(rows.values()))
    save_csv(
        folder / "curves.csv", [row for r in results for row in analysis.curves(r)]
    )

    best = {
        name: {f: rows[r.key] for f, r in own.items()} for name, own in winners.items()
    }
    overview = table(
        ["test error / tuned Adam's", *tasks],
        [
            [
                family,
                *(_ratio(own[family]) for own in best.values()),
            ]
            for family in next(iter(best.values()))
        ],
    )
    parts = [
        "# AggHB and its rivals",
        _PROTOCOL.format(**results[0].settings),
        "Each family has the best of its three settings. The advised AggHB has one "
        "setting for all tasks.",
        overview,
        save_figure(folder, "compare", _overview_figure(winners)),
        save_figure(folder, "curves", _curves_figure(winners)),
        _LEGEND,
    ]
    for name, own in tasks.items():
        parts += [
            f"## {name}: {own[0].settings['dataset']}",
            _details([rows[r.key] for r in own]),
        ]
    save_report(folder, parts, results, analysis.command("compare", tasks))
    return overview


def render_search(folder: Path, results: Sequence[Result]) -> str:
    """Ranks the candidates. It reads the validation split alone."""
    tasks, rows = analysis.by_task(results), []
    ratios: dict[str, list[float]] = {}
    for own in tasks.values():
        adam = analysis.least_validation(_winners(own)["Adam"])
        for result in own:
            error = analysis.least_validation(result)
            rows.append(
                analysis.identity(result) | {"error": error, "over_adam": error / adam}
            )
            ratios.setdefault(result.settings["method"], []).append(error / adam)
    ranked = sorted(ratios, key=lambda name: analysis.rank(np.array(ratios[name])))
    shown = table(
        ["validation error / tuned Adam's", *tasks],
        [[name, *(f"{ratio:.2f}" for ratio in ratios[name])] for name in ranked],
    )
    save_csv(folder / "summary.csv", rows)
    order = (
        "The order is by the fewest tasks more than 5% above Adam, the most below it, "
        "the most 20% below it, and then the geometric mean."
    )
    parts = [
        "# Candidates for one setting",
        _PROTOCOL.format(**results[0].settings),
        order,
        shown,
    ]
    save_report(folder, parts, results, analysis.command("search", tasks))
    return shown


def _winners(results: Sequence[Result]) -> dict[str, Result]:
    """The advised setting, then each family's best."""
    advised = [result for result in results if result.settings.get("advised")]
    families: Tasks = {_ADVISED: advised} if advised else {}
    for result in results:
        families.setdefault(result.settings["method"].partition("(")[0], []).append(
            result
        )
    return {family: analysis.best(own) for family, own in families.items()}


def _row(result: Result, adam: Result) -> Row:
    test, target = (
        analysis.scores(result, "test"),
        analysis.scores(adam, "test")[:, -1].mean(),
    )
    row = analysis.identity(result) | analysis.summarise("error", test[:, -1])
    row |= analysis.summarise("over_adam", test[:, -1] / target)
    row["steps_to_adam"] = analysis.steps_to(
        target, result.values["steps"], test.mean(axis=0)
    )
    for name in sorted(result.values.keys() - {"rates", "steps", "test"}):
        row |= analysis.summarise(name, analysis.scores(result, name)[:, -1])
    return row | {
        "rates": len(analysis.rates(result)),
        "at_grid_edge": analysis.at_edge(result),
    }


def _ratio(row: Row) -> str:
    """Two decimals, or more where those would show fewer than two digits."""
    small = 0 < row["over_adam"] < 0.1
    decimals = 1 - int(np.floor(np.log10(row["over_adam"]))) if small else 2
    return analysis.spread(row, "over_adam", f".{decimals}f")


def _details(rows: Sequence[Row]) -> str:
    extras = [k for k in rows[0] if k.startswith("test_") and not k.endswith("_std")]
    columns = {"train": "training error", "error": "test error"}
    columns |= {key: key.replace("_", " ") for key in extras}
    return table(
        ["setting", "rate", "rates tried", *columns.values(), "steps to Adam's"],
        [
            [
                row["method"],
                f"{row['learning_rate']:.2g}{'†' * row['at_grid_edge']}",
                str(row["rates"]),
                *(analysis.spread(row, key, ".3g") for key in columns),
                "never"
                if np.isnan(row["steps_to_adam"])
                else f"{row['steps_to_adam']:.0f}",
            ]
            for row in rows
        ],
    )


def _colour(family: str) -> str:
    return {_ADVISED: "#D55E00", "Adam": "black"}.get(family, "#0072B2")


def _overview_figure(winners: dict[str, dict[str, Result]]) -> Figure:
    """A panel for each task: each family's seeds and their mean, over tuned Adam's."""
    figure = Figure(figsize=(1.6 + 1.75 * len(winners), 3.6), layout="constrained")
    axes = figure.subplots(1, len(winners), sharey=True, squeeze=False)[0]
    for ax, (task, own) in zip(axes, winners.items(), strict=True):
        last = {family: analysis.scores(r, "test")[:, -1] for family, r in own.items()}
        ratios = {family: seeds / last["Adam"].mean() for family, seeds in last.items()}
        for y, (family, seeds) in enumerate(ratios.items()):
            colour = _colour(family)
            ax.barh(y, seeds.mean() - 1, 0.62, left=1, color=colour, alpha=0.75)
            ax.plot(seeds, np.full(len(seeds), y), "|", color="0.15", markersize=5)
        reach = np.nanmax(np.abs(np.log([1.1, *np.concatenate(list(ratios.values()))])))
        edge = float(f"{np.exp(0.7 * reach):.2g}")
        ax.set(xscale="log", xlim=np.exp([-1.1 * reach, 1.1 * reach]))
        ax.set_xticks([1 / edge, 1, edge], [f"{1 / edge:.2g}", "1", f"{edge:g}"])
        ax.minorticks_off()
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_title(f"{task}\nadvised: {ratios[_ADVISED].mean():.2g}", fontsize=10)
        ax.set_yticks(range(len(own)), list(own))
    axes[0].invert_yaxis()
    figure.supxlabel(
        "test error over tuned Adam's: left is better, and ticks are seeds", fontsize=10
    )
    return figure


def _curves_figure(winners: dict[str, dict[str, Result]]) -> Figure:
    """The advised setting, tuned Adam, and the best other rival."""
    columns = min(3, len(winners))
    figure, axes = panels(-(-len(winners) // columns), columns)
    for ax, (task, own) in zip(axes.flat, winners.items(), strict=False):
        rivals = [
            family for family in own if family != "Adam" and "AggHB" not in family
        ]
        best = analysis.best([own[family] for family in rivals])
        other = next(family for family in rivals if own[family] is best)
        for family, dashes in ((_ADVISED, "-"), ("Adam", "--"), (other, ":")):
            steps, test = (
                own[family].values["steps"][1:],
                analysis.scores(own[family], "test")[:, 1:],
            )
            colour, label = _colour(family), own[family].settings["method"]
            ax.plot(steps, test.mean(axis=0), dashes, color=colour, label=label)
            ax.fill_between(
                steps, test.min(0), test.max(0), color=colour, alpha=0.12, linewidth=0
            )
        ax.set(title=task, xlabel="step", ylabel="test error", yscale="log")
        legend_below(ax)
    for ax in axes.flat[len(winners) :]:
        ax.set_visible(False)
    return figure

"""The figures of `compare`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.cli import NOISELESS
from experiments.networks import analysis
from experiments.networks.analysis import ADVISED, last_errors
from experiments.results.job import Result
from experiments.results.output import legend_below, panels

Chosen = dict[str, dict[str, Result]]  # By task and family.

PAIRS = (
    ("aggadam", "Adam"),
    ("aggadam-2", "Adam"),
    ("aggmuon", "Muon"),
    (ADVISED, "Adam"),
)
_TIE = 1.03
_BEST = "the best rival"


def duels(winners: Chosen) -> Figure | None:
    """Ours over its peer and over the best rival, a bar for each task."""
    tasks = {t: dict(own) for t, own in winners.items() if t != NOISELESS} or {
        NOISELESS: dict(winners[NOISELESS])
    }
    for own in tasks.values():
        if rivals := [
            result for name, result in own.items() if analysis.is_rival(name)
        ]:
            own[_BEST] = analysis.best(rivals)
    pairs = [
        pair
        for pair in (PAIRS[0], *PAIRS[2:], ("aggmuon", _BEST), (ADVISED, _BEST))
        if any({*pair} <= own.keys() for own in tasks.values())
    ]
    if not pairs:
        return None
    size = 1.6 + 3.2 * len(pairs), 1.1 + 0.3 * len(tasks)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(pairs), sharex=True, sharey=True, squeeze=False)[0]
    reach = 1.5
    for ax, (ours, peer) in zip(axes, pairs, strict=True):
        for y, own in enumerate(tasks.values()):
            if {ours, peer} <= own.keys():
                ratio = last_errors(own[ours]).mean() / last_errors(own[peer]).mean()
                rival = analysis.family(own[peer].settings["method"])
                _bar(ax, y, ratio, f" ({rival})" * (peer == _BEST))
                reach = np.nanmax([reach, ratio, 1 / ratio])
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_title(f"{ours} against {'tuned ' * (peer != _BEST)}{peer}", fontsize=11)
        ax.spines[:].set_visible(False)
        ax.tick_params(which="both", length=0, labelbottom=False)
    axes[0].set(xscale="log", xlim=(1 / reach / 1.05, reach * 1.05))
    axes[0].set_yticks(range(len(tasks)), list(tasks))
    axes[0].invert_yaxis()
    figure.supxlabel(
        "Our test error beside theirs. Blue: we win. Red: we lose. Grey: within 3%.",
        fontsize=10,
    )
    return figure


def _bar(ax: Any, y: int, ratio: float, note: str) -> None:
    """The label stands on the free side of the line."""
    colour = "#0072B2" if ratio < 1 / _TIE else "#D55E00" if ratio > _TIE else "0.45"
    ax.barh(y, ratio - 1, 0.7, left=1, color=colour)
    text = f"{abs(ratio - 1):.0%} {'less' if ratio < 1 else 'more'}"
    text = f"{ratio:.1f} times" if ratio >= 2 else text
    side = 1 if ratio < 1 else -1
    ax.annotate(
        ("level" if abs(ratio - 1) < 0.005 else text) + note,
        (1, y),
        (5 * side, 0),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        color=colour,
    )


def curves(winners: Chosen) -> Figure:
    """Ours and their peers, and the best other rival."""
    columns = min(3, len(winners))
    figure, axes = panels(-(-len(winners) // columns), columns)
    styles = {
        "aggadam": ("#D55E00", "-"),
        ADVISED: ("#D55E00", "-"),
        "Adam": ("#D55E00", "--"),
        "aggmuon": ("#0072B2", "-"),
        "Muon": ("#0072B2", "--"),
    }
    for ax, (task, own) in zip(axes.flat, winners.items(), strict=False):
        lines = [(own[name], style) for name, style in styles.items() if name in own]
        others = [name for name in own if name not in styles]
        if others := list(filter(analysis.is_rival, others)) or others:
            lines.append(
                (analysis.best([own[name] for name in others]), ("black", ":"))
            )
        for result, (colour, dashes) in lines:
            steps = result.values["steps"][1:]
            test = analysis.scores(result, "test")[:, 1:]
            label = result.settings["method"]
            ax.plot(steps, test.mean(axis=0), dashes, color=colour, label=label)
            ax.fill_between(
                steps, test.min(0), test.max(0), color=colour, alpha=0.12, linewidth=0
            )
        ax.set(title=task, xlabel="step", ylabel="test error", yscale="log")
        legend_below(ax)
    for ax in axes.flat[len(winners) :]:
        ax.set_visible(False)
    return figure

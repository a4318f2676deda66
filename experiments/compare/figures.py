"""The figures of `compare`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.compare import standings
from experiments.compare.standings import ADVISED, Standings
from experiments.networks import tuned
from experiments.networks.lines import LINES, OTHER_LINE
from experiments.networks.tasks import TASKS
from experiments.networks.tuned import Tuned
from experiments.results.output import (
    BLUE,
    VERMILION,
    draw_seeds,
    legend_below,
    wrapped_panels,
)

_BEST_RIVAL = "the best rival"
_LINES = LINES | {ADVISED: LINES["aggadam"]}


def error_bars(winners: Standings) -> Figure | None:
    """Draws our error over the peer's and over the best rival's, with a bar a task."""
    shown_tasks = [task for task in winners if not TASKS[task].is_noiseless]
    tasks = {task: _with_best_rival(winners[task]) for task in shown_tasks or winners}
    pairs = [pair for pair in standings.peers(tasks).items() if pair[0] in _LINES]
    if not pairs:
        return None
    last_of_ours, _ = pairs[-1]
    pairs.append((last_of_ours, _BEST_RIVAL))

    size = (1.6 + 3.2 * len(pairs), 1.1 + 0.3 * len(tasks))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(pairs), sharex=True, sharey=True, squeeze=False)[0]
    largest_factor = 1.5
    for ax, (ours, other) in zip(axes, pairs, strict=True):
        for row, families in enumerate(tasks.values()):
            if ours in families and other in families:
                ratio = standings.error_ratio(families[ours], families[other])
                note = f" ({families[other].family})" if other == _BEST_RIVAL else ""
                differs = standings.differ(families[ours], families[other])
                _draw_bar(ax, row, ratio, differs, note)
                largest_factor = np.nanmax([largest_factor, ratio, 1 / ratio])
        opponent = other if other == _BEST_RIVAL else f"tuned {other}"
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_title(f"{ours} against {opponent}", fontsize=11)
        ax.spines[:].set_visible(False)
        ax.tick_params(which="both", length=0, labelbottom=False)
    axes[0].set(xscale="log", xlim=(1 / largest_factor / 1.05, largest_factor * 1.05))
    axes[0].set_yticks(range(len(tasks)), list(tasks))
    axes[0].invert_yaxis()
    figure.supxlabel(
        "Our test error beside theirs. Blue: we win. Orange: we lose. "
        "Grey: a tie, within two standard errors.",
        fontsize=10,
    )
    return figure


def _with_best_rival(families: dict[str, Tuned]) -> dict[str, Tuned]:
    rival = standings.best_rival(families)
    return families if rival is None else families | {_BEST_RIVAL: rival}


def _draw_bar(ax: Axes, row: int, ratio: float, differs: bool, note: str) -> None:
    """Draws a bar from 1 to the ratio, with its label on the other side of 1."""
    is_lower = ratio < 1
    colour = "0.45"
    if differs:
        colour = BLUE if is_lower else VERMILION
    ax.barh(row, ratio - 1, 0.7, left=1, color=colour)
    ax.annotate(
        _describe_ratio(ratio) + note,
        xy=(1, row),
        xytext=(5 if is_lower else -5, 0),
        textcoords="offset points",
        ha="left" if is_lower else "right",
        va="center",
        color=colour,
    )


def _describe_ratio(ratio: float) -> str:
    if ratio >= 2:
        return f"{ratio:.1f} times"
    change = abs(ratio - 1)
    percent = f"{change:.1%}" if change < 0.01 else f"{change:.0%}"
    return f"{percent} {'less' if ratio < 1 else 'more'}"


def curves(winners: Standings) -> Figure:
    """Draws the test error along the run: of ours, their peers and the best other."""
    figure, axes = wrapped_panels(len(winners), max_columns=3)
    for ax, (task, families) in zip(axes, winners.items(), strict=True):
        for name, line in _LINES.items():
            if name in families:
                _draw_curve(ax, families[name], line)
        others = [name for name in families if name not in _LINES]
        other_rivals = [name for name in others if standings.is_rival(name)]
        candidates = [families[name] for name in other_rivals or others]
        if candidates:
            _draw_curve(ax, tuned.best(candidates), OTHER_LINE)
        ax.set(title=task, xlabel="step", ylabel="test error", yscale="log")
        legend_below(ax)
    return figure


def _draw_curve(ax: Axes, run: Tuned, line: dict[str, str]) -> None:
    """Draws the test error along the run. Step 0 is left out."""
    errors = run.scores("test")[:, 1:]
    draw_seeds(ax, run.steps[1:], errors, label=run.method, **line)

"""The figures of `published`."""

from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.networks.lines import LINES, OTHER_LINE
from experiments.published.outcome import Outcome
from experiments.results.output import draw_seeds, wrapped_panels


def curves(outcomes: Sequence[Outcome], axis: Literal["steps", "seconds"]) -> Figure:
    """Draws each tuned family's error along the run, with a panel for each task."""
    max_columns = 2 if len(outcomes) == 4 else 3
    figure, axes = wrapped_panels(len(outcomes), max_columns)
    for ax, outcome in zip(axes, outcomes, strict=True):
        _draw_panel(ax, outcome, axis)
    lines = {str(line.get_label()): line for ax in axes for line in ax.get_lines()}
    figure.legend(
        lines.values(),
        lines.keys(),
        loc="outside lower center",
        ncols=2 if len(outcomes) == 1 else 5,
        frameon=False,
        handlelength=2.8,
    )
    return figure


def _draw_panel(ax: Axes, outcome: Outcome, axis: str) -> None:
    """Leaves out step 0, and on an axis of steps the runs that go by the clock."""
    lines = [
        (family, entry, LINES.get(family, OTHER_LINE))
        for family, entry in outcome.tuned.items()
    ]
    lines += [
        (
            entry.choice.contender.name,
            entry,
            LINES.get(family, OTHER_LINE) | {"linestyle": ":"},
        )
        for family, entry in outcome.at_authors_point.items()
    ]
    for label, entry, line in lines:
        if axis == "seconds" or not entry.choice.contender.goes_by_the_clock:
            x = getattr(entry, axis)
            draw_seeds(ax, x[1:], entry.curves[:, 1:], label=label, **line)
    published = outcome.task.published
    ax.axhline(published.error, color="0.5", linewidth=1, label="published")
    ax.set(title=outcome.task.name, xlabel=axis, ylabel=published.error_name)
    if ax.dataLim.ymax > 10 * ax.dataLim.ymin > 0:
        ax.set_yscale("log")

"""Writing tables, reports and figures in one style."""

import csv
import io
import math
import re
import shlex
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from experiments.results.job import Result, Settings
from experiments.results.store import MANIFEST, atomic

Row = dict[str, Any]

# Okabe and Ito's palette for colour-blind vision. The dashes repeat its message.
BLUE = "#0072B2"
GREEN = "#009E73"
SKY = "#56B4E9"
VERMILION = "#D55E00"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
_STYLES = {
    "HB(0.9)": (BLUE, "--"),
    "HB(0.95)": (GREEN, "-."),
    "HB(0.99)": (SKY, ":"),
    "AggHB(0,0.9,0.99)": ("black", "-"),
    "AggHB(0,0.9,0.99,0.999)": (ORANGE, "-"),
}


def style(method: str) -> dict[str, Any]:
    """A method's line. AggHB with the paper's or the user's betas is a solid one."""
    color, dashes = _STYLES.get(method, (VERMILION, "-"))
    return {"color": color, "linestyle": dashes, "linewidth": 1.6}


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """A figure and its two-dimensional array of axes."""
    figure = Figure(
        figsize=(4.4 * columns, 4.0 * rows), layout=ConstrainedLayoutEngine(hspace=0.06)
    )
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.grid(alpha=0.25, linewidth=0.5)
    return figure, axes


def wrapped_panels(count: int, max_columns: int) -> tuple[Figure, list[Axes]]:
    """A figure with so many axes, in rows."""
    columns = min(max_columns, count)
    figure, axes = panels(math.ceil(count / columns), columns)
    for unused_ax in axes.flat[count:]:
        unused_ax.set_visible(False)
    return figure, list(axes.flat[:count])


def draw_seeds(ax: Axes, x: np.ndarray, y_by_seed: np.ndarray, **line: Any) -> None:
    """Draws the mean over the seeds, in a band from the lowest seed to the highest."""
    ax.plot(x, y_by_seed.mean(axis=0), **line)
    lowest = y_by_seed.min(axis=0)
    highest = y_by_seed.max(axis=0)
    ax.fill_between(x, lowest, highest, color=line["color"], alpha=0.12, linewidth=0)


def legend_below(ax: Axes) -> None:
    """Puts the legend where it hides no curve."""
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.45, -0.18),
        fontsize=7.5,
        ncols=2,
        frameon=False,
        columnspacing=1,
        handlelength=2.8,
    )


def save_figure(folder: Path, name: str, figure: Figure) -> str:
    """Writes a PNG and a PDF, and returns the Markdown that shows the former."""
    with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # In a file's name.
        for kind in ("png", "pdf"):
            with atomic(folder / "figures" / f"{name}.{kind}") as file:
                figure.savefig(file, format=kind, dpi=130)
    return f"![{name}](figures/{name}.png)"


def save_csv(path: Path, rows: Sequence[Row]) -> None:
    """Writes numbers at full precision, and text that no spreadsheet will run."""

    def cell(value: object) -> object:
        is_formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if is_formula else value

    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def plain(text: str) -> str:
    """Keeps Markdown from reading a user's text as markup."""
    special_character = r"[\\`*\[\]<>|&$~#!:@]"
    # An underscore between two letters or digits is no markup.
    outer_underscore = r"(?<![^\W_])_|_(?![^\W_])"
    markup = f"{special_character}|{outer_underscore}"
    return re.sub(markup, lambda match: f"&#{ord(match[0])};", text)


def marked(text: str, mark: str, is_marked: bool) -> str:
    """Returns the text, followed by a mark such as † if that applies."""
    return text + mark if is_marked else text


def save_report(
    folder: Path,
    parts: Iterable[str],
    results: Sequence[Result],
    *commands: Sequence[str],
) -> None:
    """Writes report.md, which ends with what it takes to repeat the run."""
    environments = {
        ", ".join(f"{name} {version}" for name, version in result.versions.items())
        for result in results
    }
    versions = "; and with ".join(sorted(environments))
    ending = [
        "## To repeat this run",
        "\n".join(f"    python -m experiments {shlex.join(line)}" for line in commands),
        f"The settings are in `{MANIFEST}`. Computed with {versions}.",
    ]
    with atomic(folder / "report.md") as file:
        file.write(("\n\n".join([*parts, *ending]) + "\n").encode())


def protocols(command: str) -> list[str]:
    """Returns the Markdown that describes a command's tasks and tuning."""
    root = Path(__file__).parents[1]
    paths = (root / "networks/rules.md", root / command / "protocol.md")
    return [path.read_text("utf-8").strip() for path in paths]


def run_options(settings: Settings) -> list[str]:
    """The arguments for a result's steps and precision."""
    options = [f"--steps={settings['steps']}"]
    if settings.get("dtype") == "float32":
        options.append("--float32")
    return options

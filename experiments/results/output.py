"""Writing tables, reports and figures in one style."""

import csv
import io
import re
import shlex
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from experiments.results.job import Result
from experiments.results.store import MANIFEST, atomic

Row = dict[str, Any]

# Okabe and Ito's palette for colour-blind vision. The dashes repeat its message.
_BLUE, _GREEN, _SKY = "#0072B2", "#009E73", "#56B4E9"
_RED, _ORANGE, _PURPLE = "#D55E00", "#E69F00", "#CC79A7"
_STYLES = {
    "HB(0.9)": (_BLUE, "--"),
    "HB(0.95)": (_GREEN, "-."),
    "HB(0.99)": (_SKY, ":"),
    "HB(0.999)": (_PURPLE, "-."),
    "Nesterov(0.9)": (_GREEN, "--"),
    "Nesterov(0.99)": (_PURPLE, ":"),
    "QHM(0.999,0.7)": (_BLUE, ":"),
    "QHM(0.999,0.97)": (_SKY, "-."),
    "QHM(0.99,0.9)": (_GREEN, ":"),
    "Adam": (_BLUE, "-."),
    "AdEMAMix": (_SKY, "--"),
    "AggHB(0,0.9,0.99)": ("black", "-"),
    "AggHB(0,0.9,0.99,0.999)": (_ORANGE, "-"),
}


def style(method: str) -> dict[str, Any]:
    """A method's line. AggHB with the paper's or the user's betas is solid red."""
    color, dashes = _STYLES.get(method, (_RED, "-"))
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


def legend_below(ax: Any) -> None:
    """Puts the legend where it hides no curve."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.18)}
    ax.legend(
        fontsize=7.5, ncols=2, frameon=False, columnspacing=1, handlelength=2.8, **place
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

    def cell(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if is_formula else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def plain(text: str) -> str:
    """Keeps Markdown from reading a user's text as markup. Inside a word, _ is none."""
    markup = r"[\\`*\[\]<>|&$~#!:@]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(markup, lambda m: f"&#{ord(m[0])};", text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table, aligned so that it reads well in a terminal too."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines
    )


def save_report(
    folder: Path,
    parts: Iterable[str],
    results: Sequence[Result],
    *commands: Sequence[str],
) -> None:
    """Writes report.md, which ends with what it takes to repeat the run."""
    used = {", ".join(map(" ".join, result.versions.items())) for result in results}
    versions = "; and with ".join(sorted(used))
    ending = [
        "## To repeat this run",
        "\n".join(f"    python -m experiments {shlex.join(own)}" for own in commands),
        f"The settings are in `{MANIFEST}`. Computed with {versions}.",
    ]
    with atomic(folder / "report.md") as file:
        file.write(("\n\n".join([*parts, *ending]) + "\n").encode())


def run_options(settings: dict[str, Any]) -> list[str]:
    """The arguments for a result's steps and precision."""
    return [
        f"--steps={settings['steps']}",
        *["--float32"] * (settings.get("dtype") == "float32"),
    ]

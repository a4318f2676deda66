"""A plain table for a stored folder of `search` or `network`, which 0.6.0 could run."""

from collections.abc import Sequence
from pathlib import Path

from experiments.networks.tuned import Tuned
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.results.output import save_csv, save_report


def render(split: str, folder: Path, results: Sequence[Result]) -> str:
    """Writes each setting's error on this split, at the rate that validation picks."""
    runs = [Tuned(result) for result in results]
    errors = [float(run.scores(split)[:, -1].mean()) for run in runs]
    pairs = list(zip(runs, errors, strict=True))
    save_csv(
        folder / "summary.csv", [run.identity() | {"error": x} for run, x in pairs]
    )
    save_csv(folder / "curves.csv", [row for run in runs for row in run.curve_rows()])
    rows = [
        [run.task, run.method, f"{run.best_rate:.2g}", f"{x:.4g}"] for run, x in pairs
    ]
    text = table(["task", "method", "rate", f"{split} error"], rows)
    save_report(folder, ["# Stored results", text], results, ["redraw", str(folder)])
    return text

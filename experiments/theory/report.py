"""The figures and the report of `theory`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.results.output import (
    BLUE,
    VERMILION,
    Row,
    panels,
    run_options,
    save_csv,
    save_figure,
    save_report,
    style,
)
from experiments.theory import certified_report, trials

_PROBLEMS = (
    "{method} on logistic regression ({dataset}), for {steps} steps. The convex "
    "problems have a ridge of {ridge} L₀, which the theory is told as μ only in "
    "strongly-convex and last-iterate."
)
_NOISY = (
    f"The noisy problems use minibatches of {trials.BATCH} rows, at the rate whose "
    f"bound is least at the last step. Their errors are means of {trials.REPEATS} runs."
)
_ERRORS = {
    "nonconvex": r"$\min_{k<K} \|\nabla f(x_k)\|^2$",
    "noisy-nonconvex": r"mean of $\|\nabla f(x_k)\|^2$ over $k < K$",
    "last-iterate": r"$f(x_K) - f^*$",
}


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns a short table for the terminal."""
    runs = [result for result in results if "theorems" in result.settings]
    (quadratic,) = (result for result in results if result.key == "quadratic")
    summary, curves = _csv_rows(runs)
    save_csv(folder / "summary.csv", summary)
    save_csv(folder / "curves.csv", curves)
    shown = _bounds_table(summary)
    parts = [
        "# Guarantees beside observed errors",
        _PROBLEMS.format(**runs[0].settings),
    ]
    if any(run.key.startswith("noisy") for run in runs):
        parts.append(_NOISY)
    parts += [
        save_figure(folder, "bounds", _bounds_figure(runs)),
        shown,
        "An error below about 1e-15, or 1e-6 in float32, is rounding.",
        "## Exact rates on quadratics",
        "The betas are fixed, and the learning rate is the best one for each κ.",
        save_figure(folder, "quadratic", _quadratic_figure(quadratic)),
    ]
    tables = [shown]  # Older folders have neither of the next two.
    for result in results:
        if result.key == "certified-rates":
            parts += certified_report.rates_section(folder, result)
            tables.append(parts[-1])
    untuned = [result for result in results if "untuned" in result.settings]
    if untuned:
        parts += certified_report.untuned_section(folder, untuned)
        tables.append(parts[-1])
    save_report(folder, parts, results, ["theory", *run_options(runs[0].settings)])
    return "\n\n".join(tables)


def _csv_rows(results: Sequence[Result]) -> tuple[list[Row], list[Row]]:
    """Returns a row for each theorem's last step, and one for each of its steps."""
    summary = []
    curves = []
    for result in results:
        values = result.values
        for i, theorem in enumerate(result.settings["theorems"]):
            identity = {
                "dataset": result.settings["dataset"],
                "problem": result.settings["problem"],
                "method": result.settings["method"],
                "theorem": theorem,
                "learning_rate": values["learning_rate"][i],
            }
            for k, step in enumerate(values["steps"]):
                error = values["error"][i, k]
                bound = values["bound"][i, k]
                curves.append(identity | {"step": step, "error": error, "bound": bound})
            summary.append(curves[-1])
    return summary, curves


def _bounds_table(summary: Sequence[Row]) -> str:
    rows = []
    for row in summary:
        numbers = [f"{row[name]:.1e}" for name in ("learning_rate", "error", "bound")]
        rows.append([row["problem"], row["theorem"], *numbers])
    return table(["problem", "theorem", "step size", "last error", "its bound"], rows)


def _bounds_figure(results: Sequence[Result]) -> Figure:
    figure, axes = panels(len(results) // 3, 3)
    for ax, result in zip(axes.flat, results, strict=True):
        values = result.values
        problem = result.settings["problem"]
        for i, theorem in enumerate(result.settings["theorems"]):
            color = VERMILION if theorem == "safe" else BLUE
            label = f"{theorem}, γ = {values['learning_rate'][i]:.1e}"
            ax.loglog(
                values["steps"],
                values["bound"][i],
                "--",
                c=color,
                label=f"{label}: bound",
            )
            ax.loglog(
                values["steps"], values["error"][i], c=color, label=f"{label}: observed"
            )
        error = _ERRORS.get(problem, r"$f(\bar x_K) - f^*$")
        ax.set(title=problem, xlabel="steps $K$", ylabel=error)
        is_float32 = result.settings.get("dtype") == "float32"
        rounding_level = 1e-6 if is_float32 else 1e-12
        bottom = max(values["error"].min() / 3, rounding_level)
        ax.set_ylim(bottom, 5 * values["bound"].max())
        ax.legend(fontsize=8, loc="lower left")
    return figure


def _quadratic_figure(result: Result) -> Figure:
    figure, axes = panels(1, 1)
    figure.set_size_inches(6.4, 4.4)
    ax = axes[0, 0]
    kappa = result.values["kappa"]
    for method, rate in zip(
        result.settings["methods"], result.values["rate"], strict=True
    ):
        ax.loglog(kappa, 1 - rate, label=method, **style(method))
    limit = 2 / (np.sqrt(kappa) + 1)
    ax.loglog(
        kappa, limit, color="0.6", linewidth=1, label="limit: HB with β tuned for κ"
    )
    ax.set(xlabel="condition number κ", ylabel="1 − rate (higher is faster)")
    ax.legend(fontsize=8)
    return figure

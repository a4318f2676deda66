"""From saved results to the summary, the curves, the figures and the report."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from experiments.errors import printable
from experiments.paper import claims, figures, logreg, rosenbrock, tuning
from experiments.problems.logistic import PENALTIES
from experiments.results.job import Result
from experiments.results.output import (
    Row,
    plain,
    run_options,
    save_csv,
    save_figure,
    save_report,
    table,
)

_OBJECTIVE = (
    "For M rows aᵢ with labels yᵢ = ±1, no intercept and the features as they come,"
    "\n\n    f(x) = mean log(1 + exp(−yᵢ aᵢ·x)) + (l₂/2) ‖x‖² + λ Σ xⱼ²/(1 + xⱼ²)\n\n"
    "L₀ = λmax(AᵀA)/4M and L = L₀ + l₂ + 2λ. Every run starts at x₀ = 0, and has a "
    "step size γ = a/L with a among {grid}."
)
_LEGEND = (
    "The error is f − f\\* for the convex problems and ‖∇f‖² for the non-convex one, "
    "with the step size tuned for each budget. † marks a best step size at the edge of "
    "the grid, so a wider grid might do better. ≈0 is an error too small to tell from "
    "zero, with the step that first got there, which then decides. ‡ is a run whose "
    "loss was above its start after a tenth of the budget: such runs are often "
    "chaotic, and another machine's rounding can change their outcome. A difference "
    f"within {claims.TIE:.0%} is a tie."
)
_PROTOCOLS = (
    "The figure shows the first row's protocol, which is the paper's. The distance and "
    "the path's length are taken at the step that is tuned for."
)


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns a short table for the terminal."""
    valleys = [r for r in results if r.settings["problem"] == "rosenbrock"]
    fits = [r for r in results if r.settings["problem"] != "rosenbrock"]
    summary, curves = _logistic_rows(fits)
    judged, warnings = claims.logistic_claims(fits), _warnings(fits)
    sections = ["## The problems", *_problems(fits)]
    for title, name, steady in (
        ("Tuned as in the paper", "logreg", False),
        ("Tuned among steady runs only", "logreg-steady", True),
    ):
        image = save_figure(folder, name, figures.logistic_figure(fits, steady))
        sections += [f"## {title}", image, _errors(fits, plain, True, steady)]
        sections += [] if steady else [_LEGEND]
    shown = [
        _errors(fits, str, all_budgets=False),
        _precision(fits),
        *map(printable, warnings),
    ]
    for valley in valleys:
        rows, points = _rosenbrock_rows(valley)
        summary, curves = summary + rows, curves + points
        judged += claims.rosenbrock_claims(valley)
        image = save_figure(folder, "rosenbrock", figures.rosenbrock_figure(valley))
        shown.insert(0, _distances(valley, count=1))
        sections += ["## Rosenbrock", image, _distances(valley), _PROTOCOLS]

    save_csv(folder / "summary.csv", summary)
    save_csv(folder / "curves.csv", curves)
    head = [
        "# HB and AggHB",
        *_read(fits),
        *(plain(printable(warning)) for warning in warnings),
        "## The paper's claims, on this run",
        _verdicts(judged),
        "With the step sizes tuned among steady runs only:",
        _verdicts(claims.logistic_claims(fits, steady=True)),
        _precision(fits),
    ]
    save_report(folder, head + sections, results, _command(fits, bool(valleys)))
    return "\n\n".join(shown)


def _verdicts(judged: Sequence[claims.Claim]) -> str:
    rows = [[claim.text, claim.verdict, claim.evidence] for claim in judged]
    return table(["claim", "verdict", "AggHB's wins–ties–losses"], rows)


def _command(fits: Sequence[Result], has_rosenbrock: bool) -> list[str]:
    settings, options = fits[0].settings, run_options(fits[0].settings)
    if has_rosenbrock:
        return ["demo" if settings["dataset"] == "breast-cancer" else "paper", *options]
    source = list(map(str, fits[0].values.get("source", [settings["dataset"]])))
    # Markup in a name stays out of the report, even inside a block of code.
    is_plain = lambda text: re.fullmatch(r"[^\x00-\x1f<>\[\]$`|]+", text)
    source = [text if is_plain(text) else "NAME" for text in source]
    options += [f"--problem={fit.settings['problem']}" for fit in fits]
    if len(ours := {fit.settings["methods"][-1] for fit in fits}) == 1:
        options.append(f"--betas={ours.pop().removeprefix('AggHB(').rstrip(')')}")
    if settings["grid"] != list(logreg.GRID):
        options.append(f"--grid={','.join(map(repr, settings['grid']))}")
    return ["logreg", *source, *options]


def _read(results: Sequence[Result]) -> list[str]:
    """What was read from each file. Older folders do not say."""
    lines = {r.settings["dataset"]: r.values.get("summary", ()) for r in results}
    return [
        plain(printable(f"Read from {name}: {'; '.join(own)}."))
        for name, own in lines.items()
        if len(own)
    ]


def _warnings(results: Sequence[Result]) -> list[str]:
    found = []
    for result in results:
        name, level = result.settings["dataset"], tuning.level(result)
        found += [f"{name}: {text}." for text in result.values.get("warnings", ())]
        if level > tuning.rounding_level(result):
            found.append(
                f"{name}, {result.settings['problem']}: the solver ended short of its "
                f"accuracy. The least value is known to about {level:.0e}, and nothing "
                "is claimed below that."
            )
    return list(dict.fromkeys(found))


def _logistic_rows(results: Sequence[Result]) -> tuple[list[Row], list[Row]]:
    summary, curves = [], []
    for result in results:
        where = {key: result.settings[key] for key in ("dataset", "problem")}
        for run in tuning.tune(result):
            row = where | {"method": run.method, "learning_rate": run.learning_rate}
            summary.append(
                row
                | {
                    "error": run.error,
                    "steps": result.settings["steps"],
                    "at_grid_edge": run.at_edge,
                    "at_rounding_level": run.has_arrived,
                    "erratic": run.erratic,
                    "a": run.a,
                }
            )
            points = zip(result.values["steps"], run.curve, strict=True)
            curves += [row | {"step": k, "error": error} for k, error in points]
    return summary, curves


def _rosenbrock_rows(result: Result) -> tuple[list[Row], list[Row]]:
    summary, curves = [], []
    protocol, runs = next(iter(rosenbrock.tuned(result).items()))
    for run in runs:
        row = {key: result.settings[key] for key in ("dataset", "problem")}
        row |= {"method": run.method, "learning_rate": run.learning_rate}
        summary.append(
            row
            | {
                "error": run.error,
                "steps": protocol.budget,
                "at_grid_edge": run.at_edge,
            }
        )
        errors = enumerate(rosenbrock.distance(run.path))
        curves += [row | {"step": k, "error": error} for k, error in errors]
    return summary, curves


def _errors(
    results: Sequence[Result],
    quote: Callable[[str], str],
    all_budgets: bool,
    steady: bool = False,
) -> str:
    def cell(run: tuning.Tuned) -> str:
        if math.isnan(run.error):
            return "no steady run" if steady else "diverged"
        error = f"≈0 at {run.arrival:.0f}" if run.has_arrived else f"{run.error:.1e}"
        return error + "†" * run.at_edge + "‡" * run.erratic

    rows = []
    for result in results:
        where = [quote(result.settings["dataset"]), result.settings["problem"]]
        budgets = list(tuning.budgets(result).items())
        for steps, record in budgets if all_budgets else budgets[-1:]:
            runs = tuning.tune(result, record, steady)
            rows.append([*where, str(steps), *map(cell, runs)])
    baselines = results[0].settings["methods"][:-1]
    return table(["data", "problem", "steps", *baselines, "AggHB"], rows)


def _precision(results: Sequence[Result]) -> str:
    parts = []
    for name, convex in (("f − f*", True), ("‖∇f‖²", False)):
        levels = [tuning.level(r) for r in results if ("f_star" in r.values) == convex]
        if levels:
            parts.append(f"{name} down to {max(levels):.0e}")
    return (
        f"In {results[0].settings['dtype']} every run here can show "
        f"{' and '.join(parts)}.\n"
        "≈0: that level, and the step that reached it. "
        "†: edge of the grid. ‡: erratic run."
    )


def _problems(results: Sequence[Result]) -> list[str]:
    constants, optima = [], []
    for result in results:
        settings, values = result.settings, result.values
        where = [plain(settings["dataset"]), settings["problem"]]
        penalties = (share * values["L0"] for share in PENALTIES[settings["problem"]])
        numbers = (f"{x:.6g}" for x in (values["L0"], *penalties, values["L"]))
        positive = plain(printable(values.get("positive", "the larger")))
        size = "{} × {}".format(*values["shape"])
        constants.append([*where, size, positive, *numbers, settings["methods"][-1]])
        if "f_star" in values:
            norm = f"{values['f_star_grad_norm']:.1e}"
            optima.append([*where, repr(values["f_star"]), norm, values["solver"]])
    grid = ", ".join(f"{a:g}" for a in results[0].settings["grid"])
    header = ["data", "problem", "size", "label +1", "L₀", "l₂", "λ", "L", "AggHB"]
    parts = [_OBJECTIVE.format(grid=grid), table(header, constants)]
    if optima:
        parts.append(table(["data", "problem", "f\\*", "‖∇f‖ there", "solver"], optima))
    return parts


def _distances(result: Result, count: int | None = None) -> str:
    rows = []
    for (clip, budget, stride), runs in list(rosenbrock.tuned(result).items())[:count]:
        tried = len(range(0, result.settings["geomspace"][2], stride))
        row = [f"step {budget}, {'' if clip else 'not '}clipped, {tried} rates"]
        for run in runs:
            row.append(
                f"{run.error:.2g}{'†' * run.at_edge} away, path {run.length:.1f}"
            )
        rows.append(row)
    return table(["Rosenbrock, tuned for", *result.settings["methods"]], rows)

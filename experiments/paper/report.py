"""From saved results to the summary, the curves, the figures and the report."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from experiments.paper import claims, figures, logreg, rosenbrock
from experiments.results.job import Result
from experiments.results.output import (
    Row,
    plain,
    save_csv,
    save_figure,
    save_report,
    table,
)

_LEGEND = (
    "The error is f − f\\* for the convex problems and ‖∇f‖² for the non-convex one, "
    "with the step size tuned for each budget. † marks a best step size at the edge of "
    "the grid, so a wider grid might do better. ≈0 is an error at rounding level. "
    "‡ is a run whose loss was above its start after a tenth of the budget: such runs "
    "are often chaotic, and another machine's rounding can change their outcome."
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
    judged = claims.logistic_claims(fits)
    sections = [
        "## Logistic regression",
        save_figure(folder, "logreg", figures.logistic_figure(fits)),
        _errors(fits, plain, all_budgets=True),
        _LEGEND,
        *_problems(fits),
    ]
    shown = [_errors(fits, str, all_budgets=False), _precision(fits)]
    for valley in valleys:
        rows, points = _rosenbrock_rows(valley)
        summary, curves = summary + rows, curves + points
        judged += claims.rosenbrock_claims(valley)
        image = save_figure(folder, "rosenbrock", figures.rosenbrock_figure(valley))
        shown.insert(0, _distances(valley, count=1))
        sections += ["## Rosenbrock", image, _distances(valley), _PROTOCOLS]

    verdicts = table(
        ["claim", "verdict", "AggHB's wins–ties–losses"],
        [[claim.text, claim.verdict, claim.evidence] for claim in judged],
    )
    save_csv(folder / "summary.csv", summary)
    save_csv(folder / "curves.csv", curves)
    head = ["# HB and AggHB", "## The paper's claims, on this run", verdicts, shown[-1]]
    save_report(folder, head + sections, results, [])
    return "\n\n".join(shown)


def _logistic_rows(results: Sequence[Result]) -> tuple[list[Row], list[Row]]:
    summary, curves = [], []
    for result in results:
        where = {key: result.settings[key] for key in ("dataset", "problem")}
        for run in logreg.tune(result):
            row = where | {"method": run.method, "learning_rate": run.learning_rate}
            summary.append(
                row
                | {
                    "error": run.error,
                    "steps": result.settings["steps"],
                    "at_grid_edge": run.at_edge,
                    "at_rounding_level": abs(run.error)
                    <= logreg.rounding_level(result),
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
    results: Sequence[Result], quote: Callable[[str], str], all_budgets: bool
) -> str:
    def cell(run: logreg.Tuned, level: float) -> str:
        if math.isnan(run.error):
            return "diverged"
        return (
            ("≈0" if abs(run.error) <= level else f"{run.error:.1e}")
            + "†" * run.at_edge
            + "‡" * run.erratic
        )

    rows = []
    for result in results:
        where = [quote(result.settings["dataset"]), result.settings["problem"]]
        budgets = list(logreg.budgets(result).items())
        for steps, record in budgets if all_budgets else budgets[-1:]:
            runs, level = logreg.tune(result, record), logreg.rounding_level(result)
            rows.append([*where, str(steps), *(cell(run, level) for run in runs)])
    baselines = results[0].settings["methods"][:-1]
    return table(["data", "problem", "steps", *baselines, "AggHB"], rows)


def _precision(results: Sequence[Result]) -> str:
    parts = []
    for name, convex in (("f − f*", True), ("‖∇f‖²", False)):
        levels = [
            logreg.rounding_level(r)
            for r in results
            if ("f_star" in r.values) == convex
        ]
        if levels:
            parts.append(f"{name} down to {max(levels):.0e}")
    return (
        f"In {results[0].settings['dtype']} every run here can show "
        f"{' and '.join(parts)}.\n"
        "≈0: rounding level. †: edge of the grid. ‡: erratic run."
    )


def _problems(results: Sequence[Result]) -> list[str]:
    rows, warnings = [], []
    for result in results:
        settings, values = result.settings, result.values
        name, solved = plain(settings["dataset"]), ["", "", ""]
        if "f_star" in values:
            solved = [
                repr(values["f_star"]),
                f"{values['f_star_grad_norm']:.1e}",
                values["solver"],
            ]
            if any(
                run.error < -logreg.rounding_level(result)
                for run in logreg.tune(result)
            ):
                warnings.append(
                    f"On {name}, {settings['problem']}, a run went below the "
                    "solver's f\\*, so its error is negative. The ranking stands."
                )
        size = "{} × {}".format(*values["shape"])
        about = [
            settings["problem"],
            size,
            settings["methods"][-1],
            f"{values['L']:.6g}",
        ]
        rows.append([name, *about, *solved])
    header = ["data", "problem", "size", "AggHB", "L", "f\\*", "‖∇f‖ there", "solver"]
    return [table(header, rows), *warnings]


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

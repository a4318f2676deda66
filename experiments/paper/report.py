"""From saved results to the summary, the curves, the figures and the report."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from experiments.errors import printable
from experiments.paper import claims, logreg, rosenbrock, tuning
from experiments.problems.logistic import PENALTIES
from experiments.results.job import Result
from experiments.results.markdown import table
from experiments.results.output import (
    Row,
    marked,
    plain,
    run_options,
    save_csv,
    save_figure,
    save_report,
)

_Run: TypeAlias = tuning.Tuned | rosenbrock.Tuned
_Curve: TypeAlias = Iterable[tuple[int, float]]  # Pairs of a step and its error.

_OBJECTIVE = (
    "For M rows aᵢ with labels yᵢ = ±1, no intercept and the features as they come,"
    "\n\n    f(x) = mean log(1 + exp(−yᵢ aᵢ·x)) + (l₂/2) ‖x‖² + λ Σ xⱼ²/(1 + xⱼ²)\n\n"
    "L₀ = λmax(AᵀA)/4M and L = L₀ + l₂ + 2λ. Every run starts at x₀ = 0, and has a "
    "step size γ = a/L with a among {grid}."
)
_STEADY_TITLE = "Tuned among steady runs"
_LITERAL_TITLE = "Tuned among all runs, as in the paper"
_WHY_STEADY = (
    "A run is erratic if its loss is above its start after a tenth of the budget, and "
    "otherwise steady. Erratic runs are often chaotic, so another machine's rounding "
    "can change their outcome. For logistic regression, the step sizes are therefore "
    "first tuned among steady runs only."
)
_LEGEND = (
    "The error is f − f\\* for the convex problems and ‖∇f‖² for the non-convex one, "
    "with the step size tuned for each budget. † marks a best step size at the edge of "
    "the grid, so a wider grid might do better. ≈0 is an error too small to tell from "
    "zero, with the step that first got there, which then decides. ‡ is an erratic "
    "run. A difference "
    f"within {claims.TIE:.0%} is a tie."
)
_PROTOCOLS = (
    "The figure shows the first row's protocol, which is the paper's. The distance and "
    "the path's length are taken at the step that is tuned for."
)


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns a short table for the terminal."""
    fits = [result for result in results if result.key != "rosenbrock"]
    valley = next((result for result in results if result.key == "rosenbrock"), None)
    _save_csv_files(folder, fits, valley)

    warnings = _warnings(fits)
    steady_claims = claims.logistic_claims(fits, steady=True)
    literal_claims = claims.logistic_claims(fits, steady=False)
    valley_claims = [] if valley is None else claims.rosenbrock_claims(valley)
    parts = [
        "# HB and AggHB",
        *_what_was_read(fits),
        *(plain(printable(warning)) for warning in warnings),
        "## The paper's claims, on this run",
        _WHY_STEADY,
        _verdicts(steady_claims + valley_claims),
        "With erratic runs allowed, which is the paper's literal protocol:",
        _verdicts(literal_claims),
        _precision(fits),
        "## The problems",
        *_problems(fits),
        f"## {_STEADY_TITLE}",
        save_figure(folder, "logreg-steady", logreg.figure(fits, steady=True)),
        _error_table(fits, steady=True, in_report=True),
        _LEGEND,
        f"## {_LITERAL_TITLE}",
        save_figure(folder, "logreg", logreg.figure(fits, steady=False)),
        _error_table(fits, steady=False, in_report=True),
    ]
    shown = [
        f"{_STEADY_TITLE}:",
        _error_table(fits, steady=True, in_report=False),
        _headline(steady_claims),
        f"{_LITERAL_TITLE}:",
        _error_table(fits, steady=False, in_report=False),
        _headline(literal_claims),
        _precision(fits),
        *(printable(warning) for warning in warnings),
    ]
    if valley is not None:
        paper_runs = rosenbrock.tuned(valley)[rosenbrock.PAPER_PROTOCOL]
        image = save_figure(folder, "rosenbrock", rosenbrock.figure(paper_runs))
        parts += ["## Rosenbrock", image, _distances(valley), _PROTOCOLS]
        shown.insert(0, _distances(valley, only_papers=True))
    save_report(folder, parts, results, _command(fits, valley is not None))
    return "\n\n".join(shown)


def _headline(judged: Sequence[claims.Claim]) -> str:
    """States the counts of the first claim, which covers every problem."""
    return (
        "AggHB's wins–ties–losses against the better of HB(0.9) and HB(0.95), after "
        f"{judged[0].evidence}."
    )


def _verdicts(judged: Sequence[claims.Claim]) -> str:
    rows = [[claim.text, claim.verdict, claim.evidence] for claim in judged]
    return table(["claim", "verdict", "AggHB's wins–ties–losses"], rows)


def _command(fits: Sequence[Result], has_rosenbrock: bool) -> list[str]:
    """Returns the arguments that compute these results again."""
    settings = fits[0].settings
    options = run_options(settings)
    if has_rosenbrock:
        return ["demo" if settings["dataset"] == "breast-cancer" else "paper", *options]
    source = fits[0].values.get("source", [settings["dataset"]])
    options += [f"--problem={fit.settings['problem']}" for fit in fits]
    # With the default betas, the non-convex problem's AggHB differs from the others'.
    agghb_names = {fit.settings["methods"][-1] for fit in fits}
    if len(agghb_names) == 1:
        # A stored folder has the betas only in this name.
        betas = agghb_names.pop().removeprefix("AggHB(").removesuffix(")")
        options.append(f"--betas={betas}")
    if settings["grid"] != list(logreg.GRID):
        options.append(f"--grid={','.join(map(repr, settings['grid']))}")
    return ["logreg", *(_without_markup(str(word)) for word in source), *options]


def _without_markup(word: str) -> str:
    """Keeps markup in a file's name out of the report, even inside a block of code."""
    return word if re.fullmatch(r"[^\x00-\x1f<>\[\]$`|]+", word) else "NAME"


def _what_was_read(results: Sequence[Result]) -> list[str]:
    """Returns a sentence for each data set's file. Older folders have none."""
    summaries = {r.settings["dataset"]: r.values.get("summary", ()) for r in results}
    return [
        plain(printable(f"Read from {name}: {'; '.join(summary)}."))
        for name, summary in summaries.items()
        if len(summary) > 0
    ]


def _warnings(results: Sequence[Result]) -> list[str]:
    found = []
    for result in results:
        name = result.settings["dataset"]
        level = tuning.level(result)
        found += [f"{name}: {text}." for text in result.values.get("warnings", ())]
        if level > tuning.rounding_level(result):
            found.append(
                f"{name}, {result.settings['problem']}: the solver ended short of its "
                f"accuracy. The least value is known to about {level:.0e}, and nothing "
                "is claimed below that."
            )
    return list(dict.fromkeys(found))


def _save_csv_files(
    folder: Path, fits: Sequence[Result], valley: Result | None
) -> None:
    """Writes summary.csv, with a row for each tuned run, and curves.csv."""
    summary: list[Row] = []
    curves: list[Row] = []

    def add(result: Result, run: _Run, columns: Row, curve: _Curve) -> None:
        identity = {
            "dataset": result.settings["dataset"],
            "problem": result.settings["problem"],
            "method": run.method,
            "learning_rate": run.learning_rate,
        }
        summary.append(identity | {"error": run.error} | columns)
        curves.extend(identity | {"step": k, "error": error} for k, error in curve)

    for fit in fits:
        steady_runs = tuning.tune(fit, steady=True)
        for run, steady_run in zip(tuning.tune(fit), steady_runs, strict=True):
            columns = {
                "steps": fit.settings["steps"],
                "at_grid_edge": run.at_edge,
                "at_rounding_level": run.has_arrived,
                "erratic": run.erratic,
                "a": run.a,
                "steady_learning_rate": steady_run.learning_rate,
                "steady_error": steady_run.error,
            }
            if math.isnan(steady_run.error):  # No step size gave a steady run.
                columns["steady_learning_rate"] = math.nan
            add(fit, run, columns, zip(fit.values["steps"], run.curve, strict=True))
    if valley is not None:
        protocol = rosenbrock.PAPER_PROTOCOL
        for path_run in rosenbrock.tuned(valley)[protocol]:
            columns = {"steps": protocol.budget, "at_grid_edge": path_run.at_edge}
            add(
                valley, path_run, columns, enumerate(rosenbrock.distance(path_run.path))
            )
    save_csv(folder / "summary.csv", summary)
    save_csv(folder / "curves.csv", curves)


def _error_table(results: Sequence[Result], steady: bool, in_report: bool) -> str:
    """Returns each method's tuned error. The terminal gets only the last budget."""

    def cell(run: tuning.Tuned) -> str:
        if math.isnan(run.error):
            return "no steady run" if steady else "diverged"
        error = f"≈0 at {run.arrival:.0f}" if run.has_arrived else f"{run.error:.1e}"
        return marked(marked(error, "†", run.at_edge), "‡", run.erratic)

    rows = []
    for result in results:
        name = result.settings["dataset"]
        budgets = list(tuning.budgets(result).items())
        if in_report:
            name = plain(name)
        else:
            budgets = budgets[-1:]
        for steps, record in budgets:
            cells = [cell(run) for run in tuning.tune(result, record, steady)]
            rows.append([name, result.settings["problem"], str(steps), *cells])
    heavy_balls = results[0].settings["methods"][:-1]
    return table(["data", "problem", "steps", *heavy_balls, "AggHB"], rows)


def _precision(results: Sequence[Result]) -> str:
    """Says how small an error these results can show, and explains the marks."""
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
    """Returns the objective, a table of its constants, and one of the least values."""
    constants = []
    optima = []
    for result in results:
        settings = result.settings
        values = result.values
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


def _distances(result: Result, only_papers: bool = False) -> str:
    """Returns the table of the Rosenbrock runs, with a row for each protocol."""
    _, _, num_rates = result.settings["geomspace"]
    rows = []
    for protocol, runs in rosenbrock.tuned(result).items():
        if only_papers and protocol != rosenbrock.PAPER_PROTOCOL:
            continue
        clipping = "clipped" if protocol.clip else "not clipped"
        num_tried = math.ceil(num_rates / protocol.stride)
        row = [f"step {protocol.budget}, {clipping}, {num_tried} rates"]
        for run in runs:
            error = marked(f"{run.error:.2g}", "†", run.at_edge)
            row.append(f"{error} away, path {run.length:.1f}")
        rows.append(row)
    return table(["Rosenbrock, tuned for", *result.settings["methods"]], rows)

"""The table and the report of `search`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.networks import analysis
from experiments.networks.compare_report import PROTOCOL
from experiments.results.job import Result
from experiments.results.output import save_csv, save_report, table


def render(folder: Path, results: Sequence[Result]) -> str:
    """Ranks the candidates. It reads the validation split alone."""
    tasks, rows = analysis.by_task(results), []
    ratios: dict[str, list[float]] = {}
    for own in tasks.values():
        adam = analysis.least_validation(analysis.winners(own)["Adam"])
        for result in own:
            error = analysis.least_validation(result)
            rows.append(
                analysis.identity(result) | {"error": error, "over_adam": error / adam}
            )
            ratios.setdefault(result.settings["method"], []).append(error / adam)
    ranked = sorted(ratios, key=lambda name: analysis.rank(np.array(ratios[name])))
    shown = table(
        ["validation error / tuned Adam's", *tasks],
        [[name, *(f"{ratio:.2f}" for ratio in ratios[name])] for name in ranked],
    )
    save_csv(folder / "summary.csv", rows)
    order = (
        "The order is by the fewest tasks more than 5% above Adam, the most below it, "
        "the most 20% below it, and then the geometric mean."
    )
    parts = [
        "# Candidates for one setting",
        PROTOCOL.format(**results[0].settings),
        order,
        shown,
    ]
    save_report(folder, parts, results, analysis.command("search", tasks))
    return shown

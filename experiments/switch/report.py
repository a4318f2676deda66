"""The tables and the report of `switch`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.networks import statistics
from experiments.networks.optimizers import OURS, PEERS
from experiments.results.job import Result, Values
from experiments.results.markdown import table
from experiments.results.output import Row, save_csv, save_report
from experiments.switch import jobs
from experiments.switch.jobs import Case, best_rate, has_run

_PROTOCOL = (
    "The peers are tuned for each task and column, on the validation split. Adam has "
    "the betas (0.9, 0.99), Muon a momentum of 0.95, and SOAP (0.95, 0.95) with "
    "Nesterov's momentum. Under the cosine schedule, the rate first rises for 5% of "
    "the run, and gradients are clipped to norm 5. The constant rate has no warm-up "
    "and no clipping. A cell is our mean test error over the tuned peer's, so lower is "
    f"better. {statistics.TIE_LEGEND}"
)


class Move(NamedTuple):
    """One of our optimizers, at another's tuned learning rate or at half of it."""

    ours: str
    peer: str
    is_halved: bool = False

    @property
    def title(self) -> str:
        share = "half of " if self.is_halved else ""
        return f"{self.ours} at {share}{self.peer}'s rate / {self.peer}"


def render(folder: Path, results: Sequence[Result]) -> str:
    """Writes every file, and returns the tables for the terminal."""
    cases = jobs.values_by_case(results)
    datasets = {r.settings["problem"]: r.settings["dataset"] for r in results}
    rows_by_move: dict[Move, dict[Case, Row]] = {}
    summary = []
    for case, values in cases.items():
        for move in _moves(values):
            row = {"dataset": datasets[case.problem]} | case._asdict()
            row |= _summary(values, move)
            rows_by_move.setdefault(move, {})[case] = row
            summary.append(row)
    save_csv(folder / "summary.csv", summary)

    tables = []
    for move, rows in rows_by_move.items():
        errors = {case: _error_cell(row) for case, row in rows.items()}
        tables.append(_table(move.title, errors))
        if not move.is_halved:
            rates = {case: _rate_cell(row) for case, row in rows.items()}
            tables.append(_table(f"best rate of {move.ours} / {move.peer}'s", rates))
    parts = ["# Changing the optimizer and keeping the rate", _PROTOCOL, *tables]
    save_report(folder, parts, results, *_commands(summary))
    return "\n\n".join(tables)


def _moves(values: Values) -> list[Move]:
    """Returns the moves of those of ours that ran in a case."""
    moves = []
    for ours in OURS:
        if has_run(values, ours):
            peer = PEERS[ours]
            moves += [Move(ours, peer), Move(ours, peer, is_halved=True)]
            if peer != "Adam":
                moves.append(Move(ours, "Adam"))
    return moves


def _test_errors(values: Values, family: str, rate: float) -> np.ndarray:
    """Returns each seed's last test error at this rate."""
    rates = list(values[f"{family}-rates"])
    return values[f"{family}-test"][:, rates.index(rate)].astype(float)


def _summary(values: Values, move: Move) -> Row:
    peer_rate = best_rate(values, move.peer)
    rate = peer_rate / 2 if move.is_halved else peer_rate
    errors = _test_errors(values, move.ours, rate)
    peer_errors = _test_errors(values, move.peer, peer_rate)
    return {
        "seeds": len(errors),
        "method": move.ours,
        "learning_rate": rate,
        "error": errors.mean(),
        "peer": move.peer,
        "peer_learning_rate": peer_rate,
        "peer_error": peer_errors.mean(),
        "over_peer": errors.mean() / peer_errors.mean(),
        "differs": statistics.differ(errors, peer_errors),
        "best_learning_rate": best_rate(values, move.ours),
    }


def _error_cell(row: Row) -> str:
    if np.isnan(row["over_peer"]):
        return "diverged"
    return statistics.show_ratio(row["over_peer"], row["differs"])


def _rate_cell(row: Row) -> str:
    return f"{row['best_learning_rate'] / row['peer_learning_rate']:g}"


def _table(title: str, cells: Mapping[Case, str]) -> str:
    """Returns a table with a row for each task, and a column for each kind of run."""
    lengths = sorted({case.steps for case in cells})
    columns = [(steps, schedule) for steps in lengths for schedule in jobs.SCHEDULES]
    rows = [
        [task, *(cells.get(Case(task, *column), "–") for column in columns)]
        for task in dict.fromkeys(case.problem for case in cells)
    ]
    header = [f"{steps} steps, {schedule}" for steps, schedule in columns]
    return table([title, *header], rows)


def _commands(summary: Sequence[Row]) -> list[list[str]]:
    """Returns the commands that repeat these results, one for each number of seeds."""
    commands = []
    for seeds in sorted({row["seeds"] for row in summary}):
        rows = [row for row in summary if row["seeds"] == seeds]
        flags = [f"--task={row['problem']}" for row in rows]
        flags += [f"--family={row['method']}" for row in rows]
        flags += [f"--steps={max(row['steps'] for row in rows)}", f"--seeds={seeds}"]
        commands.append(["switch", *dict.fromkeys(flags)])
    return commands

"""Which setting stands for each family in the results of `compare`."""

from collections.abc import Sequence
from typing import TypeAlias

from experiments.networks import statistics, tuned
from experiments.networks.optimizers import FAMILIES, PEERS
from experiments.networks.tuned import ByTask, Tuned

# An older folder marks one setting as "advised". It stands a second time in this row.
ADVISED = "advised AggHB"

# One setting's runs for each task and family.
Standings: TypeAlias = dict[str, dict[str, Tuned]]


def by_family(runs: Sequence[Tuned]) -> dict[str, list[Tuned]]:
    """Groups one task's runs. An advised one is in two groups."""
    advised = [run for run in runs if run.result.settings.get("advised")]
    families = {ADVISED: advised} if advised else {}
    for run in runs:
        families.setdefault(run.family, []).append(run)
    return families


def peers(winners: Standings) -> dict[str, str]:
    """Returns the peer of each of ours that ran beside its peer on some task."""
    return {
        ours: peer
        for ours, peer in (PEERS | {ADVISED: "Adam"}).items()
        if any({ours, peer} <= families.keys() for families in winners.values())
    }


def is_rival(family: str) -> bool:
    if family not in FAMILIES:  # It is from an older folder.
        return "AggHB" not in family
    return not FAMILIES[family].is_ours


def best_rival(families: dict[str, Tuned]) -> Tuned | None:
    """Returns the rival with the least validation error on a task, if any ran."""
    rivals = [run for name, run in families.items() if is_rival(name)]
    return tuned.best(rivals) if rivals else None


def best_for_each_task(tasks: ByTask) -> Standings:
    """Returns each family at its best setting for the task."""
    return {
        task: {name: tuned.best(own) for name, own in by_family(runs).items()}
        for task, runs in tasks.items()
    }


def best_for_all_tasks(tasks: ByTask) -> Standings:
    """Returns each family at its best single setting, on the tasks where that ran."""
    runs_by_family: dict[str, ByTask] = {}
    for task, runs in tasks.items():
        for family, family_runs in by_family(runs).items():
            runs_by_family.setdefault(family, {})[task] = family_runs

    standings: Standings = {task: {} for task in tasks}
    for family, family_tasks in runs_by_family.items():
        best_method = tuned.rank_for_all_tasks(family_tasks)[0]
        for task, runs in family_tasks.items():
            for run in runs:
                if run.method == best_method:
                    standings[task][family] = run
    return standings


def at_authors_settings(tasks: ByTask) -> Standings:
    """Returns the families that have an authors' setting at that, where it ran."""
    methods = [
        family.make(*family.authors_point).name
        for family in FAMILIES.values()
        if family.authors_point
    ]
    return {
        task: {run.family: run for run in runs if run.method in methods}
        for task, runs in tasks.items()
    }


def error_ratio(ours: Tuned, other: Tuned) -> float:
    """Returns the ratio of two mean test errors."""
    return ours.test_errors.mean() / other.test_errors.mean()


def differ(ours: Tuned, other: Tuned) -> bool:
    """Whether one of the two wins. Otherwise they tie."""
    return statistics.differ(ours.test_errors, other.test_errors)

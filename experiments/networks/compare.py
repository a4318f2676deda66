"""The jobs of `compare`. They grow in rounds, until no best setting is at an edge."""

from collections.abc import Mapping, Sequence

from experiments import cli
from experiments.errors import InputError
from experiments.networks import analysis, presets
from experiments.networks.families import FAMILIES, Family, Point
from experiments.results.job import Job, Result

_RATES = 4  # That a grid starts with.

Tried = dict[str, list[Point]]  # One family's settings, by task.


def jobs(
    tasks: Sequence[str] | None,
    families: Sequence[str] | None,
    steps: int,
    seeds: int,
    planned: Mapping[str, dict],
    done: Sequence[Result],
) -> list[Job]:
    """What is asked for, what the folder has ``planned``, and what ``done`` adds."""
    if any("advised" in settings for settings in planned.values()):
        if families or not set(tasks or ()) <= set(presets.FIRST_TASKS):
            raise InputError(
                "this folder holds the first line-up of compare, which has other "
                "families and tasks. Choose another --out"
            )
        return presets.first_lineup(tasks, steps, seeds)

    wanted: dict[str, Tried] = {name: {} for name in FAMILIES}
    for task in tasks or cli.DEFAULT_TASKS:
        for name in families or cli.usual_families(task):
            _add(wanted[name], task, FAMILIES[name].first)
    for name, family in FAMILIES.items():
        points = family.points()
        for settings in planned.values():
            if (
                settings.get("problem") in cli.TASKS
                and settings.get("method") in points
            ):
                _add(wanted[name], settings["problem"], [points[settings["method"]]])
        _climb(family, wanted[name], done)

    protocol = presets.tuning(steps, seeds)
    return [
        presets.tuned(task, FAMILIES[name].make(*point), protocol, _RATES)
        for task in cli.TASKS
        for name, tried in wanted.items()
        for point in tried.get(task, ())
    ]


def _add(tried: Tried, task: str, points: Sequence[Point]) -> None:
    tried[task] = list(dict.fromkeys([*tried.get(task, ()), *points]))


def _climb(family: Family, tried: Tried, done: Sequence[Result]) -> None:
    """Once all that is tried is done, adds the settings beyond a best one's edges."""
    finished = {(r.settings["problem"], r.settings["method"]): r for r in done}
    keys = {t: [(t, family.make(*p).name) for p in own] for t, own in tried.items()}
    if not keys or any(key not in finished for own in keys.values() for key in own):
        return
    results = {task: [finished[key] for key in own] for task, own in keys.items()}
    points, before = family.points(), dict(tried)
    for task, own in results.items():
        best = points[analysis.best(own).settings["method"]]
        _add(tried, task, family.beyond(best, tried[task]))
    # Only once every task has settled, as each addition here runs on them all.
    if tried == before:
        shared = [points[name] for name in analysis.single_settings(results)]
        for task in tried.keys() - {cli.LARGE}:
            _add(tried, task, family.beyond(shared[0], shared))

"""The jobs of `compare`. They grow in rounds, until no best setting is at an edge."""

from collections.abc import Mapping, Sequence

from experiments import cli
from experiments.errors import InputError
from experiments.networks import analysis, presets
from experiments.networks.families import FAMILIES, Point
from experiments.results.job import Job, Result

_RATES = 4  # That a grid starts with.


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

    wanted: dict[tuple[str, str], list[Point]] = {}  # By task and family.

    def add(task: str, family: str, points: Sequence[Point]) -> None:
        wanted[task, family] = list(
            dict.fromkeys([*wanted.get((task, family), ()), *points])
        )

    for task in tasks or cli.DEFAULT_TASKS:
        usual = cli.FEW_FAMILIES if task == cli.LARGE else cli.DEFAULT_FAMILIES
        for family in families or usual:
            add(task, family, FAMILIES[family].first)
    points = {name: family.points() for name, family in FAMILIES.items()}
    for settings in planned.values():
        task, method = settings.get("problem"), settings.get("method", "")
        if task in cli.TASKS and method in points.get(
            family := analysis.family(method), ()
        ):
            add(task, family, [points[family][method]])

    finished = {(r.settings["problem"], r.settings["method"]): r for r in done}
    for name, family in FAMILIES.items():
        tried = {task: wanted[task, f] for task, f in wanted if f == name}
        results = {
            task: [finished.get((task, family.make(*point).name)) for point in own]
            for task, own in tried.items()
        }
        if not tried or not all(map(all, results.values())):
            continue
        for task, own in results.items():
            best = analysis.best(own).settings["method"]  # type: ignore[arg-type]
            add(task, name, family.beyond(points[name][best], tried[task]))
        # Only once every task has settled, as each addition here runs on them all.
        if all(wanted[task, name] == own for task, own in tried.items()):
            shared = analysis.single_settings(results)  # type: ignore[arg-type]
            following = family.beyond(
                points[name][shared[0]], [points[name][s] for s in shared]
            )
            for task in tried.keys() - {cli.LARGE}:
                add(task, name, following)

    protocol = presets.tuning(steps, seeds)
    return [
        presets.tuned(task, FAMILIES[family].make(*point), protocol, _RATES)
        for task in cli.TASKS
        for family in FAMILIES
        for point in wanted.get((task, family), ())
    ]

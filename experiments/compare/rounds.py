"""The jobs of `compare`. They grow in rounds, until no best setting is at an edge.

For example, Muon's first round has the momenta 0.9, 0.95 and 0.98. If 0.98 is the best
on a task, the second round adds 0.99 there. If 0.98 is still the best, that task has
settled. This is apart from the grid of learning rates, which each job widens by itself.
"""

from collections.abc import Sequence
from typing import TypeAlias

from experiments.errors import InputError
from experiments.networks import sweeps, tuned
from experiments.networks.family import Family, Point, Role
from experiments.networks.optimizers import FAMILIES, names_with
from experiments.networks.request import USUAL_STEPS, Request
from experiments.networks.tasks import OWN_TASKS, SMALL_TASKS, TASKS
from experiments.networks.tasks.task import USUAL_SEEDS
from experiments.results import store
from experiments.results.job import Job, Result

FAMILY_NAMES = names_with(Role.MAIN, Role.COMPARED)

_NUM_FIRST_RATES = 4

# The points at which one family runs, by task.
Points: TypeAlias = dict[str, list[Point]]


def usual_families(task: str) -> tuple[str, ...]:
    return TASKS[task].only_families or FAMILY_NAMES


def _is_of_first_lineup(result: Result) -> bool:
    """Whether a result comes from the first line-up, which had other grids."""
    return "advised" in result.settings


def jobs(request: Request, done: Sequence[Result]) -> list[Job]:
    """Returns this round's jobs for the requested families, with those of earlier ones.

    ``done`` holds the folder's results so far, which may call for more.
    """
    if any(map(_is_of_first_lineup, done)):
        raise InputError(
            "this folder holds the first line-up of compare, which can be redrawn but "
            "not resumed. Choose another --out"
        )
    steps = request.steps or USUAL_STEPS
    points_by_family = {}
    for name in FAMILY_NAMES:
        tasks = [
            task
            for task in request.tasks or SMALL_TASKS
            if name in (request.families or usual_families(task))
        ]
        if tasks:
            points_by_family[name] = _wanted_points(FAMILIES[name], tasks, done)

    all_jobs = []
    for task in (TASKS[name] for name in OWN_TASKS):
        protocol = sweeps.usual_protocol(steps, _seeds(task.name, request, done))
        for name, points in points_by_family.items():
            for point in points.get(task.name, ()):
                setting = FAMILIES[name].make(*point)
                rates = sweeps.first_rates(task, setting, _NUM_FIRST_RATES)
                all_jobs.append(sweeps.job(task, setting, rates, protocol))

    for result in done:
        name = result.settings["problem"]
        shared = {"steps": steps}
        if any(name in points for points in points_by_family.values()):
            shared |= TASKS[name].describe() | {"seeds": _seeds(name, request, done)}
        store.require_same(result.settings, shared)
    return all_jobs


def unfinished(done: Sequence[Result]) -> list[str]:
    """Names the families whose tuning on a task has begun, and calls for more runs."""
    names = []
    for name in FAMILY_NAMES:
        tried = _tried_points(FAMILIES[name], done)
        wanted = _wanted_points(FAMILIES[name], list(tried), done)
        names += [
            f"{name} on {task}" for task in tried if {*wanted[task]} != {*tried[task]}
        ]
    return names


def _seeds(task: str, request: Request, done: Sequence[Result]) -> int:
    """Older releases gave every task three seeds, and their folders must resume."""
    stored = [r.settings["seeds"] for r in done if r.settings["problem"] == task]
    is_requested = task in (request.tasks or SMALL_TASKS)
    if is_requested and request.seeds:
        return request.seeds
    if stored and (stored[0] == USUAL_SEEDS or not is_requested):
        return stored[0]
    return TASKS[task].seeds


def _wanted_points(
    family: Family, tasks: Sequence[str], done: Sequence[Result]
) -> Points:
    """Returns the points so far. Once all are done, it adds those beyond an edge.

    Another task takes part if the family has all of its first points there, because the
    best single setting depends on it.
    """
    points = {task: list(family.first_points) for task in tasks}
    for task, tried in _tried_points(family, done).items():
        if task in tasks or {*family.first_points} <= {*tried}:
            _add(points, task, tried)
    runs = _finished_runs(points, family, done)
    if runs:
        has_grown = _extend_for_each_task(points, family, runs)
        if not has_grown:  # This comes last, since each point it adds runs everywhere.
            _extend_for_all_tasks(points, family, runs)
    return points


def _tried_points(family: Family, done: Sequence[Result]) -> Points:
    point_of = family.points_by_name()
    points: Points = {}
    for result in done:
        method = result.settings["method"]
        if method in point_of and not _is_of_first_lineup(result):
            _add(points, result.settings["problem"], [point_of[method]])
    return points


def _extend_for_each_task(points: Points, family: Family, runs: tuned.ByTask) -> bool:
    """Adds the points beyond each task's best one. Returns whether there were any."""
    point_of = family.points_by_name()
    has_grown = False
    for task, task_runs in runs.items():
        best_point = point_of[tuned.best(task_runs).method]
        next_points = family.next_points(best_point, tried=points[task])
        _add(points, task, next_points)
        has_grown = has_grown or len(next_points) > 0
    return has_grown


def _extend_for_all_tasks(points: Points, family: Family, runs: tuned.ByTask) -> None:
    """Adds to every task the points beyond the best single setting for them all."""
    point_of = family.points_by_name()
    tried_everywhere = [point_of[name] for name in tuned.rank_for_all_tasks(runs)]
    best_point = tried_everywhere[0]
    next_points = family.next_points(best_point, tried=tried_everywhere)
    for task in points:
        if task in SMALL_TASKS:
            _add(points, task, next_points)


def _finished_runs(
    points: Points, family: Family, done: Sequence[Result]
) -> tuned.ByTask | None:
    """Returns the runs at all of these points, or None if one is not done yet."""
    results = {(r.settings["problem"], r.settings["method"]): r for r in done}
    runs: tuned.ByTask = {task: [] for task in points}
    for task, task_points in points.items():
        for point in task_points:
            result = results.get((task, family.make(*point).name))
            if result is None:
                return None
            runs[task].append(tuned.Tuned(result))
    return runs


def _add(points: Points, task: str, new_points: Sequence[Point]) -> None:
    task_points = points.setdefault(task, [])
    for point in new_points:
        if point not in task_points:
            task_points.append(point)

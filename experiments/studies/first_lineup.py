"""The first line-up of `compare`, which is kept so that its stored folders resume.

It had ten families of three settings, on six tasks and on wider grids. One setting was
marked as "advised". `search` uses the same grids.
"""

import dataclasses
from collections.abc import Sequence

from experiments.errors import InputError
from experiments.networks import settings, sweeps
from experiments.networks.family import Setting
from experiments.networks.optimizers import FAMILIES, WARMED
from experiments.networks.request import USUAL_STEPS, Request
from experiments.networks.tasks import TASKS
from experiments.networks.tasks.task import USUAL_SEEDS
from experiments.results.job import Job

FIRST_TASKS = (
    "autoencoder",
    "image",
    "pinn",
    "transformer",
    "least-squares",
    "classifier",
)

_MOMENTA = (0.9, 0.97, 0.99)

SETTINGS = (
    *(settings.plain_heavy_ball(beta) for beta in _MOMENTA),
    *(settings.plain_nesterov(beta) for beta in _MOMENTA),
    *FAMILIES["QHM"].first_settings(),
    *FAMILIES["AggHB"].first_settings(),
    *(settings.adam(b1) for b1 in (0.8, 0.9, 0.97)),
    *(settings.nadam(b1) for b1 in _MOMENTA),
    settings.ademamix(0.99, 2, b2=None),
    settings.ademamix(0.99, 5, b2=None),
    settings.ademamix(0.999, 5, b2=None),
    *FAMILIES["RMS+HB"].first_settings(),
    *FAMILIES["RMS+QHM"].first_settings(),
    *FAMILIES["RMS+AggHB"].first_settings(),
)


def jobs(request: Request) -> list[Job]:
    """Returns the jobs with which such a folder resumes."""
    tasks = request.tasks or FIRST_TASKS
    if not set(tasks) <= set(FIRST_TASKS):
        raise InputError(
            "this folder holds the first line-up of compare, which has other tasks. "
            "Name a --family to add, or choose another --out"
        )
    steps = request.steps or USUAL_STEPS
    protocol = sweeps.usual_protocol(steps, request.seeds or USUAL_SEEDS)
    marked_jobs = []
    for job in jobs_on_first_grids(tasks, SETTINGS, protocol):
        is_advised = job.settings["method"] == WARMED.name
        marked_jobs.append(
            job._replace(settings=job.settings | {"advised": is_advised})
        )
    return marked_jobs


def jobs_on_first_grids(
    tasks: Sequence[str], lineup: Sequence[Setting], protocol: sweeps.Protocol
) -> list[Job]:
    """Returns a job for each task and setting. Stored folders depend on these grids."""
    all_jobs = []
    for name in FIRST_TASKS:
        if name not in tasks:
            continue
        task = TASKS[name]
        if name in ("image", "transformer"):
            task = dataclasses.replace(task, rate=2**-6)
        num_rates = 4 if name == "transformer" else 6
        for setting in lineup:
            rates = sweeps.first_rates(task, setting, num_rates)
            all_jobs.append(sweeps.job(task, setting, rates, protocol))
    return all_jobs

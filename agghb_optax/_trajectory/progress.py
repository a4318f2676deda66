"""When and how the user's ``progress`` function is called."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax

from agghb_optax._trajectory.groups import ceil_div
from agghb_optax._trajectory.plan import DEVICE_AXIS, Plan

ProgressFn: TypeAlias = Callable[[int, int], object]

_MAX_REPORTS = 100  # For one run, or for one group of a sweep.

Step = TypeVar("Step", int, jax.Array)


def steps_between_reports(plan: Plan) -> int:
    return max(1, ceil_div(plan.num_steps, _MAX_REPORTS))


def is_due(plan: Plan, done_before: Step, done: Step) -> bool | jax.Array:
    """Whether a report falls between these two counts of a group's steps.

    The reports are spaced from the end, so that the last step always has one.
    """
    interval = steps_between_reports(plan)
    end = plan.num_steps
    return (done_before - end) // interval < (done - end) // interval


def report_from_scan(
    plan: Plan,
    progress: ProgressFn,
    num_groups: int,
    group: int | jax.Array,
    step: jax.Array,
) -> None:
    """Reports this step of this group by a callback to the host, if a report is due."""
    reports_now = is_due(plan, step, step + 1)
    if plan.mesh is not None:  # Every device gets here, and one reports.
        reports_now &= jax.lax.axis_index(DEVICE_AXIS) == 0

    def report(group: int | jax.Array, done: jax.Array) -> None:
        progress(int(group) * plan.num_steps + int(done), num_groups * plan.num_steps)

    def call_host(done: jax.Array) -> None:
        jax.debug.callback(report, group, done)

    jax.lax.cond(reports_now, call_host, lambda done: None, step + 1)

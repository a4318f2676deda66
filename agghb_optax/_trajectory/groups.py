"""The *groups* of a sweep: the runs that advance together, as ``batch_size`` allows."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from agghb_optax._trajectory.plan import DEVICE_AXIS, Plan, map_per_run
from agghb_optax._trajectory.values import Inputs, TrainState

Tree = TypeVar("Tree")


class Groups(NamedTuple):
    """Groups of equal size, so that one program serves them all.

    Attributes:
        run_numbers: A row for each group. Repeats of the last run fill the last row.
        num_runs: The number of runs without those repeats.
    """

    run_numbers: np.ndarray
    num_runs: int


def ceil_div(dividend: int, divisor: int) -> int:
    return (dividend + divisor - 1) // divisor


def divide(num_runs: int, batch_size: int | None, num_devices: int) -> Groups | None:
    """Returns the fewest groups that give no device more than ``batch_size`` runs.

    The result is None if all runs fill one group exactly, and so need no selecting.
    """
    num_groups = 1
    if batch_size is not None:
        num_groups = ceil_div(num_runs, num_devices * batch_size)
    runs_per_group = num_devices * ceil_div(num_runs, num_devices * num_groups)
    if num_groups == 1 and runs_per_group == num_runs:
        return None
    run_numbers = np.minimum(np.arange(num_groups * runs_per_group), num_runs - 1)
    return Groups(run_numbers.reshape(num_groups, runs_per_group), num_runs)


def select(
    plan: Plan, start: TrainState, inputs: Inputs, run_numbers: jax.Array | None
) -> tuple[TrainState, Inputs]:
    """Returns the arrays of these runs, or for None of all, spread over the devices."""

    def select_and_spread(per_run: Tree) -> Tree:
        if run_numbers is not None:
            per_run = _take(per_run, run_numbers)
        if plan.mesh is not None:
            split = NamedSharding(plan.mesh, PartitionSpec(DEVICE_AXIS))
            per_run = jax.device_put(per_run, split)
        return per_run

    masks = (plan.start_mask, plan.inputs_mask)
    return map_per_run(select_and_spread, masks, (start, inputs))


@jax.jit
def _take(per_run: Tree, run_numbers: jax.Array) -> Tree:
    return jax.tree.map(lambda x: x[run_numbers], per_run)


def concatenate(results: Sequence[Tree]) -> Tree:
    """Joins the groups' results along the run axis."""
    if len(results) == 1:
        return results[0]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)


def drop_repeats(results: Tree, groups: Groups | None) -> Tree:
    """Removes the results of the runs that only filled the last group."""
    if groups is None or groups.run_numbers.size == groups.num_runs:
        return results
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, groups.num_runs), results)

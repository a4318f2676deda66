"""A run's log: all of its records, in arrays whose first axis counts them."""

import jax
import jax.numpy as jnp

from agghb_optax._trajectory.plan import PER_RUN, Plan
from agghb_optax._trajectory.values import Record


def blank_log(plan: Plan, record: Record | None) -> Record | None:
    """Returns a log of zeros for records like this one, or None for None."""

    def zeros(x: jax.Array) -> jax.Array:
        # Unlike jnp.zeros, this keeps the sharding of x.
        return jnp.broadcast_to(jnp.zeros_like(x), (plan.num_records, *x.shape))

    return jax.tree.map(zeros, record)


def blank_record(log: Record | None) -> Record | None:
    """Returns one record of zeros for this log, or None for None."""
    return jax.tree.map(lambda x: jnp.zeros_like(x[0]), log)


def write(
    plan: Plan, log: Record | None, records: Record, first_index: jax.Array | int
) -> Record:
    """Returns the log with these records in it, from ``first_index`` on.

    In a sweep, this takes all runs at once. Under ``vmap`` it would become a scatter,
    which is slower.
    """

    def blank_log_for(records: Record) -> Record | None:
        return blank_log(plan, blank_record(records))

    def write_array(logged: jax.Array, new: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(
            logged, new, first_index, _record_axis(plan), allow_negative_indices=False
        )

    if log is None:  # These are the first records whose shapes are known.
        log = plan.map_runs(blank_log_for, PER_RUN)(records)
    return jax.tree.map(write_array, log, records)


@jax.jit
def read(log: Record, index: jax.Array) -> Record:
    """Returns one record of a single run."""
    return jax.tree.map(lambda x: x[index], log)


def trim(plan: Plan, log: Record) -> Record:
    """Drops the records that were planned for a longer run."""

    def trim_array(x: jax.Array) -> jax.Array:
        return jax.lax.slice_in_dim(x, 0, plan.num_records, axis=_record_axis(plan))

    return jax.tree.map(trim_array, log)


def _record_axis(plan: Plan) -> int:
    return 1 if plan.is_sweep else 0

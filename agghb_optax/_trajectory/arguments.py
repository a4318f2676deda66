"""Checks of the arguments that `run` and `sweep` share."""

import sys
from collections.abc import Iterator, Mapping

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import keystr

from agghb_optax._checks import check_count, check_leaves, check_non_negative, is_traced
from agghb_optax._dtypes import is_inexact
from agghb_optax._trajectory.devices import unshard_first_axis
from agghb_optax._trajectory.plan import (
    SHARED,
    Inputs,
    LossFn,
    MakeOptimizer,
    PerRunMask,
    Plan,
    RecordFn,
)
from agghb_optax._trajectory.states import find_nodes
from agghb_optax._types import Scalar

_MAX_STEPS = np.iinfo(np.int32).max - 1  # Steps are counted in int32.


def make_plan(
    loss: LossFn,
    has_aux: bool,
    make_optimizer: MakeOptimizer,
    record: RecordFn | None,
    num_steps: int,
    record_every: int,
) -> Plan:
    """Returns the plan of a single run. A sweep adds to it."""
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {loss!r}")
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, got {has_aux!r}")
    check_optional_function("record", record)
    num_steps = check_count("num_steps", num_steps, minimum=0)
    if num_steps > _MAX_STEPS:
        raise ValueError(f"num_steps must be at most {_MAX_STEPS}, got {num_steps}")
    record_every = check_count("record_every", record_every, minimum=1)
    record_every = min(record_every, _MAX_STEPS)  # A longer one has the same records.
    return Plan(loss, bool(has_aux), make_optimizer, record, num_steps, record_every)


def check_optional_function(name: str, value: object) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, got {value!r}")


def make_inputs(
    plan: Plan,
    hyperparams: chex.ArrayTree,
    args: tuple[object, ...],
    key: jax.Array | None,
    batches: chex.ArrayTree,
    start_step: Scalar,
    tolerance: Scalar | None,
) -> Inputs:
    """Returns the arguments that every step may read, checked."""
    if is_traced(start_step):
        start_step = jnp.asarray(start_step).astype(np.int32)
    else:
        first_step = check_count("start_step", start_step, minimum=0)
        if first_step + plan.num_steps > _MAX_STEPS + 1:
            raise ValueError(
                f"start_step + num_steps must be at most {_MAX_STEPS + 1}, got "
                f"{first_step + plan.num_steps}"
            )
        start_step = np.int32(first_step)
    if tolerance is not None:
        is_traced_scalar = is_traced(tolerance) and np.shape(tolerance) == ()
        if not is_traced_scalar:
            tolerance = check_non_negative("tolerance", tolerance)
    record_every = np.int32(plan.record_every)
    return Inputs(hyperparams, args, key, batches, start_step, record_every, tolerance)


def split_batches(
    batches: chex.ArrayTree | Iterator[chex.ArrayTree],
) -> tuple[chex.ArrayTree, Iterator[chex.ArrayTree] | None]:
    """Returns the batches as arrays and as an iterator. At least one is None."""
    if isinstance(batches, Iterator):
        return None, batches
    if callable(batches) and jax.tree.all(jax.tree.map(callable, batches)):
        raise TypeError(f"batches must not be a function, got {batches!r}: call it")
    return batches, None


def check_rows(
    rows: chex.ArrayTree, num_steps: int, mask: PerRunMask = SHARED
) -> chex.ArrayTree:
    """Returns the batches that were given as arrays, if they last for the whole run."""
    if rows is None:
        return None
    num_rows = max(1, num_steps)  # A run of no steps still makes a record.
    if _is_list_of_batches(rows, num_rows):
        raise TypeError(
            "batches must not be a list of batches: pass iter(batches). If each entry "
            "does have a row for each step, pass a tuple"
        )
    leaves = jax.tree.leaves_with_path(rows)
    masks = jax.tree.leaves(jax.tree.broadcast(mask, rows))
    for (path, array), is_per_run in zip(leaves, masks, strict=True):
        name = f"batches{keystr(path)}"
        if not isinstance(array, jax.Array | np.ndarray):
            raise TypeError(
                f"batches must be an iterator or a pytree of arrays, but {name} is a "
                f"{type(array).__name__}. {_advice_for_rows(name, array)}"
            )
        shape = array.shape[1:] if is_per_run else array.shape
        if not shape or shape[0] < num_rows:
            raise ValueError(
                f"batches must have a row for each of the {num_rows} steps, but for a "
                f"run {name} has the shape {shape}. Lower num_steps, or repeat the "
                "rows. For a list of batches, pass iter(batches). For data that every "
                "step reads whole, use args"
            )
    return jax.tree.map(unshard_first_axis, rows)


def _advice_for_rows(name: str, leaf: object) -> str:
    if isinstance(leaf, Mapping):
        return f"Pass dict({name}) in its place"
    if hasattr(leaf, "__array__"):  # Such as a tensor of PyTorch.
        return f"Pass np.asarray({name}) in its place"
    return "To draw a batch from it for each step, pass iter(batches)"


def _is_list_of_batches(rows: chex.ArrayTree, num_steps: int) -> bool:
    """Whether this list has like entries for all steps, and is no pair like [x, y]."""
    if not isinstance(rows, list) or len(rows) < max(3, num_steps):
        return False
    return jax.tree.map(np.shape, rows[0]) == jax.tree.map(np.shape, rows[1])


def check_params(params: optax.Params) -> None:
    """Refuses a start from which a run would look fine and be wrong."""
    _check_nnx_models(params)
    check_leaves(
        "params",
        params,
        "For an Equinox model, write params, static = eqx.partition(model, "
        "eqx.is_array), and call eqx.combine(params, static) in the loss",
    )
    if not any(is_inexact(leaf) for leaf in jax.tree.leaves(params)):
        raise TypeError(
            "params must hold a floating-point array, as nothing else has a gradient: "
            "write 1.0 for 1, or convert with jnp.asarray(x, float)"
        )


def _check_nnx_models(params: optax.Params) -> None:
    """Refuses a Flax NNX model that is more than a tree of separate parameters."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return  # Whoever has a model has imported Flax.
    models = find_nodes(params, nnx.Module)
    variables = jax.tree.leaves(models, lambda node: isinstance(node, nnx.Variable))
    other_kinds = {type(v).__name__ for v in variables if not isinstance(v, nnx.Param)}
    distinct_variables = {id(variable) for variable in variables}
    if other_kinds:
        cause = f"state that is not a parameter ({', '.join(sorted(other_kinds))})"
    elif len(distinct_variables) < len(variables):
        cause = "shared layers, which would be trained apart"
    else:
        return
    raise TypeError(
        f"params must not hold an NNX model with {cause}. Pass the parameters from "
        "nnx.split(model, nnx.Param, ...), and call nnx.merge in the loss. Pass state "
        "that changes in training, such as batch statistics, as model_state"
    )

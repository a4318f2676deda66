"""Tracing the functions of step.py, once and at the start of a call.

Every program of the call is built from these traces. So the user's Python code does not
run again, and whatever it reads cannot change in the middle of a run.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.tree_util import KeyPath, Partial, keystr

from agghb_optax import _compile
from agghb_optax._checks import is_traced, warn
from agghb_optax._dtypes import cast, dtype_of
from agghb_optax._trajectory import batches, devices, step
from agghb_optax._trajectory.pieces import UNKNOWN_COSTS, Costs
from agghb_optax._trajectory.plan import (
    DEVICE_AXIS,
    PER_RUN,
    SHARED,
    VMAP_AXIS,
    Inputs,
    PerRunMask,
    Plan,
    TrainState,
)
from agghb_optax._trajectory.step import Evaluation, Record

# JAX's type of an array, as `jax.typeof` returns it: its shape, its dtype and more.
ArrayType: TypeAlias = Any


class StepFunctions(NamedTuple):
    """The functions of step.py without their plan. In a sweep, they take a whole group.

    Each is a pytree, whose leaves are the arrays that the user's function closes over.
    So a program takes those as arguments, and serves for other data too.

    Attributes:
        blank_record: Returns zeros shaped like a record. It is None under
            ``jax.disable_jit``, where nothing is traced.
    """

    evaluate: Callable[..., Evaluation]
    record: Callable[..., Record]
    update: Callable[..., TrainState]
    blank_record: Callable[[], Record] | None


class Traced(NamedTuple):
    """The traced functions, and what their traces show.

    Attributes:
        record_types: None under ``jax.disable_jit``.
        named_meshes: The meshes that the user's functions name.
    """

    init: Callable[..., TrainState]
    functions: StepFunctions
    record_types: Record | None
    costs: Costs
    named_meshes: list[jax.sharding.Mesh]


def trace(plan: Plan, given: TrainState, inputs: Inputs) -> Traced:
    """Traces a step of the call that has these arguments."""
    masks = plan.inputs_mask
    init = _map_runs(plan, step.init, plan.start_mask, masks)
    evaluate = _map_runs(plan, step.evaluate, PER_RUN, PER_RUN, masks, SHARED)
    record = _map_runs(plan, step.record, PER_RUN, PER_RUN, masks)
    update = _map_runs(plan, step.update, PER_RUN, PER_RUN, masks, SHARED)
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        untraced = StepFunctions(
            Partial(evaluate), Partial(record), Partial(update), None
        )
        return Traced(Partial(init), untraced, None, UNKNOWN_COSTS, named_meshes=[])

    # From here on, each array is only a type.
    first_step = functools.partial(_first_step, plan)
    given_types, inputs, number = _compile.types_of(first_step, given, inputs)
    traced_init = _compile.trace(init, given_types, inputs)

    # A scan's carry cannot change its dtypes, as a counter that starts at 0 may do in a
    # step. So a function is traced again if a step changes the dtypes that it gets.
    # That ends when they stay, or come back to some that were tried.
    def trace_evaluate(types: TrainState) -> _compile.Trace:
        return _compile.trace(evaluate, types.params, types.model_state, inputs, number)

    types = traced_init.result_types
    traced_evaluate = trace_evaluate(types)
    tried = []
    while True:
        evaluation = traced_evaluate.result_types
        traced_update = _compile.trace(update, types, evaluation, inputs, number)
        tried.append(types)
        next_types = _next_types(types, traced_update.result_types)
        if any(_have_same_types(next_types, earlier) for earlier in tried):
            break
        if not _have_same_types(next_types.model_state, types.model_state):
            traced_evaluate = trace_evaluate(next_types)
        types = next_types
    jax.tree.map_with_path(
        _check_conversion,
        types.model_state,
        given.model_state,
        evaluation.new_model_state,
    )

    traced_record = _compile.trace(record, types, evaluation, inputs)
    record_shapes = jax.eval_shape(lambda x: x, traced_record.result_types)
    traces = (traced_init, traced_evaluate, traced_record, traced_update)
    return Traced(
        init=_converting(traced_init.function, types),
        functions=StepFunctions(
            evaluate=traced_evaluate.function,
            record=traced_record.function,
            update=_converting(traced_update.function, types),
            blank_record=Partial(lambda: jax.tree.map(jnp.zeros_like, record_shapes)),
        ),
        record_types=traced_record.result_types,
        costs=Costs(
            num_arrays=len(jax.tree.leaves(types)),
            gradient_work=traced_evaluate.work,
            update_work=traced_update.work,
            record_work=traced_record.work,
            has_hidden_work=traced_evaluate.has_hidden_work,
            loss_has_effects=traced_evaluate.has_effects,
            record_has_effects=traced_record.has_effects,
        ),
        named_meshes=[mesh for each in traces for mesh in each.named_meshes],
    )


def _first_step(
    plan: Plan, given: TrainState, inputs: Inputs
) -> tuple[TrainState, Inputs, jax.Array]:
    """Returns what the first step gets: one group's arrays, one batch, and a number."""
    if plan.groups is not None:
        given, inputs = devices.select_runs(plan, plan.groups[0], given, inputs)
    number = jnp.int32(0)
    return given, batches.at_row(plan, inputs, number), number


def _map_runs(
    plan: Plan, function: Callable[..., Any], *masks: PerRunMask
) -> Callable[..., Any]:
    """Gives a function of step.py its plan, and maps it over the runs of a sweep.

    There is a mask for each of its other arguments. The result gets a run axis.
    """
    for_one_run = functools.partial(function, plan)
    if not plan.is_sweep:
        return for_one_run
    in_axes = jax.tree.map(lambda is_per_run: 0 if is_per_run else None, masks)
    on_one_device = jax.vmap(for_one_run, in_axes, axis_name=VMAP_AXIS)
    if plan.mesh is None:
        return on_one_device

    split = PartitionSpec(DEVICE_AXIS)
    replicated = PartitionSpec()
    return jax.shard_map(
        on_one_device,
        mesh=plan.mesh,
        in_specs=jax.tree.map(
            lambda is_per_run: split if is_per_run else replicated, masks
        ),
        out_specs=split,
        # This check refuses a loop in the user's functions whose carry starts equal on
        # all devices and then differs.
        check_vma=False,
    )


# The dtypes of the train state


def _have_same_types(tree: object, other: object) -> bool:
    return jax.tree.leaves(tree) == jax.tree.leaves(other)


def _next_types(before: TrainState, after: TrainState) -> TrainState:
    """Returns the types to trace next, given those before and after a step."""

    def follow(old: ArrayType, new: ArrayType) -> ArrayType:
        stays_weak = old.weak_type and new.weak_type and old.dtype == new.dtype
        return old.update(dtype=new.dtype, weak_type=stays_weak)

    def hold_both(old: ArrayType, new: ArrayType) -> ArrayType:
        if old.dtype == new.dtype:  # Random keys cannot be promoted.
            return old
        with jax.numpy_dtype_promotion("standard"):
            return old.update(dtype=jnp.result_type(old.dtype, new.dtype))

    return TrainState(
        params=before.params,
        opt_state=jax.tree.map(follow, before.opt_state, after.opt_state),
        model_state=jax.tree.map(hold_both, before.model_state, after.model_state),
    )


def _check_conversion(
    path: KeyPath, kept: ArrayType, start: jax.Array, returned: ArrayType
) -> None:
    """Speaks up if a model state's dtype may not hold a value, such as a large int."""

    def may_lose(dtype: np.dtype) -> bool:
        return dtype != kept.dtype and not np.can_cast(dtype, kept.dtype)

    def complaint(dtype: np.dtype) -> str:
        return (
            f"model_state{keystr(path)} is kept as {kept.dtype}, which cannot hold "
            f"every {dtype}. Start it in the dtype in which the loss returns it"
        )

    if may_lose(returned.dtype) and not returned.weak_type:  # Weak is a literal, as 0.
        warn(complaint(returned.dtype))
    if not may_lose(dtype_of(start)):
        return
    if is_traced(start) or not devices.is_local(start):
        warn(complaint(dtype_of(start)))
        return
    value = np.asarray(jax.device_get(start))
    with np.errstate(over="ignore"):
        if np.any(value.astype(kept.dtype) != value):
            raise ValueError(complaint(dtype_of(start)))


def _converting(function: Callable[..., TrainState], types: TrainState) -> Partial:
    """Returns ``function`` with its result converted to these types."""

    def convert(x: jax.Array, target: ArrayType) -> jax.Array:
        found = jax.typeof(x)
        is_same = (found.dtype, found.weak_type) == (target.dtype, target.weak_type)
        return x if is_same else cast(x, target.dtype)

    def call(function: Callable[..., TrainState], *args: object) -> TrainState:
        return jax.tree.map(convert, function(*args), types)

    return Partial(call, function)

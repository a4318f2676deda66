"""Tracing the functions of step.py, once and at the start of a call.

Every program of the call is built from these traces. So the user's Python code does not
run again, and whatever it reads cannot change in the middle of a run.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import KeyPath, Partial, keystr

from agghb_optax import _compile
from agghb_optax._checks import is_traced, warn
from agghb_optax._dtypes import cast, dtype_of
from agghb_optax._trajectory import batches, devices, step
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
from agghb_optax._transform.trials import takes_trials

# JAX's type of an array, as `jax.typeof` returns it: its shape, its dtype and more.
ArrayType: TypeAlias = Any

_MAX_RETRACES = 3  # A dtype may pass from one entry of a state to the next.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepFunctions:
    """The functions of step.py without their plan. In a sweep, they take a whole group.

    Each is a pytree, whose leaves are the arrays that the user's function closes over.
    So a program takes those as arguments, and serves for other data too.

    Attributes:
        can_converge, retreat: None unless the call needs them.
        may_repeat_loss: Whether the loss has no side effect, such as printing.
    """

    init: Callable[..., TrainState]
    evaluate: Callable[..., Evaluation]
    record: Callable[..., Record]
    update: Callable[..., TrainState]
    can_converge: Callable[..., jax.Array] | None = None
    retreat: Callable[..., TrainState] | None = None
    may_repeat_loss: bool = dataclasses.field(default=False, metadata={"static": True})


def trace(
    plan: Plan, given: TrainState, inputs: Inputs
) -> tuple[StepFunctions, list[Mesh]]:
    """Returns the traced functions, and the meshes that the user's code names."""
    start, each = plan.start_mask, plan.inputs_mask
    init = _map_runs(plan, step.init, start, each)
    evaluate = _map_runs(plan, step.evaluate, PER_RUN, each, SHARED)
    record = _map_runs(plan, step.record, PER_RUN, PER_RUN, each)
    update = _map_runs(plan, step.update, PER_RUN, PER_RUN, each, SHARED)
    can_converge = _map_runs(plan, step.can_converge, PER_RUN, PER_RUN, each)
    retreat = _map_runs(plan, step.retreat, start, PER_RUN, PER_RUN, each, SHARED)
    has_tolerance = inputs.tolerance is not None

    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        first_given, first_inputs, _ = _first_step(plan, given, inputs)
        has_trials = takes_trials(init(first_given, first_inputs))
        untraced = StepFunctions(
            init=Partial(init),
            evaluate=Partial(evaluate),
            record=Partial(record),
            update=Partial(update),
            can_converge=Partial(can_converge) if has_tolerance else None,
            retreat=Partial(retreat) if has_trials else None,
        )
        return untraced, []

    # From here on, each array is only a type.
    first_step = functools.partial(_first_step, plan)
    given_types, inputs, number = _compile.types_of(first_step, given, inputs)
    traces = {"init": _compile.trace(init, given_types, inputs)}
    state = traces["init"].result_types
    has_trials = takes_trials(state)

    with _compile.with_full_precision() if has_trials else contextlib.nullcontext():
        # A scan's carry cannot change its dtypes, as a counter that starts at 0 may do.
        # So the start is cast to the dtypes that a step returns.
        for _ in range(1 + _MAX_RETRACES):
            traces["evaluate"] = _compile.trace(evaluate, state, inputs, number)
            evaluation = traces["evaluate"].result_types
            point = (state, evaluation)
            traces["update"] = _compile.trace(update, *point, inputs, number)
            next_state = _next_types(state, traces["update"].result_types)
            if jax.tree.leaves(next_state) == jax.tree.leaves(state):
                break
            state = next_state
        else:
            raise TypeError(
                "the dtypes in the optimizer's state or in model_state change at every "
                "step. Start each entry in the dtype that a step gives it"
            )
        traces["record"] = _compile.trace(record, *point, inputs)
        if has_tolerance:
            traces["can_converge"] = _compile.trace(can_converge, *point, inputs)
        if has_trials:
            traces["retreat"] = _compile.trace(
                retreat, given_types, *point, inputs, number
            )

    returned = evaluation.new_model_state
    jax.tree.map_with_path(
        _check_conversion, state.model_state, given.model_state, returned
    )
    functions = {name: traced.function for name, traced in traces.items()}
    for name in ("init", "update"):
        functions[name] = _converting(functions[name], state)
    meshes = [mesh for traced in traces.values() for mesh in traced.named_meshes]
    is_pure = not traces["evaluate"].has_effects
    return StepFunctions(**functions, may_repeat_loss=is_pure), meshes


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

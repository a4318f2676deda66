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
from jax.sharding import Mesh
from jax.tree_util import KeyPath, Partial, keystr

from agghb_optax import _compile
from agghb_optax._checks import is_traced, warn
from agghb_optax._compile import Types
from agghb_optax._dtypes import cast, dtype_of
from agghb_optax._trajectory import batches, layout, step
from agghb_optax._trajectory.step import Inputs, Plan, Point, Record, TrainState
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
    evaluate: Callable[..., Point]
    record: Callable[..., Record]
    update: Callable[..., TrainState]
    can_converge: Callable[..., jax.Array] | None = None
    retreat: Callable[..., TrainState] | None = None
    may_repeat_loss: bool = dataclasses.field(default=False, metadata={"static": True})


def trace(
    plan: Plan, given: TrainState, inputs: Inputs
) -> tuple[StepFunctions, list[Mesh]]:
    """Returns the traced functions, and the meshes that the user's code names."""
    first_step = functools.partial(_first_step, plan)
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        needed: list[Any] = [step.init, step.evaluate, step.record, step.update]
        if inputs.tolerance is not None:
            needed.append(step.can_converge)
        if takes_trials(_bind(plan, step.init)(*first_step(given, inputs))):
            needed.append(step.retreat)
        untraced: Any = {x.__name__: Partial(_bind(plan, x)) for x in needed}
        return StepFunctions(**untraced), []

    traces = {}

    def add_trace(function: Callable[..., Any], *args: Types) -> Types:
        traced = _compile.trace(_bind(plan, function), *args)
        traces[function.__name__] = traced
        return traced.result_types

    given_types, inputs = _compile.types_of(first_step, given, inputs)
    state = add_trace(step.init, given_types, inputs)
    has_trials = takes_trials(state)
    with _compile.with_full_precision() if has_trials else contextlib.nullcontext():
        # A scan's carry cannot change its dtypes, as a counter that starts at 0 may do.
        # So the start is cast to the dtypes that a step returns.
        for _ in range(1 + _MAX_RETRACES):
            point = add_trace(step.evaluate, state, inputs)
            next_state = _next_types(state, add_trace(step.update, point, inputs))
            if jax.tree.leaves(next_state) == jax.tree.leaves(state):
                break
            state = next_state
        else:
            raise TypeError(
                "the dtypes in the optimizer's state or in model_state change at every "
                "step. Start each entry in the dtype that a step gives it"
            )
        add_trace(step.record, point, inputs)
        if inputs.tolerance is not None:
            add_trace(step.can_converge, point, inputs)
        if has_trials:
            add_trace(step.retreat, point, inputs, given_types)

    model_states = (state.model_state, layout.unmark(given).model_state)
    jax.tree.map_with_path(_check_conversion, *model_states, point.new_model_state)
    functions = {name: traced.function for name, traced in traces.items()}
    for name in functions.keys() & {"init", "update", "retreat"}:
        functions[name] = _converting(functions[name], state)
    meshes = [mesh for traced in traces.values() for mesh in traced.named_meshes]
    is_pure = not traces["evaluate"].has_effects
    return StepFunctions(**functions, may_repeat_loss=is_pure), meshes


def _first_step(
    plan: Plan, given: TrainState, inputs: Inputs
) -> tuple[TrainState, Inputs]:
    """Returns what the first step gets: one group's arrays, and one batch."""
    if plan.groups is not None:
        given, inputs = layout.select_runs(plan.groups.numbers[0], (given, inputs))
    return given, batches.at_step(inputs, jnp.int32(0))


def _bind(plan: Plan, function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a function of step.py its plan, and maps it over the runs of a group."""
    for_one_run = functools.partial(function, plan)
    if plan.groups is None:
        return for_one_run
    for_group = functools.partial(plan.groups.vectorise, for_one_run)
    if function is step.init:
        return for_group
    # After init, the first argument always has a run axis, but no mark says so.
    return lambda first, *others: for_group(layout.PerRun(first), *others)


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
    if is_traced(start) or not layout.is_local(start):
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

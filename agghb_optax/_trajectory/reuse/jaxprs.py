"""Reading a *jaxpr*, which is JAX's record of the operations of a traced function.

This is the only file that uses names which JAX may move, and it looks them up only when
called. If one is gone, `are_readable` says so, and programs are no longer reused.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, Sharding

# JAX's classes for these differ between its versions. A jaxpr has a list of operations,
# "eqns". An operation has a "primitive", static arguments "params", and variables
# "invars" and "outvars". A variable's type is its "aval".
Jaxpr: TypeAlias = Any
Operation: TypeAlias = Any
Variable: TypeAlias = Any

# Takes a list of the arrays that were closed over, and then the arguments' leaves.
FlatFunction: TypeAlias = Callable[..., list[jax.Array]]


@functools.cache
def are_readable() -> bool:
    """Whether this version of JAX has every name that the functions below use.

    It finds out by calling each of them on a tiny function.
    """
    scalar = jax.ShapeDtypeStruct((), "float32")
    try:
        jaxpr = jax.make_jaxpr(jax.jit(jax.lax.neg))(scalar)
        pruned, _ = prune(jax.jit(as_function(jaxpr)).trace([], scalar))
        result_types(pruned)
        named_devices(pruned)
        inner_arrays(pruned)
        has_callback(pruned)
        is_self_contained(jaxpr)
        fingerprint(jaxpr)
        throwaway_cache = functools.cache(int)
        clear_with_jax(throwaway_cache)
    except (AttributeError, DeprecationWarning, ImportError, TypeError):
        return False
    return True


def as_function(jaxpr: Jaxpr) -> FlatFunction:
    """Returns the function that a jaxpr computes, on flat lists of arrays."""

    # Profiles and error messages show the program by this name.
    def agghb_loop(closed_over: list[jax.Array], *leaves: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(_unwrap(jaxpr), closed_over, *leaves)

    return agghb_loop


def prune(traced: jax.stages.Traced) -> tuple[Jaxpr, tuple[bool, ...]]:
    """Drops the operations that no result needs, as JAX does before it lowers.

    Returns what is left, and for each input whether that still reads it.
    """
    from jax.interpreters.partial_eval import dce_jaxpr

    jaxpr = _unwrap(traced.jaxpr)
    pruned, inputs_read = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return pruned, tuple(inputs_read)


def result_types(jaxpr: Jaxpr) -> tuple[object, ...]:
    return tuple(result.aval for result in _unwrap(jaxpr).outvars)


def named_devices(jaxpr: Jaxpr) -> tuple[object, ...]:
    """Returns each sharding, mesh and device that an operation names."""
    settings = _all_settings(jaxpr)
    return tuple(x for x in settings if isinstance(x, Sharding | Mesh | jax.Device))


def inner_arrays(jaxpr: Jaxpr) -> list[jax.Array | np.ndarray]:
    """Returns the arrays that a ``jit`` inside the traced function closes over."""
    inner_jaxprs = filter(_is_jaxpr, _all_settings(jaxpr))
    return [array for inner in inner_jaxprs for array in getattr(inner, "consts", ())]


def has_callback(jaxpr: Jaxpr) -> bool:
    """Whether an operation calls a Python function while the program runs."""
    return any("callback" in x.primitive.name for x in _all_operations(jaxpr))


def is_self_contained(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr's operations show all that it and its derivatives compute.

    They do not if one has a side effect, calls Python, or has a rule for derivatives
    that is written in Python, as ``jax.nn.relu`` has. Nor do they show `inner_arrays`.
    """
    if jaxpr.effects or has_callback(jaxpr) or inner_arrays(jaxpr):
        return False
    names = {operation.primitive.name for operation in _all_operations(jaxpr)}
    return not any(name.startswith("custom_") for name in names)


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Returns a value that is equal for jaxprs with the same operations.

    The arrays that the jaxpr closes over count by their types alone.
    """
    numbers: dict[object, int] = {}

    def describe_variable(variable: Variable) -> Hashable:
        if hasattr(variable, "val"):  # It is a literal number.
            return variable.aval, np.asarray(jax.device_get(variable.val)).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def describe_operation(operation: Operation) -> Hashable:
        settings, names = jax.tree.flatten(operation.params)
        return (
            operation.primitive,
            names,
            tuple(fingerprint(x) if _is_jaxpr(x) else x for x in settings),
            repr(operation.ctx),  # The options of JAX under which it was traced.
            tuple(map(describe_variable, operation.invars)),
            tuple(map(describe_variable, operation.outvars)),
        )

    jaxpr = _unwrap(jaxpr)
    return (
        tuple(map(describe_variable, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(map(describe_operation, jaxpr.eqns)),
        tuple(map(describe_variable, jaxpr.outvars)),
    )


def clear_with_jax(cached_function: Callable[..., object]) -> None:
    """Makes ``jax.clear_caches`` clear this ``functools.cache`` too."""
    from jax.extend.backend import register_backend_cache

    register_backend_cache(cached_function, "agghb_optax")


def _all_operations(jaxpr: Jaxpr) -> Iterator[Operation]:
    """Yields every operation, also those inside a ``scan``, a ``cond`` or a ``jit``."""
    for operation in _unwrap(jaxpr).eqns:
        yield operation
        for inner_jaxpr in filter(_is_jaxpr, jax.tree.leaves(operation.params)):
            yield from _all_operations(inner_jaxpr)


def _all_settings(jaxpr: Jaxpr) -> Iterator[object]:
    """Yields the static arguments of every operation. An inner jaxpr is one of them."""
    for operation in _all_operations(jaxpr):
        yield from jax.tree.leaves(operation.params)


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def _unwrap(jaxpr: Jaxpr) -> Jaxpr:
    """Returns the jaxpr itself. Older JAX wraps it, together with its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)

"""Making and reading a *jaxpr*, which is JAX's record of a traced function.

The helpers for that are outside JAX's stable interface, so they are looked up only when
called. If one is gone, `are_readable` says so, and programs are no longer reused.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, Sharding
from jax.tree_util import Partial

from agghb_optax._checks import is_traced

# JAX's class for this differs between its versions. A jaxpr has a list of operations,
# "eqns". An operation has a "primitive", and static arguments "params".
Jaxpr: TypeAlias = Any

# A pytree with JAX's type of an array, as `jax.typeof` returns it, for each array.
Types: TypeAlias = Any


class Trace(NamedTuple):
    """A function that was traced.

    Attributes:
        function: Computes the same, and runs none of the original's Python code. It is
            a pytree, whose leaves are the arrays that the original closed over.
        has_effects: Whether it does more than return a result, such as printing.
        named_meshes: The meshes that its operations name.
    """

    function: Partial
    result_types: Types
    has_effects: bool
    named_meshes: list[Mesh]


def trace(function: Callable[..., Any], *args: Types) -> Trace:
    """Traces ``function`` on arguments of these types."""
    if not are_readable():
        return _trace_with_jit(function, *args)
    closed_jaxpr, result_types = _make_jaxpr(function, *args)
    jaxpr = _unwrap(closed_jaxpr)
    structure = jax.tree.structure(result_types)

    def replay(closed_over: list[jax.Array], *args: object) -> object:
        results = jax.core.eval_jaxpr(jaxpr, closed_over, *jax.tree.leaves(args))
        # A constant result comes back as a Python or NumPy value.
        return jax.tree.unflatten(structure, map(jnp.asarray, results))

    meshes = [getattr(x, "mesh", x) for x in named_devices(jaxpr)]
    return Trace(
        function=Partial(replay, list(closed_jaxpr.consts)),
        result_types=result_types,
        has_effects=bool(jaxpr.effects),
        named_meshes=[x for x in meshes if isinstance(x, Mesh) and not x.empty],
    )


def _trace_with_jit(function: Callable[..., Any], *args: Types) -> Trace:
    """Leaves the trace to ``jit``, which compiles closed-over arrays into a program."""
    jitted = jax.jit(function)
    closed_jaxpr, result_types = _make_jaxpr(jitted, *args)
    # The leaves only tell the caller whether the function closes over a tracer.
    replay = Partial(lambda unused, *args: jitted(*args), list(closed_jaxpr.consts))
    return Trace(replay, result_types, bool(closed_jaxpr.effects), named_meshes=[])


def types_of(function: Callable[..., Any], *args: object) -> Types:
    """Like ``jax.eval_shape``, whose shapes lose the mesh on older JAX."""
    return _make_jaxpr(function, *args)[1]


def _make_jaxpr(function: Callable[..., Any], *args: object) -> tuple[Jaxpr, Types]:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jaxpr, jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.out_avals)


def is_inside_jit() -> bool:
    """Whether ``jit``, ``scan`` or the like is recording the operations of this call.

    They record even an operation on a constant, whose result is then a tracer.
    """
    return is_traced(jax.device_put(0))


@functools.cache
def are_readable() -> bool:
    """Whether this version of JAX has every name that this file uses.

    It finds out by using each of them on a tiny function.
    """
    scalar = jax.ShapeDtypeStruct((), "float32")
    try:
        jaxpr = jax.make_jaxpr(jax.jit(jax.lax.neg))(scalar)
        jax.eval_shape(lambda x: jax.core.eval_jaxpr(_unwrap(jaxpr), [], x), scalar)
        named_devices(jaxpr)
        inner_arrays(jaxpr)
        has_callback(jaxpr)
        throwaway_cache = functools.cache(int)
        clear_with_jax(throwaway_cache)
    except (AttributeError, DeprecationWarning, ImportError, TypeError):
        return False
    return True


def named_devices(jaxpr: Jaxpr) -> tuple[object, ...]:
    """Returns each sharding, mesh and device that an operation names."""
    settings = _all_settings(jaxpr)
    return tuple(x for x in settings if isinstance(x, Sharding | Mesh | jax.Device))


def inner_arrays(jaxpr: Jaxpr) -> list[jax.Array | np.ndarray]:
    """Returns the arrays that a ``jit`` inside the traced function closes over.

    Like the compiler, it leaves out the operations that no result needs.
    """
    needed, _ = _needed_part(jaxpr)
    inner_jaxprs = filter(_is_jaxpr, _all_settings(needed))
    return [array for inner in inner_jaxprs for array in getattr(inner, "consts", ())]


def arguments_read(jaxpr: Jaxpr) -> tuple[bool, ...]:
    """Returns for each argument whether a result depends on it."""
    _, is_read = _needed_part(jaxpr)
    return tuple(is_read)


def _needed_part(jaxpr: Jaxpr) -> tuple[Jaxpr, list[bool]]:
    from jax.interpreters.partial_eval import dce_jaxpr

    jaxpr = _unwrap(jaxpr)
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))


def has_callback(jaxpr: Jaxpr) -> bool:
    """Whether an operation calls a Python function while the program runs."""
    all_jaxprs = [jaxpr, *filter(_is_jaxpr, _all_settings(jaxpr))]
    operations = (x for each in all_jaxprs for x in _unwrap(each).eqns)
    return any("callback" in x.primitive.name for x in operations)


def clear_with_jax(cached_function: Callable[..., object]) -> None:
    """Makes ``jax.clear_caches`` clear this ``functools.cache`` too."""
    from jax.extend.backend import register_backend_cache

    register_backend_cache(cached_function, "agghb_optax")


def _all_settings(jaxpr: Jaxpr) -> list[object]:
    """Returns the static arguments of every operation. An inner jaxpr is one of them.

    It also looks inside each ``scan``, ``cond`` and ``jit``.
    """
    settings = jax.tree.leaves([x.params for x in _unwrap(jaxpr).eqns])
    for inner_jaxpr in list(filter(_is_jaxpr, settings)):
        settings += _all_settings(inner_jaxpr)
    return settings


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def _unwrap(jaxpr: Jaxpr) -> Jaxpr:
    """Returns the jaxpr itself. Older JAX wraps it, together with its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)

"""Reusing the programs of a run under ``grad`` or ``vmap``, outside ``jit``.

JAX keeps the transformed and compiled forms of a jitted function for as long as that
function lives. So it is enough to hand JAX the same jitted function again, whenever a
fresh trace has the same operations.

The lowered text, by which compile_cache.py knows a program, would not do here. It omits
what only derivatives see, such as ``stop_gradient``. A trace shows that too, except for
rules that are written in Python. A function with such a rule is never reused.
"""

from collections.abc import Callable
from typing import TypeVar

import jax

from agghb_optax._trajectory.reuse import jaxprs, table
from agghb_optax._trajectory.transfers import move_to_device

Result = TypeVar("Result")


def call_jitted(function: Callable[..., Result], *args: object) -> Result:
    """Returns ``jax.jit(function)(*args)``, from an earlier program if one matches."""
    trace, result_shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    closed_over = [move_to_device(x) for x in trace.consts]
    arg_leaves = jax.tree.leaves(args)
    flat_function = jaxprs.as_function(trace)

    if jaxprs.is_self_contained(trace):
        key = jaxprs.fingerprint(trace)
        jitted = table.get(key)
        if jitted is None:
            jitted = _jit_without_arrays(flat_function, closed_over, arg_leaves)
            table.put(key, jitted)
    else:
        jitted = jax.jit(flat_function)
    results = jitted(closed_over, *arg_leaves)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)


def _jit_without_arrays(
    flat_function: jaxprs.FlatFunction,
    closed_over: list[jax.Array],
    arg_leaves: list[jax.Array],
) -> jaxprs.FlatFunction:
    """Returns the function jitted, in a form that keeps no array of this call alive.

    A trace holds the arrays that it closed over. So the function is traced once more,
    now that those are its arguments.
    """
    trace = jax.make_jaxpr(flat_function)(closed_over, *arg_leaves)
    evaluate = jaxprs.as_function(trace)

    # Profiles show the program by this name.
    def agghb_loop(closed_over: list[jax.Array], *leaves: jax.Array) -> list[jax.Array]:
        nothing_closed_over: list[jax.Array] = []
        return evaluate(nothing_closed_over, *closed_over, *leaves)

    return jax.jit(agghb_loop)

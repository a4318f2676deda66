"""Compiled programs, reused while the user's functions live and do the same.

A function's identity does not say what it computes: it may read an attribute or a
global that has changed. So each call traces one step, and reuses a program only if
that trace is the same as before. The functions themselves are held weakly.
"""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from agghb_optax._trajectory.plan import Plan

_ENTRIES: dict[Any, "Programs"] = {}


class Programs:
    """Jitted functions of plans that all compute the same."""

    def __init__(self, trace: Any, watches: list[Any]) -> None:
        self.trace, self._watches = trace, watches
        self._jitted: dict[Any, Any] = {}

    def call(
        self, function: Callable[..., Any], plan: Plan, *args: Any, donate: bool = False
    ) -> Any:
        """Returns ``function(plan, *args)``, which may be given the first of args."""
        if function not in self._jitted:
            unwrap = lambda ref, *args: function(ref(), *args)
            unwrap.__name__ = f"agghb_{function.__name__.strip('_')}"
            self._jitted[function] = jax.jit(
                unwrap, static_argnums=0, donate_argnums=(1,) * donate
            )
        return self._jitted[function](_AnyPlan(plan), *args)


class _AnyPlan:
    """Hands a plan to ``jax.jit``, which then neither keeps it nor tells it apart."""

    def __init__(self, plan: Plan) -> None:
        self._plan = weakref.ref(plan)

    def __call__(self) -> Any:
        return self._plan()

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AnyPlan)


def find_programs(plan: Plan, jaxpr: Any) -> Programs:
    """``jaxpr`` is the trace of the plan's first step."""
    optimizer = plan.optimizer
    functions = [
        plan.loss,
        plan.record,
        optimizer if plan.is_sweep else optimizer.update,
    ]
    # A bound method is a new object at each use, so the object that has it counts.
    owners = [getattr(f, "__self__", f) for f in functions if f is not None]
    names = [getattr(f, "__name__", None) for f in functions]
    sizes = plan.num_steps, plan.record_every, plan.mesh, tuple(jaxpr.in_avals)
    key, trace = (*map(id, owners), *names, *sizes), _describe(jaxpr)
    programs = _ENTRIES.get(key)
    if programs is None or programs.trace != trace:
        forget = lambda _, entries=_ENTRIES: entries.pop(key, None)
        try:
            programs = Programs(trace, [weakref.ref(owner, forget) for owner in owners])
        except TypeError:  # A tuple, say: nothing would tell us when it is dropped.
            return Programs(trace, [])
        _ENTRIES[key] = programs
    return programs


def _describe(x: Any) -> Any:
    """Two traces compute the same if their descriptions are equal."""
    if isinstance(x, jax.Array):  # Cannot change, so its identity is enough.
        return _Same(x)
    if hasattr(x, "__array__") and not isinstance(x, type):
        array = np.asarray(x)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    if isinstance(x, tuple | list):
        return [_describe(item) for item in x]
    if hasattr(x, "eqns"):
        return _describe(getattr(x, "consts", ())), _describe_jaxpr(
            getattr(x, "jaxpr", x)
        )
    return x


def _describe_jaxpr(jaxpr: Any) -> list[Any]:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Any:
        if isinstance(var, Literal):
            return var.aval, _describe(var.val)
        return var.aval, numbers.setdefault(var, len(numbers))

    lines: list[Any] = [name(var) for var in (*jaxpr.constvars, *jaxpr.invars)]
    for eqn in jaxpr.eqns:
        params = eqn.params
        # Its rules are new closures each time, and the trace has already used them.
        if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            params = {k: v for k, v in params.items() if hasattr(v, "eqns")}
        variables = [name(var) for var in (*eqn.invars, *eqn.outvars)]
        lines.append((eqn.primitive, variables, _describe(list(params.items()))))
    return lines + [name(var) for var in jaxpr.outvars]


class _Same:
    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.array is other.array

"""Reusing compiled programs from call to call. A reader can skip this folder.

``jax.jit`` knows a function by its identity. Every call of `run` makes new functions,
so it would compile them all again. This folder knows a function by what it computes.
It changes no result, and has only these two names::

    Program(function)(*args)        is  jax.jit(function)(*args)
    call_jitted(function, *args)    is  the same, under grad or vmap

A program is reused only if everything that decides it is in its key, by value or
because it cannot change. When in doubt, it is compiled again.
"""

from agghb_optax._trajectory.reuse.programs import Program, call_jitted

__all__ = ["Program", "call_jitted"]

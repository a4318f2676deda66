"""The folder's interface: a cache where one can be used, and else ``jax.jit``."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax

from agghb_optax._trajectory.reuse import compile_cache, jaxprs, trace_cache
from agghb_optax._trajectory.reuse.placement import Placement, placements

Result = TypeVar("Result")


class Program(Generic[Result]):
    """A compiled function, for arguments whose shapes and dtypes never change."""

    def __init__(
        self, function: Callable[..., Result], donate_first: bool = False
    ) -> None:
        """With ``donate_first``, a call may overwrite its first argument."""
        self._function = function
        self._donate_first = donate_first
        # The compiler may shard a piece's result unlike its argument. The next piece
        # then needs another executable.
        self._compiled: dict[tuple[Placement, ...], Callable[..., Result]] = {}

    def __call__(self, *args: object) -> Result:
        return self.prepare(*args)(*args)

    def prepare(self, *args: object) -> Callable[..., Result]:
        """Returns the function for these arguments, which may still be compiling."""
        key = placements(jax.tree.leaves(args))
        if key not in self._compiled:
            self._compiled[key] = compile_program(
                self._function, args, self._donate_first
            )
        return self._compiled[key]


def compile_program(
    function: Callable[..., Result], args: tuple[object, ...], donate_first: bool
) -> Callable[..., Result]:
    """Returns ``function`` compiled for ``args``, from the cache if possible."""
    if _is_debugging():
        return jax.jit(function)  # Only jit can run the function again, op by op.
    if not jaxprs.are_readable():
        return jax.jit(function, donate_argnums=(0,) if donate_first else ())
    return compile_cache.compile_or_reuse(function, args, donate_first)


def call_jitted(function: Callable[..., Result], *args: object) -> Result:
    """Returns ``jax.jit(function)(*args)``, under ``grad`` or ``vmap`` outside jit."""
    if _is_debugging() or not jaxprs.are_readable():
        return jax.jit(function)(*args)
    return trace_cache.call_jitted(function, *args)


def _is_debugging() -> bool:
    options = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    return any(getattr(jax.config, option) for option in options)

"""Compiled programs, reused whenever a fresh trace lowers to the same text.

So nothing can go stale, and no function or array of the user's is held: the arrays
that a function closes over become arguments of its program.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.extend.backend import register_backend_cache
from jax.interpreters.partial_eval import dce_jaxpr

_DEBUGGING = ("disable_jit", "debug_nans", "debug_infs")
_MOST_PROGRAMS = 64
_MOST_TEXT = 2**24  # A longer program holds data, which an inner jit closed over.
# A program with one of these calls a function, or reads an array, that its text omits.
_HIDDEN = re.compile(r"python\w*callback|is_host_transfer|CustomSPMD|jax\.const\b")


class Program:
    """Like ``jax.jit`` of ``function(plan, *static, ...)``, for fixed shapes."""

    def __init__(
        self, plan: Any, function: Any, *static: Any, donate: bool = False
    ) -> None:
        self._function = functools.partial(function, plan, *static)
        self._donate = donate  # The first argument that is not static.
        self._by_places: dict[Any, Callable[..., Any]] = {}

    def prepare(self, *args: Any) -> Callable[..., Any]:
        """Starts to compile in the background, unless there is no need."""
        # The compiler may shard the first piece's result unlike its argument.
        places = _places(jax.tree.leaves(args))
        if places not in self._by_places:
            self._by_places[places] = _prepare(self._function, args, self._donate)
        return self._by_places[places]

    def __call__(self, *args: Any) -> Any:
        return self.prepare(*args)(*args)


def _prepare(function: Callable[..., Any], args: Any, donate: bool) -> Any:
    if any(getattr(jax.config, f"jax_{name}") for name in _DEBUGGING):
        return jax.jit(function)  # Which then has to run the function op by op.
    trace, results = jax.make_jaxpr(function, return_shape=True)(*args)
    consts, leaves = list(map(on_device, trace.consts)), jax.tree.leaves(args)

    def agghb_loop(consts: Any, *leaves: Any) -> Any:
        return jax.core.eval_jaxpr(trace.jaxpr, consts, *leaves)

    donated = range(1, 1 + len(jax.tree.leaves(args[0])) * donate)
    traced = jax.jit(agghb_loop, donate_argnums=donated).trace(consts, *leaves)
    with _constants_in_text():
        lowered = traced.lower()
    text, slot = lowered.as_text(), []
    if len(text) <= _MOST_TEXT and not _HIDDEN.search(text):
        operands = *leaves, *consts, jax.device_put(0)  # The last is on the default.
        digest, types = (
            hashlib.sha256(text.encode()).digest(),
            map(jax.typeof, operands),
        )
        # The text leaves out the arguments that are not read, without saying which.
        _, are_read = dce_jaxpr(traced.jaxpr.jaxpr, [True] * len(trace.out_avals))
        slot = _slot(digest, *are_read, *types, *trace.out_avals, _places(operands))
    if not slot or (slot[0].done() and slot[0].exception()):
        compiler = ThreadPoolExecutor(1)
        slot[:] = [compiler.submit(lowered.compile)]
        compiler.shutdown(wait=False)
    program, unflatten = slot[0], jax.tree.structure(results).unflatten  # type: ignore
    return lambda *args: unflatten(program.result()(consts, *jax.tree.leaves(args)))


@functools.lru_cache(_MOST_PROGRAMS)
def _slot(*key: Any) -> list[Any]:
    """The place for this key's program, empty at first."""
    return []


register_backend_cache(_slot, "agghb_optax")  # For jax.clear_caches.


def _places(leaves: Any) -> tuple[Any, ...]:
    return tuple(
        (getattr(x, "sharding", 0), getattr(x, "committed", 0)) for x in leaves
    )


def on_device(x: Any) -> Any:
    """Moves NumPy's data once, not for each piece."""
    return jax.device_put(x) if hasattr(x, "__array_interface__") else x


@contextlib.contextmanager
def _constants_in_text() -> Iterator[None]:
    """JAX 0.12 would make hidden arguments of the arrays in an inner jit."""
    option = "jax_embedded_constants_max_bytes"
    if (usual := getattr(jax.config, option, None)) is None:
        yield
        return
    jax.config.update(option, _MOST_TEXT // 4)
    try:
        yield
    finally:
        jax.config.update(option, usual)

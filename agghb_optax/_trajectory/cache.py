"""Compiled programs, reused whenever a fresh trace lowers to the same text.

``jax.jit`` knows a function by its identity, and every call of `run` makes new ones.
This cache knows a function by what it computes. A program is reused only if everything
that decides it is in its key, by value or because it cannot change.

The cache holds executables. A jitted function would keep its trace alive, and through a
custom derivative also the user's functions and their data.
"""

import collections
import functools
import hashlib
import re
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from agghb_optax._trajectory import jaxprs

_MAX_PROGRAMS = 64
_PROGRAMS_OF_ONE_CALL = 5  # At most: the start, three kinds of piece, and the end.

# The *inner arrays* are those that a jit inside the user's function closes over. Older
# JAX writes them into the text. JAX 0.12 keeps a reference to each large one, and the
# text has only this mark.
_INNER_ARRAY_MARK = re.compile(r"jax\.const\b")

# A program is not kept if its inner arrays are larger than this, in either form.
_MAX_TEXT_LENGTH = 2**24
_MAX_INNER_BYTES = 2**24

# A program with one of these calls a Python function, which its text does not show.
_CALLS_PYTHON = re.compile(r"python\w*callback|is_host_transfer|CustomSPMD")


class Program:
    """A function, compiled for arguments with the types and places of ``args``."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[object, ...],
        donates_first: bool = False,
    ) -> None:
        """With ``donates_first``, the result starts with a new first argument.

        That then takes over the old one's memory and sharding.
        """
        leaves = _leaves_of_each(args)
        structures = [jax.tree.structure(arg) for arg in args]
        num_updated = len(leaves[0]) if donates_first else 0
        # This list gets the structure of the result, once that is known.
        result_structure: list[Any] = []
        self._result_structure = result_structure

        # It works on lists of arrays, so that an executable keeps no class of the user.
        def flat_function(*leaves: list[jax.Array]) -> tuple[list[jax.Array], ...]:
            result = function(*map(jax.tree.unflatten, structures, leaves))
            result_structure[:] = [jax.tree.structure(result)]
            arrays = jax.tree.leaves(result)
            return arrays[:num_updated], arrays[num_updated:]

        flat_function.__name__ = name  # Profiles and error messages show it.
        # Do not add keep_unused. With it, JAX 0.12 never frees a program.
        options: dict[str, Any] = {}
        if donates_first and not _is_debugging():
            shardings = [x.sharding if x.committed else None for x in leaves[0]]
            options |= {"donate_argnums": 0, "out_shardings": (shardings, None)}
        self._jitted = jax.jit(flat_function, **options)
        self._callable: Callable[..., Any] = self._jitted
        self._example_leaves = leaves

    def __call__(self, *args: object) -> Any:  # noqa: ANN401
        updated, others = self._callable(*_leaves_of_each(args))
        return jax.tree.unflatten(self._result_structure[0], updated + others)

    def identify(self) -> "Identity | None":
        """Returns what decides the function's result, or None if that is in doubt."""
        if _is_debugging() or not jaxprs.are_readable():
            return None
        return _identify(self._jitted.trace(*self._example_leaves))

    def compile(self, identity: Hashable | None, result_like: object = None) -> None:
        """Compiles the function, unless one of this identity was compiled before.

        Unless `identify` has traced it, ``result_like`` gives its result's structure.
        """
        leaves, self._example_leaves = self._example_leaves, []  # Keep no array alive.
        if _is_debugging():
            return
        if identity is None or not jaxprs.are_readable():
            self._callable = self._jitted.lower(*leaves).compile()
            return
        if result_like is not None:
            self._result_structure[:] = [jax.tree.structure(result_like)]
        # The last array shows where a program runs if no argument decides that.
        arrays = jax.tree.leaves([leaves, jax.device_put(0)])
        key = (identity, tuple(map(len, leaves)), tuple(map(_type_and_place, arrays)))
        self._callable = _get(key) or _put(key, self._jitted.lower(*leaves).compile())


def _leaves_of_each(args: tuple[object, ...]) -> list[list[jax.Array]]:
    return [jax.tree.leaves(arg) for arg in args]


def _type_and_place(array: jax.Array) -> Hashable:
    return jax.typeof(array), array.sharding, getattr(array, "committed", True)


def _is_debugging() -> bool:
    """Whether JAX may run a function op by op, which only a plain ``jit`` can do."""
    options = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    return any(getattr(jax.config, option) for option in options)


# What a function computes


class Identity(NamedTuple):
    """A function's lowered text, and what that text leaves out.

    Attributes:
        arguments_read: The text drops the others, and does not say which those are.
        result_types: Unlike the text, these show weak types, and tell a random key from
            plain integers.
        inner_arrays: Those that the text has only a mark for.
        named_devices: The devices that the user's functions name. The text says only
            how many there are.
    """

    text_digest: bytes
    arguments_read: tuple[bool, ...]
    result_types: tuple[Hashable, ...]
    inner_arrays: tuple["_SameArray", ...]
    named_devices: tuple[Hashable, ...]


def _identify(traced: jax.stages.Traced) -> Identity | None:
    jaxpr = traced.jaxpr
    if jaxpr.effects or jaxprs.has_callback(jaxpr):
        return None
    text = traced.lower().as_text()
    if len(text) > _MAX_TEXT_LENGTH or _CALLS_PYTHON.search(text):
        return None
    inner_arrays = []
    if _INNER_ARRAY_MARK.search(text):
        inner_arrays = jaxprs.inner_arrays(jaxpr)
        if not inner_arrays:  # This version of JAX keeps them where we cannot see.
            return None
        if sum(array.nbytes for array in inner_arrays) > _MAX_INNER_BYTES:
            return None
    return Identity(
        text_digest=hashlib.sha256(text.encode()).digest(),
        arguments_read=jaxprs.arguments_read(jaxpr),
        result_types=tuple(jaxpr.out_avals),
        inner_arrays=tuple(_SameArray(array) for array in inner_arrays),
        named_devices=jaxprs.named_devices(jaxpr),
    )


class _SameArray:
    """Part of a key, which matches only this very array with the contents it has now.

    A NumPy array can be refilled. A program may hold a copy of it or the array itself,
    so neither the identity nor the contents would do alone.
    """

    def __init__(self, array: jax.Array | np.ndarray) -> None:
        self._array = array  # While it is held, no other object can get its id.
        self._digest = None
        if not isinstance(array, jax.Array):
            self._digest = hashlib.sha256(np.asarray(array).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _SameArray):
            return False
        return other._array is self._array and other._digest == self._digest

    def __hash__(self) -> int:
        return id(self._array)


# The table, which forgets the least recently used programs

_lock = threading.Lock()


def _get(key: Hashable) -> Compiled | None:
    with _lock:
        programs = _programs()
        if key in programs:
            programs.move_to_end(key)
        return programs.get(key)


def _put(key: Hashable, program: Compiled) -> Compiled:
    capacity = _capacity()
    with _lock:
        programs = _programs()
        programs[key] = program
        while len(programs) > capacity:
            programs.popitem(last=False)
    return program


@functools.cache
def _programs() -> collections.OrderedDict[Hashable, Compiled]:
    """Returns the table, with the most recently used program last.

    ``jax.clear_caches`` makes this function forget it, so the next call makes another.
    """
    jaxprs.clear_with_jax(_programs)
    return collections.OrderedDict()


def _capacity() -> int:
    """Returns how many programs to keep, which falls as memory mappings run out.

    A program for the CPU can take thousands, and XLA aborts once Linux refuses one.
    """
    share = _used_share_of_mappings()
    if share > 1 / 2:
        return 0  # Even the newest program lives only as long as its call.
    if share > 1 / 4:
        return _PROGRAMS_OF_ONE_CALL
    return _MAX_PROGRAMS


def _used_share_of_mappings() -> float:
    """Returns the process's memory mappings over their limit, or 0 if it has none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # Only Linux has these files.
        return 0.0
    return used / limit

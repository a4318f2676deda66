"""Compiled programs, reused whenever a fresh trace lowers to the same text.

``jax.jit`` knows a function by its identity, and every call of `run` or `minimize`
makes new ones. This cache knows a function by what it computes. A program is reused
only if everything that decides it is in its key, by value or because it cannot change.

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
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from agghb_optax._compile import jaxprs

Result = TypeVar("Result")

_MAX_PROGRAMS = 64
_PROGRAMS_OF_ONE_CALL = 6  # At most: the start, three kinds of piece, two for the end.

# The *inner arrays* are those that a jit inside the user's function closes over. Older
# JAX writes them into the text. JAX 0.12 keeps a reference to each large one, and the
# text has only this mark.
_INNER_ARRAY_MARK = re.compile(r"jax\.const\b")

# A program is not kept if its inner arrays are larger than this, in either form.
_MAX_TEXT_LENGTH = 2**24
_MAX_INNER_BYTES = 2**24

# A program with one of these calls a Python function, which its text does not show.
_CALLS_PYTHON = re.compile(r"python\w*callback|is_host_transfer|CustomSPMD")


def compiled(
    name: str,
    function: Callable[..., Result],
    args: tuple[object, ...],
    *,
    donates_first: bool = False,
    stand_in: Callable[..., object] | None = None,
) -> Callable[..., Result]:
    """Returns the function, compiled for arguments of the types and places of ``args``.

    Args:
        name: Profiles and error messages show it.
        donates_first: Whether the result starts with a new first argument. That then
            takes over the old one's memory and sharding.
        stand_in: A function of the same arguments that is quicker to trace. It is
            traced in place of ``function`` to find a program that was compiled before.
            So what it computes must decide all that ``function`` does, and the result
            of ``function`` must hold no class of the user.
    """
    leaves = _leaves_of_each(args)
    flat = _FlatFunction(name, function, args, donates_first)
    if _is_debugging():
        return flat.calling(flat.jitted)
    known_by = flat if stand_in is None else _FlatFunction(name, stand_in, args, False)
    identity = _identify(known_by.jitted.trace(*leaves))
    if identity is None:
        return flat.calling(flat.jitted.lower(*leaves).compile())

    on_default_device = jax.device_put(0)  # It runs there if no argument decides.
    arrays = jax.tree.leaves([leaves, on_default_device])
    places = tuple(map(_type_and_place, arrays))
    key = (name, identity, tuple(map(len, leaves)), places)
    entry = _get(key)
    if entry is None:
        executable = flat.jitted.lower(*leaves).compile()
        structure = None if stand_in is None else flat.result_structure
        entry = _put(key, _Entry(executable, structure))
    if stand_in is not None:  # The function itself may not have been traced.
        flat.result_structure = entry.result_structure
    return flat.calling(entry.executable)


class _FlatFunction:
    """A function on lists of arrays, whose executable keeps no class of the user.

    Attributes:
        result_structure: That of the original's result. Tracing ``jitted`` sets it.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[object, ...],
        donates_first: bool,
    ) -> None:
        structures = [jax.tree.structure(arg) for arg in args]
        updated = jax.tree.leaves(args[0]) if donates_first else []
        num_updated = len(updated)
        self.result_structure: Any = None

        def flat_function(*leaves: list[jax.Array]) -> tuple[list[jax.Array], ...]:
            result = function(*map(jax.tree.unflatten, structures, leaves))
            arrays, self.result_structure = jax.tree.flatten(result)
            return arrays[:num_updated], arrays[num_updated:]

        flat_function.__name__ = name
        # Do not add keep_unused. With it, JAX 0.12 never frees a program.
        options: dict[str, Any] = {}
        if donates_first and not _is_debugging():
            shardings = [x.sharding if x.committed else None for x in updated]
            options |= {"donate_argnums": 0, "out_shardings": (shardings, None)}
        self.jitted = jax.jit(flat_function, **options)

    def calling(self, program: Callable[..., Any]) -> Callable[..., Any]:
        """Returns the original function, computed by this form of ``jitted``."""

        def call(*args: object) -> object:
            updated, others = program(*_leaves_of_each(args))
            return jax.tree.unflatten(self.result_structure, updated + others)

        return call


def _leaves_of_each(args: tuple[object, ...]) -> list[list[jax.Array]]:
    return [jax.tree.leaves(arg) for arg in args]


def _type_and_place(array: jax.Array) -> Hashable:
    return jax.typeof(array), array.sharding, getattr(array, "committed", True)


def _is_debugging() -> bool:
    """Whether JAX may run a function op by op, which only a plain ``jit`` can do."""
    options = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    return any(getattr(jax.config, option) for option in options)


# What a function computes


class _Identity(NamedTuple):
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


def _identify(traced: jax.stages.Traced) -> _Identity | None:
    jaxpr = traced.jaxpr
    if not jaxprs.are_readable() or jaxpr.effects or jaxprs.has_callback(jaxpr):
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
    return _Identity(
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


class _Entry(NamedTuple):
    """The structure is kept only if the program was known by a stand-in."""

    executable: Compiled
    result_structure: Any


def _get(key: Hashable) -> _Entry | None:
    with _lock:
        programs = _programs()
        if key in programs:
            programs.move_to_end(key)
        return programs.get(key)


def _put(key: Hashable, program: _Entry) -> _Entry:
    capacity = _capacity()
    with _lock:
        programs = _programs()
        programs[key] = program
        while len(programs) > capacity:
            programs.popitem(last=False)
    return program


@functools.cache
def _programs() -> collections.OrderedDict[Hashable, _Entry]:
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

"""Compiled programs, reused whenever a fresh trace lowers to the same text.

Each call traces the user's functions anew, so nothing can go stale. The arrays that a
function closes over become arguments of its program. So new data needs no new program,
and the cache holds none of the user's functions. It holds data only where a ``jit``
inside them closes over it, since JAX then makes that data part of the program.
"""

import hashlib
import re
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from agghb_optax._trajectory.reuse import jaxprs, table
from agghb_optax._trajectory.reuse.placement import Placement, placements
from agghb_optax._trajectory.transfers import move_to_device

Result = TypeVar("Result")

# The *inner arrays* are those that a jit inside the user's function closes over. Older
# JAX writes them into the text. JAX 0.12 keeps a reference to each large one, and the
# text has only this mark.
_INNER_ARRAY_MARK = re.compile(r"jax\.const\b")

# A program is not kept if its inner arrays are larger than this, in either form.
_MAX_TEXT_LENGTH = 2**24
_MAX_INNER_BYTES = 2**24

# A program with one of these calls a Python function, which its text does not show.
_CALLS_PYTHON = re.compile(r"python\w*callback|is_host_transfer|CustomSPMD")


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


class _ProgramKey(NamedTuple):
    """All that decides a compiled program: its text, and what the text leaves out.

    Its inputs are the arrays that were closed over, and the arguments' leaves.

    Attributes:
        inputs_read: Whether each input is read. The text drops the others, and
            does not say which they were.
        input_types, result_types: Unlike the text, these show weak types, and tell a
            random key from plain integers.
        inner_arrays: Those that the text has only a mark for.
        named_devices: The devices that the user's functions name. The text says only
            how many there are.
        default_placement: Where the program runs if nothing else decides that.
    """

    text_digest: bytes
    inputs_read: tuple[bool, ...]
    input_types: tuple[Hashable, ...]
    result_types: tuple[Hashable, ...]
    input_placements: tuple[Placement, ...]
    inner_arrays: tuple[_SameArray, ...]
    named_devices: tuple[Hashable, ...]
    default_placement: tuple[Placement, ...]


def compile_or_reuse(
    function: Callable[..., Result], args: tuple[object, ...], donate_first: bool
) -> Callable[..., Result]:
    """Returns ``function`` compiled for ``args``. A new one compiles in a thread."""
    trace, result_shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    closed_over = [move_to_device(x) for x in trace.consts]
    arg_leaves = jax.tree.leaves(args)
    num_donated = len(jax.tree.leaves(args[0])) if donate_first else 0
    donated = range(1, 1 + num_donated)  # Argument 0 is closed_over.
    flat_function = jax.jit(jaxprs.as_function(trace), donate_argnums=donated)
    traced = flat_function.trace(closed_over, *arg_leaves)
    lowered = traced.lower()
    key = _program_key(traced, lowered, [*closed_over, *arg_leaves])

    program = None if key is None else table.get(key)
    if program is None or _has_failed(program):
        program = _compile_in_a_thread(lowered)
        if key is not None:
            table.put(key, program)
    result_structure = jax.tree.structure(result_shapes)

    def call(*args: object) -> Result:
        results = program.result()(closed_over, *jax.tree.leaves(args))
        return jax.tree.unflatten(result_structure, results)

    return call


def _program_key(
    traced: jax.stages.Traced, lowered: Lowered, inputs: list[jax.Array]
) -> _ProgramKey | None:
    """Returns a program's key, or None if it must not be reused."""
    text = lowered.as_text()
    if len(text) > _MAX_TEXT_LENGTH or _CALLS_PYTHON.search(text):
        return None
    jaxpr, inputs_read = jaxprs.prune(traced)
    if jaxprs.has_callback(jaxpr):  # In case a new JAX words the text differently.
        return None
    inner_arrays = []
    if _INNER_ARRAY_MARK.search(text):
        inner_arrays = jaxprs.inner_arrays(jaxpr)
        if not inner_arrays:  # This version of JAX keeps them where we cannot see.
            return None
        if sum(array.nbytes for array in inner_arrays) > _MAX_INNER_BYTES:
            return None
    return _ProgramKey(
        text_digest=hashlib.sha256(text.encode()).digest(),
        inputs_read=inputs_read,
        input_types=tuple(jax.typeof(array) for array in inputs),
        result_types=jaxprs.result_types(jaxpr),
        input_placements=placements(inputs),
        inner_arrays=tuple(_SameArray(array) for array in inner_arrays),
        named_devices=jaxprs.named_devices(jaxpr),
        default_placement=placements([jax.device_put(0)]),
    )


def _compile_in_a_thread(lowered: Lowered) -> Future[Compiled]:
    program = Future[Compiled]()

    def compile_program() -> None:
        try:
            program.set_result(lowered.compile())
        except BaseException as error:  # Whoever waits for the program raises it.
            program.set_exception(error)

    # A ThreadPoolExecutor would refuse all work once the main script has ended.
    try:
        threading.Thread(target=compile_program).start()
    except RuntimeError:  # So does a plain thread, on Python 3.12.
        compile_program()
    return program


def _has_failed(program: Future[Compiled]) -> bool:
    return program.done() and program.exception() is not None

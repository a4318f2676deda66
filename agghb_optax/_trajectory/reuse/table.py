"""The one table in which compile_cache.py and trace_cache.py keep their programs.

It forgets the least recently used ones. A program for the CPU can take thousands of
memory mappings, and XLA aborts the process once Linux refuses it another. So the table
also shrinks as the process's mappings run out.
"""

import collections
import functools
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from agghb_optax._trajectory.reuse import jaxprs

_MAX_PROGRAMS = 64
_PROGRAMS_OF_ONE_CALL = 8  # At most: the start, the kinds of piece, and the finish.

_lock = threading.Lock()


def get(key: Hashable) -> Any | None:  # noqa: ANN401  # Each cache has its own type.
    with _lock:
        programs = _programs()
        if key not in programs:
            return None
        programs.move_to_end(key)
        return programs[key]


def put(key: Hashable, program: object) -> None:
    capacity = _capacity()
    with _lock:
        programs = _programs()
        programs[key] = program
        while len(programs) > capacity:
            programs.popitem(last=False)


@functools.cache
def _programs() -> collections.OrderedDict[Hashable, object]:
    """Returns the table, with the most recently used program last.

    ``jax.clear_caches`` makes this function forget it, so the next call makes another.
    """
    jaxprs.clear_with_jax(_programs)
    return collections.OrderedDict()


def _capacity() -> int:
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

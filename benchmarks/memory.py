"""The peak memory of some work on a CPU, measured in a new process."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np


def peak_memory(work: Callable[[jax.Array], object], size: int) -> float:
    """Returns the peak of ``work(ones(size))`` in copies of that array, it included.

    The function must be one that can be pickled.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_memory, work, size).result()


def _peak_memory(work: Callable[[jax.Array], object], size: int) -> float:
    def peak(size: int) -> int:
        work(jax.jit(lambda: jnp.ones(size))())
        # The high-water mark of this process alone. ru_maxrss starts at its parent's.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])

    if not Path("/proc/self/status").exists():
        return np.nan
    jax.config.update("jax_platforms", "cpu")
    overhead = peak(2**17)  # What Python and the compiler take at any size.
    return (peak(size) - overhead) / (4 * size)

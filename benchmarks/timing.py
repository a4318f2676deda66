"""Interleaved timing: every round times every contender, in a fresh order."""

import random
import time
from collections.abc import Callable, Mapping

import numpy as np

Contender = Callable[[], object]  # Does the work once, and waits for its result.

_SAMPLE_SECONDS = 0.02  # Quick contenders are repeated until a sample is this long.


def seconds(contender: Contender, calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        contender()
    return (time.perf_counter() - start) / calls


def interleave(
    contenders: Mapping[str, Contender], rounds: int, *, warm: bool = True
) -> dict[str, np.ndarray]:
    """Returns each contender's seconds a call, in each round.

    If ``warm``, an untimed call before each sample absorbs compilation, and whatever
    the previous contender left in caches and thread pools.
    """
    order = list(contenders)
    shuffler = random.Random(0)
    times = {name: np.zeros(rounds) for name in order}
    for i in range(rounds):
        shuffler.shuffle(order)
        for name in order:
            calls = int(_SAMPLE_SECONDS / seconds(contenders[name])) if warm else 1
            times[name][i] = seconds(contenders[name], max(1, calls))
    return times


def ratio(times: Mapping[str, np.ndarray], name: str, base: str) -> str:
    """The median of the rounds' ratios, or a dash for an absent contender."""
    if name not in times or base not in times:
        return "–"
    return f"{np.median(times[name] / times[base]):.2f}"

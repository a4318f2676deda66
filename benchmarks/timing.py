"""Interleaved timing: every round times every contender, in a fresh order."""

import functools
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

    def sample(contender: Contender) -> float:
        calls = int(_SAMPLE_SECONDS / seconds(contender)) if warm else 1
        return seconds(contender, max(1, calls))

    samplers = {name: functools.partial(sample, x) for name, x in contenders.items()}
    return take_turns(samplers, rounds)


def take_turns(
    samplers: Mapping[str, Callable[[], float]], rounds: int
) -> dict[str, np.ndarray]:
    """Returns what each sampler measures in each round."""
    order = list(samplers)
    shuffler = random.Random(0)
    samples = {name: np.zeros(rounds) for name in order}
    for i in range(rounds):
        shuffler.shuffle(order)
        for name in order:
            samples[name][i] = samplers[name]()
    return samples


def ratio(times: Mapping[str, np.ndarray], name: str, base: str) -> str:
    """The median of the rounds' ratios, or a dash for an absent contender."""
    if name not in times or base not in times:
        return "–"
    return f"{np.median(times[name] / times[base]):.2f}"

"""The update plus `apply_updates`, jitted and donated."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import optax

from agghb_optax import agghb
from benchmarks import peers
from benchmarks.steppers import (
    DECAYED,
    PEERS,
    RATE,
    TREES,
    Stepper,
    betas,
    random_tree,
)
from benchmarks.timing import interleave, ratio
from experiments.results.markdown import table

SIZES = (1, 2, 3, 4, 8)
SEPARATE = "AggHB, m = 3, unstacked"
SGD = optax.sgd(RATE, 0.9)


def step_tables(rounds: int) -> Iterator[str]:
    """Every tree, dtype and number of buffers, beside the peers."""
    columns = {
        f"{tree}, {short}": _column(random_tree(shapes, dtype), rounds)
        | _peer_rows(random_tree(shapes, dtype), rounds)
        for dtype, short in (("float32", "f32"), ("bfloat16", "bf16"))
        for tree, shapes in TREES.items()
    }
    names = dict.fromkeys(name for column in columns.values() for name in column)
    yield table(
        ["time / sgd's", *columns],
        [
            [name, *(column.get(name, "–") for column in columns.values())]
            for name in names
        ],
    )
    limits = ", ".join(f"{(2 * m + 3) / 5:.1f} at m = {m}" for m in SIZES)
    yield f"Memory traffic alone, (2m + 3)/5 of sgd's in float32: {limits}."


def _column(grads: Any, rounds: int) -> dict[str, str]:
    contenders: dict[str, Any] = {"sgd": Stepper(SGD, grads)}
    contenders |= {
        f"AggHB, m = {m}": Stepper(agghb(RATE, betas(m)), grads) for m in SIZES
    }
    contenders[SEPARATE] = Stepper(agghb(RATE, stacked=False), grads)
    contenders["adam"] = Stepper(optax.adam(RATE), grads)
    contenders["ademamix"] = Stepper(optax.contrib.ademamix(RATE), grads)
    if grads[0].dtype != np.float32:
        wide = optax.sgd(RATE, 0.9, accumulator_dtype="float32")
        contenders["sgd with a float32 buffer"] = Stepper(wide, grads)
        narrow = agghb(RATE, accumulator_dtype=grads[0].dtype)
        contenders["AggHB, m = 3, bfloat16 buffers"] = Stepper(narrow, grads)

    times = interleave(contenders, rounds)
    column = {"(sgd, in ms)": f"{np.median(times['sgd']) * 1e3:.1f}"}
    column |= {name: ratio(times, name, "sgd") for name in times if name != "sgd"}
    column[f"({SEPARATE} / adam)"] = ratio(times, SEPARATE, "adam")
    scratch = (
        float(c.scratch_megabytes()) for k, c in contenders.items() if "AggHB" in k
    )
    return column | {"(AggHB's most scratch memory, MB)": f"{max(scratch):.1f}"}


def _beside_peer(grads: Any, m: int, package: str, compiled: bool, rounds: int) -> str:
    """One peer at a time, so that a GPU need not hold them all."""
    peers.reset_compiler()
    contenders: dict[str, Any] = {"AggHB": Stepper(agghb(RATE, betas(m)), grads)}
    peer = peers.stepper(package, betas(m), grads, compiled)
    if peer is not None:
        contenders["peer"] = peer
    return ratio(interleave(contenders, rounds), "peer", "AggHB")


def _peer_rows(grads: Any, rounds: int) -> dict[str, str]:
    if peers.device() is None:
        return {}
    rows = {}
    for m, compiled in ((1, False), (3, False), (8, False), (3, True)):
        for package in peers.PACKAGES:
            peer = f"{package}, compiled" if compiled else package
            label = f"({peer} / AggHB, m = {m})"
            rows[label] = _beside_peer(grads, m, package, compiled, rounds)
    return rows


def adaptive_tables(rounds: int) -> Iterator[str]:
    """`aggadam` and `aggmuon` over their peers, all with weight decay."""

    def cell(name: str, peer: str, tree: str, dtype: str) -> str:
        if (name, tree) == ("aggmuon", "one leaf"):  # Too large a matrix for a CPU.
            return "–"
        grads = random_tree(TREES[tree], dtype)
        pair_rounds = max(1, rounds // (15 if peer == "Muon" else 3))  # Muon is slow.
        ratios = []
        for _ in range(3):  # Where the arrays happen to lie can move a time by a fifth.
            pair = {
                each: Stepper(DECAYED[each](RATE, weight_decay=0.1), grads)
                for each in (name, peer)
            }
            times = interleave(pair, pair_rounds)
            ratios.extend(times[name] / times[peer])
        return f"{np.median(ratios):.2f}"

    cases = [*((tree, "float32") for tree in TREES), ("transformer", "bfloat16")]
    yield table(
        ["time / the peer's", "peer", *map(", ".join, cases)],
        [[*pair, *(cell(*pair, *case) for case in cases)] for pair in PEERS.items()],
    )

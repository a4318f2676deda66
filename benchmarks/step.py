"""The update plus `apply_updates`, jitted and donated."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

from agghb_optax import agghb
from benchmarks import peers
from benchmarks.steppers import (
    RATE,
    TREES,
    Stepper,
    betas,
    donated,
    make_step,
    random_tree,
)
from benchmarks.timing import interleave, ratio
from experiments.results.output import table

SIZES = (1, 2, 3, 4, 8)
SGD = optax.sgd(RATE, 0.9)


def step_tables(rounds: int) -> Iterator[str]:
    """Every tree, dtype and number of buffers, beside the peers."""
    columns = {
        f"{tree}, {short}": _column(random_tree(shapes, dtype), rounds)
        for dtype, short in (("float32", "f32"), ("bfloat16", "bf16"))
        for tree, shapes in TREES.items()
    }
    names = {name: None for column in columns.values() for name in column}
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
    contenders["adam"] = Stepper(optax.adam(RATE), grads)
    contenders["ademamix"] = Stepper(optax.contrib.ademamix(RATE), grads)
    peers.reset_compiler()
    eager = {m: peers.steppers(betas(m), grads, compiled=False) for m in SIZES}
    for m, found in eager.items():
        contenders |= {f"{package} {m}": stepper for package, stepper in found.items()}
    for package, stepper in peers.steppers(betas(3), grads, compiled=True).items():
        contenders[f"{package}, m = 3, compiled"] = stepper
    if grads[0].dtype != np.float32:
        wide = optax.sgd(RATE, 0.9, accumulator_dtype="float32")
        contenders["sgd with a float32 buffer"] = Stepper(wide, grads)
        narrow = agghb(RATE, accumulator_dtype=grads[0].dtype)
        contenders["AggHB, m = 3, bfloat16 buffers"] = Stepper(narrow, grads)

    times = interleave(contenders, rounds)
    column = {"(sgd, in ms)": f"{np.median(times['sgd']) * 1e3:.1f}"}
    each = {m: {p: times.pop(f"{p} {m}") for p in found} for m, found in eager.items()}
    times |= {f"{package}, m = 3": t for package, t in each[3].items()}
    column |= {name: ratio(times, name, "sgd") for name in times if name != "sgd"}
    for m in SIZES if peers.device() else ():
        best = min(each[m].values(), key=np.median)
        gain = np.median(best / times[f"AggHB, m = {m}"])
        column[f"(faster eager peer / AggHB, m = {m})"] = f"{gain:.2f}"
    scratch = (float(contenders[f"AggHB, m = {m}"].scratch_megabytes()) for m in SIZES)
    return column | {"(AggHB's most scratch memory, MB)": f"{max(scratch):.1f}"}


def growth_tables(rounds: int) -> Iterator[str]:
    """Ten times the parameters, and the time to compile many leaves."""
    contenders = {}
    for size, copies in (("25M", 1), ("250M", 10)):
        grads = random_tree([*TREES["transformer"]] * copies)
        contenders[f"sgd {size}"] = Stepper(SGD, grads)
        contenders[f"AggHB {size}"] = Stepper(agghb(RATE), grads)
    times = interleave(contenders, rounds)
    del contenders, grads
    pairs = [
        ("AggHB 250M", "AggHB 25M"),
        ("sgd 250M", "sgd 25M"),
        ("AggHB 250M", "sgd 250M"),
    ]
    rows = [[f"{a} / {b}", ratio(times, a, b)] for a, b in pairs]

    for name, shapes in {
        "8 shapes": TREES["200 small"],
        "all shapes distinct": [(8 + i, 64) for i in range(200)],
    }.items():
        params = random_tree(shapes)
        compilers = {
            label: functools.partial(_compile, optimizer, params)
            for label, optimizer in (("AggHB", agghb(RATE)), ("adam", optax.adam(RATE)))
        }
        times = interleave(compilers, max(1, rounds // 3), warm=False)
        rows.append(
            [
                f"compiling 200 leaves, {name}: AggHB / adam",
                ratio(times, "AggHB", "adam"),
            ]
        )
    yield table(["m = 3, float32", "ratio of times"], rows)


def _compile(optimizer: optax.GradientTransformation, params: Any) -> None:
    jax.clear_caches()
    state = jax.eval_shape(optimizer.init, params)
    donated(make_step(optimizer)).lower(params, state, params).compile()

"""Times on the device, beside its memory's limit and beside Optax."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import aggadam, agghb, aggmuon, aggsoap
from benchmarks import loops
from benchmarks.steppers import RATE, Shapes, Stepper, random_tree
from benchmarks.timing import interleave, ratio, seconds
from experiments.results.markdown import table

_ROUNDS = 5


class Sizes(NamedTuple):
    """What is timed.

    Attributes:
        leaf: The side of one square leaf. It should be too large for any cache.
        model, soap_model: The width and the number of layers of a model like GPT-2.
        burst: How many steps are started before the last is waited for.
        data: The rows and the features of a logistic regression.
        run_share: A run takes this share of the steps that it has in `make bench`.
    """

    leaf: int
    model: tuple[int, int]
    soap_model: tuple[int, int]
    burst: int
    data: tuple[int, int]
    run_share: float


# The models of a GPU are GPT-2 small, and its data has the shape of a9a.
_GPU = Sizes(8192, (768, 12), (768, 12), burst=20, data=(32_561, 123), run_share=0.25)
SIZES = {
    "gpu": _GPU,
    "tpu": _GPU._replace(soap_model=(64, 2)),  # Its compiler is slow on larger bases.
    "cpu": Sizes(4096, (128, 2), (64, 2), burst=1, data=(690, 14), run_share=0.02),
}


def gpt2_shapes(width: int, num_layers: int) -> Shapes:
    """At a width of 768 and 12 layers, these are GPT-2 small's 124 million."""
    norm = [(width,)] * 2
    sides = [(1, 3), (1, 1), (1, 4), (4, 1)]
    matrices = [(width * inputs, width * outputs) for inputs, outputs in sides]
    layer = [*matrices, *(shape[1:] for shape in matrices), *norm, *norm]
    embeddings = [(50_257, width), (4 * width // 3, width)]
    return [*embeddings, *layer * num_layers, *norm]


def _model_name(width: int, num_layers: int) -> str:
    return f"GPT-2's shapes, with {num_layers} layers of width {width}"


# Steps that the memory limits


def steps(sizes: Sizes) -> Iterator[str]:
    leaf = [(sizes.leaf, sizes.leaf)]
    bandwidth = _bandwidth(random_tree(leaf)[0], sizes.burst)
    yield (
        f"A copy in place reads and writes {bandwidth / 1e9:,.0f} GB/s. A step must "
        "read the gradient, and read and write the parameters and the state. A step "
        "that does so at the copy's speed is at 100% *of the limit*. Muon's products "
        "keep it far below that. With many leaves, so can Python's dispatch."
    )
    pairs = {
        ("agghb, stacked", "sgd"): (agghb(RATE), optax.sgd(RATE, 0.9)),
        ("agghb, unstacked", "Adam"): (agghb(RATE, stacked=False), optax.adam(RATE)),
        ("aggadam", "AdEMAMix"): (aggadam(RATE), optax.contrib.ademamix(RATE)),
    }
    yield _step_table(f"One leaf of {sizes.leaf}²", leaf, pairs, bandwidth, sizes.burst)
    pairs["aggmuon", "Muon"] = aggmuon(RATE), optax.contrib.muon(RATE)
    name, shapes = _model_name(*sizes.model), gpt2_shapes(*sizes.model)
    yield _step_table(name, shapes, pairs, bandwidth, sizes.burst)


def _bandwidth(array: jax.Array, burst: int) -> float:
    """Returns the bytes a second. The copy negates, so that XLA cannot skip it."""
    negate = jax.jit(jnp.negative, donate_argnums=0)

    def copy() -> None:
        nonlocal array
        for _ in range(burst):
            array = negate(array)
        array.block_until_ready()

    times = interleave({"copy": copy}, _ROUNDS)
    return 2 * array.nbytes * burst / times["copy"].min()


def _step_table(
    title: str,
    shapes: Shapes,
    pairs: dict[tuple[str, str], tuple[Any, Any]],
    bandwidth: float,
    burst: int,
) -> str:
    grads = random_tree(shapes)

    def pair_rows(names: tuple[str, str]) -> Iterator[list[str]]:
        """Its steppers end with it, so a device holds only one pair."""
        ours, peer = (Stepper(optimizer, grads) for optimizer in pairs[names])
        steppers = dict(zip(names, (ours, peer), strict=True))
        compiling = {name: seconds(stepper) for name, stepper in steppers.items()}
        bursts = {name: functools.partial(x, burst) for name, x in steppers.items()}
        times = interleave(bursts, _ROUNDS)
        for name, stepper in steppers.items():
            step_seconds = np.median(times[name]) / burst
            moved = _bytes(grads) + 2 * _bytes((stepper.params, stepper.state))
            yield [
                name,
                f"{step_seconds * 1e3:.3g}",
                f"{moved / bandwidth / step_seconds:.0%}",
                ratio(times, *names) if stepper is ours else "",
                f"{compiling[name]:.1f}",
            ]

    header = [title, "ms", "of the limit", "time / its peer's", "first call, s"]
    return table(header, [row for names in pairs for row in pair_rows(names)])


def _bytes(tree: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


# Whole trajectories


def sweep(sizes: Sizes) -> Iterator[str]:
    def loss(x: jax.Array, signed_rows: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-signed_rows @ x))

    num_rows, num_features = sizes.data
    yield (
        f"15 learning rates and 1,000 steps of logistic regression in float32, on "
        f"{num_rows:,} × {num_features} random features. Each `sweep` traces anew."
    )
    start = jnp.zeros(num_features, "float32")
    rates = 2.0 ** jnp.arange(-6.0, 9, dtype="float32")
    setting = (loss, start, rates, tuple(random_tree([sizes.data])), 1000)
    contenders = loops.sweep_contenders(*setting)
    first = interleave(contenders, 1, warm=False)
    later = interleave(contenders, _ROUNDS, warm=False)
    yield table(
        ["", "first call, s", "repeated call, s"],
        [[x, f"{first[x][0]:.2f}", f"{np.median(later[x]):.3f}"] for x in contenders],
    )


def run(sizes: Sizes) -> Iterator[str]:
    yield "Perceptrons with `aggadam`, beside loops by hand."
    rows = []
    for name, case in loops.CASES.items():
        shorter = case._replace(steps=int(sizes.run_share * case.steps))
        rows.append([name, *loops.cells(shorter, rounds=3)])
    yield table(loops.HEADER, rows)


# aggsoap


def soap(sizes: Sizes, rounds: int = 3) -> Iterator[str]:
    width, _ = sizes.soap_model
    yield (
        f"{_model_name(*sizes.soap_model)}. The mean is that of a step and a tenth of "
        "a refresh, as by default."
    )
    grads = random_tree(gpt2_shapes(*sizes.soap_model))
    header = ["a step, ms", "a refresh", "the mean", "state, GB", "first call, s"]
    for name, block_size in ((f"Blocks of {width}", width), ("Whole sides", None)):
        yield table([name, *header], [["", *_soap_cells(grads, block_size, rounds)]])


def _soap_cells(grads: Any, block_size: int | None, rounds: int) -> list[str]:
    stepper = Stepper(aggsoap(RATE, refresh_every=2, block_size=block_size), grads)
    compiling = seconds(stepper)
    # The second step has a refresh, and so has every other one after it.
    pairs = [(seconds(stepper), seconds(stepper)) for _ in range(rounds)]
    if not jnp.isfinite(optax.tree.norm(stepper.params)):
        raise FloatingPointError("aggsoap's parameters are no longer finite")
    with_refresh, step = np.median(pairs, axis=0)
    refresh = with_refresh - step
    return [
        *(f"{1e3 * time:,.1f}" for time in (step, refresh, step + refresh / 10)),
        f"{_bytes(stepper.state) / 1e9:.2f}",
        f"{compiling:.1f}",
    ]

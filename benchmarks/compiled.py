"""What the TPU and CUDA compilers make of the step: `make bench-compiled`."""

import argparse
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from agghb_optax import aggadam, agghb, aggmuon, aggsoap, state_shardings
from benchmarks import compilers
from benchmarks.compilers import Cost
from benchmarks.steppers import DECAYED, PEERS, RATE, make_step
from experiments.methods import PAPER_BETAS
from experiments.networks.tasks import transformer
from experiments.results.markdown import table

Factory = Callable[[Any], optax.GradientTransformation]
OPTIMIZERS: dict[str, Factory] = {
    "sgd": functools.partial(optax.sgd, momentum=0.9),
    "Adam": optax.adam,
    "AdEMAMix": optax.contrib.ademamix,
    "AggHB, stacked": agghb,
    "AggHB, unstacked": functools.partial(agghb, stacked=False),
    "AggHB, unstacked, no zero beta": functools.partial(
        agghb, betas=PAPER_BETAS, stacked=False
    ),
    "aggadam": aggadam,
    "aggadam, betas (0, 0.99)": functools.partial(aggadam, betas=(0, 0.99)),
}
SCHEDULE = optax.warmup_cosine_decay_schedule(0, RATE, 100, 1000)
MATRIX = (8192, 8192)
VECTOR = (2**26,)
SIZE = math.prod(MATRIX)


def chained(make: Factory) -> optax.GradientTransformation:
    """With clipping, weight decay and a schedule."""
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(1e-4),
        make(SCHEDULE),
    )


def step_cost(
    target: str,
    optimizer: optax.GradientTransformation,
    shape: Any = MATRIX,
    dtype: str = "float32",
) -> Cost:
    """``update`` and ``apply_updates`` on one leaf, donated."""
    leaf = jax.ShapeDtypeStruct(shape, dtype)
    inputs = leaf, jax.eval_shape(optimizer.init, leaf), leaf
    compiled = compilers.compile_for(
        target, make_step(optimizer), *inputs, donate_argnums=(0, 1)
    )
    return compilers.cost(compiled, SIZE)


def training_cost(
    target: str,
    optimizer: optax.GradientTransformation,
    width: int = 1024,
    depth: int = 2,
) -> Cost:
    """A transformer of 17M weights by default, sharded both ways over 2 × 2 chips."""
    chips = np.array(compilers.devices(target)).reshape(2, 2)
    mesh = jax.sharding.Mesh(chips, ("data", "model"))

    def sharding_of(matrix: jax.ShapeDtypeStruct) -> jax.NamedSharding:
        """Splits each of a matrix's axes over one mesh axis, if its length is even."""
        names = [
            name if length % 2 == 0 else None
            for name, length in zip(mesh.axis_names, matrix.shape, strict=True)
        ]
        return jax.NamedSharding(mesh, jax.P(*names))

    params = jax.eval_shape(lambda: transformer.init(jax.random.key(0), width, depth))
    param_shardings = jax.tree.map(sharding_of, params)
    kept = param_shardings, state_shardings(optimizer, params, param_shardings)
    by_example = jax.NamedSharding(mesh, jax.P("data"))
    windows = jax.ShapeDtypeStruct((32, transformer.CONTEXT + 1), "int32")

    def train(params: Any, state: Any, windows: jax.Array) -> Any:
        grads = jax.grad(transformer.score)(params, windows)
        return make_step(optimizer)(params, state, grads)

    inputs = params, jax.eval_shape(optimizer.init, params), windows
    program = jax.jit(train, donate_argnums=(0, 1), out_shardings=kept)
    compiled = program.lower(*compilers.placed(inputs, (*kept, by_example))).compile()
    return compilers.cost(compiled, width**2 // 4)


def block_cost(
    target: str,
    optimizer: optax.GradientTransformation,
    num_devices: int,
    width: int = 256,
) -> Cost:
    """The step of a transformer block's matrices, with their rows sharded."""
    mesh = jax.sharding.Mesh(compilers.devices(target)[:num_devices], "rows")
    by_rows = jax.NamedSharding(mesh, jax.P("rows"))
    params = [
        jax.ShapeDtypeStruct((rows * width, columns * width), "float32")
        for rows, columns in ((1, 3), (1, 1), (1, 4), (4, 1))
    ]
    state = jax.eval_shape(optimizer.init, params)
    grads = params
    state_placement = state_shardings(optimizer, params, by_rows)
    inputs = compilers.placed(
        (params, state, grads), (by_rows, state_placement, by_rows)
    )
    program = jax.jit(
        make_step(optimizer),
        donate_argnums=(0, 1),
        out_shardings=(by_rows, state_placement),
    )
    compiled = program.lower(*inputs).compile()
    return compilers.cost(compiled, width**2)


_CASES: dict[str, Callable[[str, Factory], Cost]] = {
    "float32": lambda target, make: step_cost(target, make(RATE)),
    "float32, 1-D": lambda target, make: step_cost(target, make(RATE), VECTOR),
    "bfloat16": lambda target, make: step_cost(target, make(RATE), dtype="bfloat16"),
    "float32, chained": lambda target, make: step_cost(target, chained(make)),
    "bfloat16, chained": lambda target, make: step_cost(
        target, chained(make), dtype="bfloat16"
    ),
}


def step_table(target: str) -> str:
    def cell(ours: Cost, sgd: Cost) -> str:
        cycles = f"{ours.cycles / sgd.cycles:.2f}" if sgd.cycles else "–"
        memory = f"{ours.held / SIZE:.0f} + {ours.scratch / SIZE:.0f}"
        return f"{ours.passes}; {cycles}; {memory}"

    costs = {
        name: [case(target, make) for case in _CASES.values()]
        for name, make in OPTIMIZERS.items()
    }
    return table(
        [target, *_CASES],
        [[name, *map(cell, ours, costs["sgd"])] for name, ours in costs.items()],
    )


def decayed_cost(target: str, name: str) -> Cost:
    """With a schedule and its own weight decay."""
    return step_cost(target, DECAYED[name](SCHEDULE, weight_decay=0.1))


def decayed_table(target: str) -> str:
    def row(name: str, peer: str) -> list[str]:
        ours, other = (decayed_cost(target, each) for each in (name, peer))
        cycles = f"{ours.cycles / other.cycles:.2f}" if other.cycles else "–"
        return [name, peer, cycles, *(_footprint(cost) for cost in (ours, other))]

    header = [target, "peer", "cycles / peer's", "passes; bytes", "the peer's"]
    return table(header, [row(*pair) for pair in PEERS.items()])


def _footprint(cost: Cost) -> str:
    return f"{cost.passes}; {cost.held / SIZE:.0f} + {cost.scratch / SIZE:.0f}"


def soap_table(target: str) -> str:
    """On the four matrices of a transformer block, on one device and on four."""
    rows = []
    for make in (aggmuon, aggsoap):
        for num_devices in (1, 4):
            began = time.perf_counter()
            cost = block_cost(target, make(SCHEDULE, weight_decay=0.1), num_devices)
            rows.append(
                [
                    f"{make.__name__} on {num_devices}",
                    f"{time.perf_counter() - began:.0f}",
                    f"{cost.held / 1e6:.1f}",
                    f"{cost.scratch / 1e6:.1f}",
                    str(cost.collectives),
                ]
            )
    return table([target, "s to compile", "MB held", "MB scratch", "collectives"], rows)


def training_table(target: str) -> str:
    costs = {
        name: training_cost(target, chained(make)) for name, make in OPTIMIZERS.items()
    }
    return table(
        [
            f"{target}, 2 × 2",
            "passes",
            "cycles / sgd's",
            "MB held",
            "MB scratch",
            "collectives",
        ],
        [
            [
                name,
                str(c.passes),
                f"{c.cycles / costs['sgd'].cycles:.2f}",
                f"{c.held / 1e6:.0f}",
                f"{c.scratch / 1e6:.0f}",
                str(c.collectives),
            ]
            for name, c in costs.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.compiled", description=__doc__
    )
    parser.add_argument(
        "--only",
        choices=compilers.TARGETS,
        action="append",
        help="may be repeated; the first TPU gets the training step (default: all)",
    )
    targets = parser.parse_args().only or compilers.TARGETS
    jax.config.update("jax_platforms", "cpu")
    print(
        f"JAX {jax.__version__}. These are the compilers' estimates, not timings.\n\n"
        "## The step\n\nPasses over the leaf; cycles over sgd's; bytes a parameter, "
        "held + scratch. Chained: with clipping, weight decay and a schedule."
    )
    for target in targets:
        print(f"\n{step_table(target)}", flush=True)
    print(
        "\n## aggadam and aggmuon\n\nWith a schedule and weight decay. Passes and "
        "cycles leave out the loop of Newton-Schulz, which is the same as Muon's."
    )
    for target in targets:
        print(f"\n{decayed_table(target)}", flush=True)
    print("\n## aggsoap\n\nOne block of width 256. The bytes are each device's.")
    for target in targets:
        print(f"\n{soap_table(target)}", flush=True)
    print("\n## A transformer's training step, chained")
    tpus = [target for target in targets if target in compilers.TPUS]
    if tpus:  # Each takes minutes, so only the first is compiled for.
        print(f"\n{training_table(tpus[0])}", flush=True)


if __name__ == "__main__":
    main()

"""`aggsoap` beside two other SOAPs, over whole cycles from one refresh to the next."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import optax

from agghb_optax import aggmuon, aggsoap
from benchmarks import peers
from benchmarks.steppers import RATE, Shapes, Stepper, compile_step, random_tree
from benchmarks.timing import Contender, interleave, ratio
from experiments.networks.soap import scale_by_soap
from experiments.results.markdown import table

_CYCLE_STEPS = 10  # All three SOAPs refresh this often by default.
_DECAY = 0.1
_MATRICES = [(256, 768), (256, 256), (256, 1024), (1024, 256)]
TREES: dict[str, Shapes] = {
    "4 transformer blocks of width 256": [*_MATRICES, (256,), (256,), (1024,)] * 4,
    "6 convolutions": [(3, 3, 64, 64), (3, 3, 64, 128), (3, 3, 128, 128), (128,)] * 2,
    "a PINN, 4 layers of 64": [(2, 64), *[(64, 64)] * 3, (64, 1), *[(64,)] * 4, (1,)],
}


def soap_tables(rounds: int) -> Iterator[str]:
    """The time of a step with weight decay, and the time to compile one."""
    rounds = max(1, rounds // 2)
    yield table(
        ["aggsoap", "ms a step", "/ compare's", "/ pytorch_optimizer's", "/ aggmuon"],
        [[name, *_step_cells(shapes, rounds)] for name, shapes in TREES.items()],
    )
    params = random_tree(_MATRICES * 16)
    compilers = {
        make.__name__: functools.partial(compile_step, make(RATE), params)
        for make in (aggsoap, aggmuon)
    }
    times = interleave(compilers, rounds, warm=False)
    yield (
        f"Compiling {len(params)} matrices of four shapes takes "
        f"{np.median(times['aggsoap']):.1f} s, which is "
        f"{ratio(times, 'aggsoap', 'aggmuon')} times aggmuon's time."
    )


def _step_cells(shapes: Shapes, rounds: int) -> list[str]:
    all_grads = [random_tree(shapes, seed=step) for step in range(_CYCLE_STEPS)]
    optimizers = {
        "aggsoap": aggsoap(RATE, weight_decay=_DECAY),
        "compare": optax.chain(
            scale_by_soap(), optax.add_decayed_weights(_DECAY), optax.scale(-RATE)
        ),
        "aggmuon": aggmuon(RATE, weight_decay=_DECAY),
    }
    cycles: dict[str, Contender] = {
        name: functools.partial(_cycle, Stepper(optimizer, all_grads[0]), all_grads)
        for name, optimizer in optimizers.items()
    }
    if peers.device():
        cycles["pytorch"] = peers.soap_cycle(all_grads, _DECAY)
    for cycle in cycles.values():  # The first cycle compiles, and may call eigh.
        cycle()
    times = interleave(cycles, rounds)
    return [
        f"{np.median(times['aggsoap']) / _CYCLE_STEPS * 1e3:.3g}",
        *(ratio(times, "aggsoap", peer) for peer in ("compare", "pytorch", "aggmuon")),
    ]


def _cycle(stepper: Stepper, all_grads: list[Any]) -> None:
    for grads in all_grads:
        stepper.grads = grads
        stepper()

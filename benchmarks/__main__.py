"""The entry point of `python -m benchmarks`."""

import argparse
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from benchmarks import calls, loops, peers, scripts, soap, solvers, step, sweeps, usage
from benchmarks.device import speed
from experiments.errors import InputError

PARTS = (
    "step",
    "adaptive",
    "soap",
    "blocks",
    "growth",
    "usage",
    "sweep",
    "loop",
    "script",
    "call",
    "solver",
)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Times AggHB beside its peers, interleaved, and prints the medians "
        "of the rounds' ratios as Markdown. Needs up to 14 GB of memory.",
    )
    parser.add_argument(
        "--only", choices=PARTS, action="append", help="may be repeated (default: all)"
    )
    parser.add_argument(
        "--rounds",
        type=int,
        default=15,
        metavar="N",
        help="timing rounds; compiling gets a third, sweeps a fifth (default: 15)",
    )
    parser.add_argument(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help="the sweep's data, as for the experiments",
    )
    parser.add_argument(
        "--float32",
        action="store_true",
        help="for the sweeps, as is the default on a TPU",
    )
    parser.add_argument(
        "--baseline",
        default="1e8301d",
        metavar="COMMIT",
        help="the part `call` also times this commit's library (default: 1e8301d, "
        "which is version 0.5.0)",
    )
    options = parser.parse_args()
    # Otherwise JAX takes three quarters of a GPU, and leaves PyTorch too little.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    x64 = not options.float32 and jax.default_backend() != "tpu"
    if options.rounds < 1:
        parser.error(f"--rounds must be at least 1, got {options.rounds}")

    parts: dict[str, Callable[[int], Iterator[str]]] = {
        "step": step.step_tables,
        "adaptive": step.adaptive_tables,
        "soap": soap.soap_tables,
        "blocks": lambda rounds: speed.soap(speed.SIZES["gpu"], max(1, rounds // 5)),
        "growth": step.growth_tables,
        "usage": usage.usage_tables,
        "sweep": functools.partial(
            sweeps.sweep_tables, data_dir=options.data_dir, x64=x64
        ),
        "loop": functools.partial(
            loops.loop_tables, data_dir=options.data_dir, x64=x64
        ),
        "solver": solvers.solver_tables,
        "script": scripts.script_tables,
        "call": functools.partial(
            calls.call_tables,
            commit=options.baseline,
            data_dir=options.data_dir,
            x64=x64,
        ),
    }
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {os.cpu_count()} cores")
    if not peers.device():
        print("No PyTorch peers for this device: pip install '.[peers]' adds them.")
    try:
        for name in options.only or PARTS:
            print(f"\n## {name}", flush=True)
            for text in parts[name](options.rounds):
                print(f"\n{text}", flush=True)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()

"""The entry point of `python -m benchmarks`."""

import argparse
import os
from collections.abc import Callable, Iterator

import jax

from benchmarks import loops, peers, soap, solvers, step
from benchmarks.device import speed

PARTS: dict[str, Callable[[int], Iterator[str]]] = {
    "step": step.step_tables,
    "adaptive": step.adaptive_tables,
    "soap": soap.soap_tables,
    "blocks": lambda rounds: speed.soap(speed.SIZES["gpu"], max(1, rounds // 5)),
    "loop": loops.loop_tables,
    "solver": solvers.solver_tables,
}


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
        help="timing rounds; whole runs get a fifth (default: 15)",
    )
    options = parser.parse_args()
    # Otherwise JAX takes three quarters of a GPU, and leaves PyTorch too little.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if options.rounds < 1:
        parser.error(f"--rounds must be at least 1, got {options.rounds}")

    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {os.cpu_count()} cores")
    if not peers.device():
        print("No PyTorch peers for this device: pip install '.[peers]' adds them.")
    for name in options.only or PARTS:
        print(f"\n## {name}", flush=True)
        for text in PARTS[name](options.rounds):
            print(f"\n{text}", flush=True)


if __name__ == "__main__":
    main()

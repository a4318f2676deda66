"""The entry point of `python -m benchmarks.device`."""

import argparse
import functools
import importlib.metadata
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import jax

import agghb_optax
from benchmarks.device import correctness, speed

# Yields paragraphs and tables of the report. It fails by raising an error.
Part: TypeAlias = Callable[[], Iterator[str]]


def parts(small: bool) -> dict[str, Part]:
    """Returns the parts by their titles. What may be slow to compile comes last."""
    backend = "cpu" if small else jax.default_backend()
    sizes = speed.SIZES.get(backend, speed.SIZES["gpu"])
    return {
        "The optimizers against NumPy": correctness.optimizers,
        "Runs and sweeps against a loop by hand": correctness.trajectories,
        "The speed of a step": functools.partial(speed.steps, sizes),
        "The speed of a sweep": functools.partial(speed.sweep, sizes),
        "The speed of a run": functools.partial(speed.run, sizes),
        "The speed of `aggsoap`": functools.partial(speed.soap, sizes),
    }


def write_report(path: Path, parts: Mapping[str, Part]) -> list[str]:
    """Writes each result as soon as it is known. Returns the parts that failed."""
    failed = []
    with path.open("w", encoding="utf-8") as file:

        def write(text: str) -> None:
            for stream in (file, sys.stdout):
                print(text, end="\n\n", file=stream, flush=True)

        began = time.perf_counter()
        write(f"# Device check\n\n{_machine()}")
        for title, part in parts.items():
            write(f"## {title}")
            try:
                for text in part():
                    write(text)
            except Exception:  # The other parts may still work.
                write(f"**This part failed.**\n\n```text\n{traceback.format_exc()}```")
                failed.append(title)
        verdict = f"Failed: {'; '.join(failed)}" if failed else "All results are right"
        device, duration = jax.local_devices()[0], time.perf_counter() - began
        write(
            f"## Result on {device.device_kind}\n\n{verdict}, after {duration:.0f} s."
        )
    return failed


def _machine() -> str:
    device = jax.local_devices()[0]
    packages = ("jax", "jaxlib", "optax", "numpy")
    versions = ", ".join(f"{x} {importlib.metadata.version(x)}" for x in packages)
    backend = " ".join(device.client.platform_version.split())
    return (
        f"- Device: {device.device_kind}, one of {jax.local_device_count()}\n"
        f"- Backend: {backend}, on {platform.platform()}\n"
        f"- Versions: agghb-optax {agghb_optax.__version__}, {versions}, "
        f"Python {platform.python_version()}"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.device",
        description="Checks the library's results on JAX's default device, and times "
        "it there. Exits with status 1 if a result is wrong or a part fails.",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results/device"),
        metavar="DIR",
        help="where report.md is written (default: results/device)",
    )
    parser.add_argument(
        "--small",
        action="store_true",
        help="take a CPU's sizes, for a device with less than 24 GB of memory",
    )
    options = parser.parse_args(arguments)
    report = options.out / "report.md"
    try:
        report.parent.mkdir(parents=True, exist_ok=True)
        failed = write_report(report, parts(options.small))
    except OSError as error:
        parser.exit(2, f"error: cannot write {report}: {error.strerror}\n")
    print(f"The report: {report}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

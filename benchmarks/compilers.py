"""Compiling for a TPU or a GPU that is not there, and reading the program."""

import functools
import importlib.util
import math
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

TPUS = {"v5e": "v5e:2x2", "v5p": "v5p:2x2x1", "v6e": "v6e:2x2"}
# Those whose compiler is installed.
TARGETS = (*TPUS, "H100") if importlib.util.find_spec("libtpu") else ("H100",)

# The figures of an H100 SXM, for XLA's GpuTargetConfigProto.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
}
_COLLECTIVE = re.compile(
    r" (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)"
    r"(?:-start)?\("
)


@functools.cache
def devices(target: str) -> list[jax.Device]:
    """Devices that can be compiled for, though not run on."""
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # Or libtpu asks a cloud metadata server.
    if target in TPUS:
        os.environ.setdefault("TPU_ACCELERATOR_TYPE", "v5litepod-4")
        os.environ.setdefault("TPU_WORKER_HOSTNAMES", "localhost")
        os.environ.setdefault("TPU_WORKER_ID", "0")
        return topologies.get_topology_desc(TPUS[target], "tpu").devices
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    )
    found = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x4"
    )
    return found.devices


def placed(tree: Any, shardings: Any) -> Any:
    """The tree's shapes, with one sharding or with a tree of them."""

    def place_subtree(sharding: jax.sharding.Sharding, subtree: Any) -> Any:
        def place(x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type
            )

        return jax.tree.map(place, subtree)

    shapes = jax.eval_shape(lambda tree: tree, tree)
    return jax.tree.map(place_subtree, shardings, shapes)


def compile_for(
    target: str, function: Callable[..., Any], *args: Any, **options: Any
) -> Any:
    """Compiles for one device. The options are those of ``jax.jit``."""
    there = jax.NamedSharding(jax.sharding.Mesh(devices(target)[:1], "one"), jax.P())
    return jax.jit(function, **options).lower(*placed(args, there)).compile()


class Cost(NamedTuple):
    """A compiler's account of one program, on one device. None of it is a timing.

    Attributes:
        passes: The kernels that write an array of ``size`` elements or more.
        cycles: The sum of its estimates for the kernels. GPU programs have none.
        held, scratch: The bytes of the arguments, and those needed besides.
    """

    passes: int
    cycles: int
    held: int
    scratch: int
    collectives: int


def cost(compiled: Any, size: int) -> Cost:
    """Reads the costs from a compiled program's text, for leaves of this size."""
    text = compiled.as_text()
    memory = compiled.memory_analysis()
    main_function = text[text.index("\nENTRY") :]
    # A kernel's line is like: %name = (f32[8,4], f32[4]) fusion(...)
    kernel_results = re.findall(r" = (.+?) (?:fusion|copy)\(", main_function)
    cycles = re.findall(r'"estimated_cycles":"(\d+)"', main_function)
    return Cost(
        passes=sum(_largest_size(result) >= size for result in kernel_results),
        cycles=sum(int(count) for count in cycles),
        held=memory.argument_size_in_bytes,
        scratch=memory.temp_size_in_bytes,
        collectives=len(_COLLECTIVE.findall(text)),
    )


def _largest_size(result_type: str) -> int:
    """Returns the number of elements of the largest array among a kernel's results."""
    shapes = re.findall(r"\[[\d,]*\]", result_type)
    return max(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)

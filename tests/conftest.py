"""Tests run on four CPU devices, or where JAX_PLATFORMS says. Promotion is strict."""

import functools
import gc
import importlib
import os

import jax
import optax
import oracle
import pytest

import agghb_optax

PLATFORMS = os.environ.get("JAX_PLATFORMS") or "cpu"

# Tests start processes, which need the accelerator's memory too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tests mostly compile. Splitting a program among threads only adds work, since the
# other tests keep the cores busy.
xla_flags = ["--xla_cpu_parallel_codegen_split_count=1"]
# The CPU's older code generator takes half the time. A later JAX has only the newer
# one, so CI tests both.
if jax.__version_info__ < (0, 11):
    xla_flags.append("--xla_cpu_use_fusion_emitters=false")
# LLVM compiles in a third less time at -O1 than at its default, and the code is about
# as fast. The flag is not the CPU's alone, so an accelerator's tests go without it.
if PLATFORMS == "cpu":
    xla_flags.append("--xla_backend_optimization_level=1")
os.environ.setdefault("XLA_FLAGS", " ".join(xla_flags))
jax.config.update("jax_platforms", PLATFORMS)
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
if PLATFORMS != "cpu":
    jax.config.update("jax_default_matmul_precision", "highest")


def pytest_collection_finish():
    gc.freeze()  # Or each full garbage collection would walk all imported modules.


def pytest_runtest_setup(item):
    backend = jax.default_backend()
    if item.get_closest_marker("cpu") and (backend, jax.device_count()) != ("cpu", 4):
        pytest.skip("needs four CPU devices")
    if backend == "tpu" and "x64" in getattr(item, "fixturenames", ()):
        pytest.skip("a TPU only emulates float64")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def lenient():
    """JAX's default promotion, for other libraries' code that relies on it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(params=[True, False], ids=["stacked", "unstacked"])
def stacked(request):
    return request.param


@pytest.fixture
def agghb(stacked):
    """A test that asks for this, or for the next one, runs in both layouts."""
    return functools.partial(agghb_optax.agghb, stacked=stacked)


@pytest.fixture
def scale_by_agghb(stacked):
    return functools.partial(agghb_optax.scale_by_agghb, stacked=stacked)


@pytest.fixture(
    params=[
        "stacked",
        "unstacked",
        "aggadam",
        "aggmuon",
        pytest.param("aggsoap", marks=pytest.mark.slow),
    ]
)
def kind(request):
    return request.param


@pytest.fixture
def alias(kind):
    """A test that asks for this, or for the next one, runs on all of our optimizers."""
    if kind in ("aggadam", "aggmuon", "aggsoap"):
        return getattr(agghb_optax, kind)
    return functools.partial(agghb_optax.agghb, stacked=kind == "stacked")


@pytest.fixture
def twins(kind, alias):
    """``twins(m)``: ours with m equal betas, and what Optax has that acts the same."""
    if kind in ("stacked", "unstacked"):
        return lambda m: (alias(0.1, (0.9,) * m), optax.sgd(0.1, 0.9))
    if kind == "aggsoap":  # Optax has no SOAP.
        return lambda m: (alias(0.1, (0.9,) * m), oracle.numpy_aggsoap((0.9,) * m))
    peer = oracle.uncorrected(muon=kind == "aggmuon")
    return lambda m: (alias(0.1, (0.9,) * m, power=1), peer)


@pytest.fixture(params=["proximal", "auto"])
def with_prox(request):
    """``with_prox(prox)``: either optimizer, for a loss whose curvature is about 1."""
    if request.param == "auto":
        return agghb_optax.auto_agghb
    return functools.partial(agghb_optax.proximal_agghb, 0.5, betas=(0, 0.5, 0.9))


# The oldest JAX that we support keeps this one under another name.
if not hasattr(jax, "enable_x64"):
    jax.enable_x64 = importlib.import_module("jax.experimental").enable_x64

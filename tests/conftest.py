"""Tests run on four CPU devices, and implicit promotion is an error."""

import functools

import jax
import pytest

import agghb_optax

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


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

"""Programs are reused when they are the same and only then, and hold nothing."""

import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import compilations

from agghb_optax import agghb, run
from agghb_optax._compile import cache

DESCENT = optax.sgd(1.0)


@pytest.mark.parametrize("array", [jnp.asarray, np.asarray], ids=["jax", "numpy"])
def test_a_new_lambda_optimizer_and_data_compile_nothing(array):
    def call(data):
        loss = lambda x: jnp.where(x > 0, jnp.sum(x * data), jnp.nan)
        return run(loss, 1.0, agghb(0.1), 2).loss

    ones, twos = (array(np.full(3, value, "f")) for value in (1, 2))
    assert call(ones)[0] == 3
    with compilations() as seen:
        loss = call(twos)
    assert (loss[0], seen) == (6, [])


def test_which_argument_is_read_counts():
    for i in (0, 1):
        loss = lambda x, *data, i=i: x * data[i]
        assert run(loss, 0.0, DESCENT, 1, args=(2.0, 3.0)).params == -2 - i


def test_an_inner_jit_with_large_data_is_neither_stale_nor_compiled_again():
    for value in (1.0, 2.0):
        data = jnp.full(1000, value)
        loss = jax.jit(lambda x, data=data: jnp.mean(x * data))
        assert run(loss, 1.0, DESCENT, 1).loss[0] == pytest.approx(value)
    with compilations() as seen:
        run(loss, 1.0, DESCENT, 1)
    assert not seen


@pytest.mark.parametrize("offset", [0, 4], ids=["aligned", "unaligned"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["plain", "vmap"])
def test_an_inner_jit_sees_a_numpy_array_that_was_refilled(offset, transform):
    """JAX copies an array that is not aligned to 64 bytes, and shares any other."""
    memory = np.zeros(1024, "f")
    first = -memory.ctypes.data % 64 // 4 + offset
    data = memory[first : first + 512]
    for value in (1.0, 2.0, 1.0):
        data[:] = value
        loss = jax.jit(lambda x: jnp.mean(jnp.sum(x) * data))
        end = lambda x, loss=loss: run(loss, x, DESCENT, 1).params
        assert transform(end)(jnp.zeros(1)) == -value


def test_which_inner_jit_is_read_counts():
    datasets = [jnp.full(1000, value) for value in (1.0, 2.0)]
    means = [jax.jit(lambda x, data=data: jnp.mean(x * data)) for data in datasets]
    for i in (0, 1):
        loss = lambda x, i=i: [mean(x) for mean in means][i]
        assert run(loss, 1.0, DESCENT, 1).loss[0] == pytest.approx(1 + i)


def test_threads_get_their_own_results_and_no_option_of_jax_is_set(monkeypatch):
    def call(size):
        return run(lambda x: x @ x, jnp.ones(size), optax.sgd(0.25), 2).loss[-1]

    changes = []
    monkeypatch.setattr(jax.config, "update", lambda *change: changes.append(change))
    sizes = [1, 2, 3, 4] * 2
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, sizes)) == [size / 16 for size in sizes]
    assert changes == []


def test_records_get_their_own_names():
    for names in (["train", "val"], ["test", "train"]):
        record = lambda x, _, names=names: dict(zip(names, (x, 10 * x), strict=True))
        records = run(jnp.square, 1.0, DESCENT, 1, record=record).records
        assert [records[name][0] for name in names] == [1, 10]


@pytest.mark.cpu
def test_a_program_runs_where_its_data_is():
    for device in jax.devices()[:2]:
        placed = run(jnp.square, jax.device_put(1.0, device), DESCENT, 1)
        with jax.default_device(device):
            by_default = run(jnp.square, 1.0, DESCENT, 1)
        assert placed.params.devices() == by_default.params.devices() == {device}


def rows_on(devices):
    return jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "x"), jax.P("x"))


NAMING_DEVICES = {
    "constraint": jax.lax.with_sharding_constraint,
    "device_put": jax.device_put,
    "inner jit": lambda x, rows: jax.jit(jnp.copy, out_shardings=rows)(x),
    "shard_map": lambda x, rows: jax.shard_map(
        jnp.copy, mesh=rows.mesh, in_specs=rows.spec, out_specs=rows.spec
    )(x),
}


@pytest.mark.parametrize("place", NAMING_DEVICES.values(), ids=NAMING_DEVICES)
@pytest.mark.cpu
@pytest.mark.every_jax
def test_a_function_that_names_its_devices_gets_its_own_program(place):
    def call(devices):
        rows = rows_on(devices)
        loss = lambda x: jnp.sum(place(x, rows) ** 2)
        result = run(loss, jnp.ones(4), optax.sgd(0.25), 2)
        np.testing.assert_array_equal(result.loss, [4, 1, 0.25])
        # Whatever jit itself makes of those devices is right.
        assert result.loss.devices() == jax.jit(loss)(jnp.ones(4)).devices()

    call(jax.devices()[:2])
    call(jax.devices()[2:])
    with compilations() as seen:
        rows = rows_on(jax.devices()[:2])
        run(lambda x: jnp.sum(place(x, rows) ** 2), jnp.ones(4), optax.sgd(0.25), 2)
    assert not seen


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="a later feature")
def test_each_call_writes_to_its_own_ref():
    for _ in range(2):
        counter = jax.new_ref(jnp.int32(0))

        def record(x, state, counter=counter):
            counter[...] += 1

        run(jnp.square, 1.0, DESCENT, 3, record=record)
        assert counter[...] == 4


def test_neither_a_function_nor_its_data_is_held():
    def trial(steps):
        data = jnp.arange(3.0)
        loss = jax.custom_vjp(lambda x: jnp.sum((x - data) ** 2) / 2)
        loss.defvjp(lambda x: (loss(x), x), lambda x, g: (g * (x - data),))
        record = lambda x, _: x * data
        run(loss, jnp.ones(3), DESCENT, steps, record=record)
        return weakref.ref(data), weakref.ref(record)

    held = [*trial(1), *trial(2)]
    gc.collect(), gc.collect()
    assert [ref() for ref in held] == [None] * 4


def compiles(rate=1.0):
    with compilations() as seen:
        run(jnp.square, 1.0, optax.sgd(rate), 1)
    return bool(seen)


def test_the_cache_is_bounded_and_jax_can_clear_it():
    compiles()
    assert not compiles()
    for i in range(64):
        cache._put(i, None)
    assert compiles()
    jax.clear_caches()
    assert len(cache._programs()) == 0


@pytest.mark.parametrize(("share", "is_kept"), [(0.3, True), (0.6, False)])
def test_no_program_is_kept_once_memory_mappings_run_out(monkeypatch, share, is_kept):
    monkeypatch.setattr(cache, "_used_share_of_mappings", lambda: share)
    jax.clear_caches()
    assert compiles()
    assert compiles() != is_kept


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has them")
@pytest.mark.cpu
@pytest.mark.every_jax
def test_a_forgotten_program_gives_its_memory_mappings_back(monkeypatch):
    def call(rate):
        end = lambda x: run(
            lambda tree: sum(jnp.sum(jnp.tanh(leaf)) for leaf in tree),
            [x * np.ones(size, "f") for size in range(2, 12)],
            optax.sgd(rate),
            2,
        ).loss[-1]
        jax.block_until_ready(end(1.0))
        gc.collect()
        return cache._used_share_of_mappings()

    jax.clear_caches()
    first, second, third = call(0.1), call(0.2), call(0.3)
    assert first < second < third
    monkeypatch.setattr(cache, "_capacity", lambda: 0)
    assert call(0.4) < second


def test_a_run_in_a_thread_that_outlives_the_script():
    code = """if True:
        import threading, optax
        from agghb_optax import run
        def train():
            threading.main_thread().join()
            print(run(lambda x: x**2, 1.0, optax.sgd(0.25), 2).params)
        threading.Thread(target=train).start()
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "0.25\n"

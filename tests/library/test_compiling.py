"""How often a call traces the user's functions, and compiles the update."""

import collections
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import aggadam, aggsoap, run, sweep
from agghb_optax._trajectory import driver

MARKED = optax.stateless(lambda grad, params: -0.01 * jax.lax.cbrt(grad))


@pytest.fixture
def updates_compiled(tmp_path):
    """Returns a function that counts the copies of `MARKED` that JAX compiled since."""

    def count():
        texts = [path.read_text() for path in tmp_path.iterdir()]
        for path in tmp_path.iterdir():
            path.unlink()
        return sum(text.count("stablehlo.cbrt") for text in texts)

    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield count
    jax.config.update("jax_dump_ir_to", "")


@pytest.mark.parametrize(
    "callback", [None, lambda snapshot: None], ids=["", "callback"]
)
def test_each_function_is_traced_once(callback):
    calls = collections.Counter()

    def counted(name, function):
        return lambda *args: calls.update([name]) or function(*args)

    sgd = optax.sgd(0.1, momentum=0.9)
    optimizer = optax.GradientTransformation(
        counted("init", sgd.init), counted("update", sgd.update)
    )
    given = {"record": counted("record", lambda x, _: x), "callback": callback}
    for _ in range(2):
        calls.clear()
        run(counted("loss", jnp.square), 1.0, optimizer, 213, record_every=10, **given)
        assert calls == {"init": 1, "loss": 1, "update": 1, "record": 1}


def test_what_a_callback_changes_has_no_effect_on_the_run():
    settings = {"number": 0.0, "array": np.zeros(4096, "f")}
    first = -settings["array"].ctypes.data % 64 // 4
    view = settings["array"][first:]  # Aligned, so that JAX makes no copy by itself.
    view.flags.writeable = False
    loss = lambda x: (x - settings["number"] - jnp.mean(view)) ** 2

    def callback(snapshot):
        settings["number"] += 1
        settings["array"] += 1

    result = run(loss, 0.0, optax.sgd(0.1), 45, record_every=10, callback=callback)
    assert (result.params, settings["number"]) == (0, 6)


@pytest.mark.parametrize("every", [1, 100, 1000])
def test_a_usual_call_compiles_the_update_once(updates_compiled, every):
    run(jnp.square, 1.0, MARKED, 10_000, record_every=every)
    assert updates_compiled() == 1
    run(jnp.square, 1.0, MARKED, 30_000, record_every=every, start_step=10_000)
    assert updates_compiled() == 0
    run(jnp.square, 1.0, MARKED, 2000, record_every=every, callback=lambda _: None)
    assert updates_compiled() == (every == 1)


@pytest.mark.parametrize("every", [1, 7, 101])
@pytest.mark.slow
def test_no_calls_compile_the_update_more_than_twice(updates_compiled, every):
    loss = lambda x, batch: batch * x**2
    for callback in (None, lambda snapshot: None):
        jax.clear_caches()
        for steps in (1013, 3, 250):
            given = {"record_every": every, "callback": callback, "start_step": steps}
            run(loss, 1.0, MARKED, steps, batches=np.ones(steps, "f"), **given)
            run(loss, 1.0, MARKED, steps, batches=iter(np.ones(steps, "f")), **given)
        assert 1 <= updates_compiled() <= 2


@pytest.mark.parametrize(("steps", "every"), [(100, 1), (100, 5), (103, 5), (103, 50)])
@pytest.mark.every_jax
def test_nor_does_a_call_under_jit(updates_compiled, steps, every):
    jax.jit(lambda x: run(jnp.square, x, MARKED, steps, record_every=every))(1.0)
    assert 1 <= updates_compiled() <= 2


@pytest.mark.cpu
def test_a_sweep_in_groups_on_several_devices_compiles_it_once(updates_compiled):
    given = {"devices": jax.devices(), "batch_size": 1}
    sweep(jnp.square, 1.0, lambda _: MARKED, np.ones(7), 200, **given)
    assert updates_compiled() == 1


@pytest.mark.cpu
@pytest.mark.every_jax
def test_a_resumed_run_in_a_new_process_finds_the_loop_in_jaxs_cache(tmp_path):
    code = """if True:
        import sys, jax, jax.numpy as jnp
        from agghb_optax import agghb, run
        steps, start_step = map(int, sys.argv[1:])
        optimizer, x = agghb(0.01), jnp.ones(3)
        run(lambda x, key: x @ jax.random.normal(key, (3,)), x, optimizer, steps,
            key=jax.random.key(0), record_every=500, start_step=start_step,
            state=optimizer.init(x) if start_step else None)
    """
    env = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def loops_stored(*args):
        subprocess.run([sys.executable, "-c", code, *args], env=env, check=True)
        return set(tmp_path.glob("*agghb_loop*"))

    first = loops_stored("1000", "0")
    assert first
    assert loops_stored("2500", "1000") == first


@pytest.mark.parametrize(("every", "stop"), [(1, 137), (7, 21), (50, 150)])
@pytest.mark.parametrize("make_optimizer", [aggadam, aggsoap])
@pytest.mark.slow
@pytest.mark.bitwise
def test_a_resumed_run_ends_on_the_same_bits(make_optimizer, every, stop):
    """The two parts are cut otherwise than the whole, so other programs take a step."""

    def loss(layers, key):
        points = jax.random.normal(key, (16, 3))
        return jnp.mean((jnp.tanh(points @ layers[0]) @ layers[1] - points**2) ** 2)

    def train(start, steps, **given):
        given |= {"key": jax.random.key(0), "record_every": every}
        return run(loss, start, make_optimizer(0.01), steps, **given)

    start = [jnp.sin(jnp.arange(24.0)).reshape(3, 8), jnp.full((8, 3), 0.1)]
    first = train(start, stop)
    rest = train(first.params, 310 - stop, state=first.state, start_step=stop)
    chex.assert_trees_all_equal(rest[:2], train(start, 310)[:2])


def test_costly_steps_come_in_short_pieces(monkeypatch):
    monkeypatch.setattr(driver, "_MAX_NUMBERS", 10**5)
    for size, reports in ((1, 1), (10**5, 100)):
        seen = []
        report = lambda *counts, seen=seen: seen.append(counts)
        run(jnp.sum, jnp.ones(size), MARKED, 100, progress=report)
        assert len(seen) == reports

"""Each recipe for a research script gives what a loop by hand gives."""

import itertools
import os
import signal
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from manual import ROOT, recipe, recipe_code
from optional_nnx import nnx
from oracle import descend, make_step, numpy_iterates

from agghb_optax import aggadam
from benchmarks.reference import NumpyAggAdam

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.every_jax]


def test_rates_and_seeds():
    names = recipe("def start_and_key")
    for i, (rate, seed) in enumerate(itertools.product([0.001, 0.03, 1.0], range(5))):
        x, key = names["start_and_key"](seed)
        draw = lambda k, key=key: jax.random.normal(jax.random.fold_in(key, k), (4,))
        x, loop = np.array(x, float), NumpyAggAdam()
        for noise in np.array(jax.vmap(draw)(jnp.arange(200))):
            x -= rate * loop.direction(2 * (x - 3 - noise))
        np.testing.assert_allclose(names["runs"].params[i], x, atol=1e-3)


def test_batch_norm_on_streamed_batches():
    names = recipe("def stream_batches")
    rngs = nnx.Rngs(0)
    network = nnx.Sequential(
        nnx.Linear(8, 16, use_bias=False, rngs=rngs),
        nnx.BatchNorm(16, rngs=rngs),
        nnx.relu,
        nnx.Linear(16, 1, rngs=rngs),
    )
    trainer = nnx.Optimizer(network, aggadam(0.01), wrt=nnx.Param)

    @nnx.jit
    def step(network, trainer, x, y):
        loss = lambda network: jnp.mean((network(x) - y) ** 2)
        trainer.update(network, nnx.grad(loss)(network))

    for x, y in itertools.islice(names["stream_batches"](), 50):
        step(network, trainer, x, y)
    found, expected = (
        jax.tree.leaves(nnx.state(n)) for n in (names["network"], network)
    )
    chex.assert_trees_all_close(found, expected, atol=1e-4)
    assert abs(network.layers[1].mean[...]).max() > 1


def test_a_pinn_with_adaptive_weights(x64):
    names = recipe("def pinn_loss")
    optimizer, layers, weights = aggadam(0.01), names["layers"], jnp.array([0.5, 0.5])
    state, terms = optimizer.init(layers), []

    @jax.jit
    def step(layers, state, weights, k):
        def loss(layers):
            key = jax.random.fold_in(jax.random.key(1), k)
            value, *rest = names["pinn_loss"](layers, key=key, model_state=weights)
            return value, rest

        grads, (weights, aux) = jax.grad(loss, has_aux=True)(layers)
        return *make_step(optimizer)(layers, state, grads), weights, aux

    for k in range(500):
        layers, state, weights, aux = step(layers, state, weights, k)
        terms.append(aux["boundary"])
    pinn = names["pinn"]
    chex.assert_trees_all_close(
        (pinn.params, pinn.state.model), (layers, weights), atol=1e-7
    )
    np.testing.assert_allclose(pinn.records["boundary"][:-1], terms[::100], atol=1e-7)
    assert abs(weights[0] - 0.5) > 0.05
    assert names["u"](pinn.params, 0.5) == pytest.approx(1, abs=0.05)


def test_early_stopping():
    names = recipe("class KeepBest")
    x, y = np.array(names["x"], float), np.array(names["y"], float)
    grad = lambda w: x[:40].T @ (x[:40] @ w - y[:40]) / 20
    iterates = numpy_iterates(grad, np.zeros(30), 5000, 0.001, (0, 0.9, 0.99))[::10]
    errors = np.mean((iterates @ x[40:].T - y[40:]) ** 2, axis=1)
    stop = next(i for i in range(500) if i - errors[: i + 1].argmin() >= 3)
    assert 3 < stop == names["stopped"].steps[-1] / 10
    np.testing.assert_allclose(names["best_params"], iterates[stop - 3], atol=1e-5)
    np.testing.assert_allclose(names["stopped"].params, iterates[stop], atol=1e-5)


@pytest.mark.bitwise
def test_a_killed_run_resumes_exactly(tmp_path, monkeypatch):
    kill = """
def batch_at(step, usual=batch_at):
    while step == 250 and not Path("checkpoints/200").exists():
        time.sleep(0.1)  # Orbax saves in the background.
    return os.kill(os.getpid(), signal.SIGKILL) if step == 250 else usual(step)
"""
    code = "import os, signal, time\n" + recipe_code("def batch_at")
    code = code.replace("\ntrained = ", f"{kill}\ntrained = ")
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    child = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, timeout=120
    )
    assert child.returncode == -signal.SIGKILL
    assert {x.name for x in tmp_path.glob("checkpoints/*")} == {"0", "100", "200"}

    monkeypatch.chdir(tmp_path)
    names = recipe("def batch_at")
    for folder in ("unbroken", "checkpoints"):  # The second one is finished by now.
        again = names["train"](tmp_path / folder, 300)
        chex.assert_trees_all_equal(again, names["trained"])

    b, loop = np.zeros(4), NumpyAggAdam()
    for k in range(300):
        rate = 0.05 * (1 + np.cos(np.pi * k / 300))
        b -= rate * loop.direction((b - names["batch_at"](k).mean(axis=0)) / 2)
    np.testing.assert_allclose(names["trained"]["b"], b, atol=1e-4)


def test_a_run_that_has_gone_nan_is_not_saved(tmp_path, monkeypatch):
    poison = """
def batch_at(step, usual=batch_at):
    return usual(step) * (np.nan if step == 150 else 1)
"""
    code = recipe_code("def batch_at").replace("\ntrained = ", f"{poison}\ntrained = ")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FloatingPointError, match="by step 200"):
        exec(code, {})
    assert {x.name for x in tmp_path.glob("checkpoints/*")} == {"0", "100"}


def test_the_peak_of_a_schedule():
    names = recipe("def with_peak")
    for i, peak in enumerate([0.01, 0.1]):
        optimizer = aggadam(optax.warmup_cosine_decay_schedule(0.0, peak, 10, 100))
        expected, _ = descend(optimizer, names["params"], 100, jax.grad(names["loss"]))
        chex.assert_trees_all_close(names["runs"].select(i).params, expected, atol=1e-4)

"""Resuming is bit-exact, and stored checkpoints open in every later release."""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from jax import P
from manual import ROOT, examples
from optional_nnx import nnx
from oracle import descend, make_step

from agghb_optax import (
    aggadam,
    agghb,
    aggmuon,
    aggsoap,
    auto_agghb,
    prox,
    proximal_agghb,
    scale_by_aggadam,
    state_shardings,
    theory,
)
from benchmarks.reference import NumpyAggAdam, NumpyAggSoap

STORED = Path(__file__).with_name("checkpoints")


def through_orbax(tree, target, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", target)


def through_flax(tree, target, folder):
    restored = serialization.from_bytes(target, serialization.to_bytes(tree))
    return jax.device_put(restored, jax.tree.map(lambda x: x.sharding, target))


@pytest.mark.parametrize("through", [through_orbax, through_flax])
@pytest.mark.parametrize(
    ("devices", "spec"),
    [(4, P("x")), (2, P(None, "x"))],
    ids=["same mesh", "other mesh"],
)
@pytest.mark.cpu
@pytest.mark.bitwise
def test_resuming_is_bit_exact(alias, kind, tmp_path, through, devices, spec):
    optimizer = alias(optax.linear_schedule(0.1, 0.01, 8))
    values = np.random.default_rng(0).normal(size=(8, 4))
    params = {"full": jnp.asarray(values), "half": jnp.asarray(values, "bfloat16")}

    def fresh(count, spec):
        sharding = jax.NamedSharding(
            jax.sharding.Mesh(jax.devices()[:count], "x"), spec
        )
        shardings = sharding, state_shardings(optimizer, params, sharding)
        return jax.device_put((params, optimizer.init(params)), shardings)

    def train(carry):
        shardings = jax.tree.map(lambda x: x.sharding, carry)
        step = jax.jit(make_step(optimizer), out_shardings=shardings)
        for _ in range(4):
            carry = step(*carry, carry[0])
        return carry

    halfway, target = train(fresh(4, P("x"))), fresh(devices, spec)
    resumed = through(halfway, target, tmp_path)
    full = next(leaf for leaf in jax.tree.leaves(resumed[1]) if leaf.ndim)
    assert full.sharding.spec == P(*(None,) * (kind == "stacked"), *spec)
    found, expected = jax.device_get((train(resumed), train(halfway)))
    if kind in ("aggmuon", "aggsoap") and devices != 4:  # The products round anew.
        chex.assert_trees_all_close(found, expected, atol=1e-5)
    else:
        chex.assert_trees_all_equal(found, expected, strict=True)


def test_an_nnx_optimizer_resumes(alias, lenient, tmp_path):
    def train(model, optimizer):
        optimizer.update(model, nnx.state(model))
        return nnx.state((model, optimizer))

    models = [nnx.Linear(4, 4, rngs=nnx.Rngs(seed)) for seed in (0, 1)]
    first, second = ((m, nnx.Optimizer(m, alias(0.1), wrt=nnx.Param)) for m in models)
    nnx.update(second, through_orbax(train(*first), nnx.state(second), tmp_path))
    chex.assert_trees_all_equal(train(*first), train(*second))


def restore(tool, stored, target):
    if tool == "flax":
        content = stored.with_suffix(".msgpack").read_bytes()
        return serialization.from_bytes(target, content)
    if tool == "pickle":
        return pickle.loads(stored.with_suffix(".pickle").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(stored.with_suffix(".orbax"), target)


def format_1(stacked):
    """The optimizers and parameters of the stored states. Never change these."""
    params = {"w": jnp.zeros(2), "h": jnp.zeros((), "bfloat16")}
    optimizers = {
        "constant": agghb(0.5, (0.0, 0.5), stacked=stacked),
        "scheduled": optax.chain(
            agghb(optax.constant_schedule(0.5), (0.0, 0.5), stacked=stacked),
            theory.average_iterates(),
        ),
    }
    return params, optimizers


@pytest.mark.parametrize("tool", ["flax", "orbax"])
def test_format_1_opens(stacked, tool):
    """The files hold the states after two steps with gradients w = (1, 2), h = 4."""
    params, optimizers = format_1(stacked)
    stored = STORED / ("v1" if stacked else "unstacked-v1")
    target = {name: optimizer.init(params) for name, optimizer in optimizers.items()}
    states = restore(tool, stored, target)
    chex.assert_trees_all_equal_shapes_and_dtypes(states, target)
    (_, schedule), mean = states["scheduled"]
    assert (schedule.count, mean.count) == (2, 2)
    np.testing.assert_allclose(mean.average["w"], [-1.625 / 3, -3.25 / 3], rtol=1e-6)
    zero = jax.tree.map(jnp.zeros_like, params)
    for name, optimizer in optimizers.items():
        momentum = optax.tree.get(states[name], "momentum")
        expected = {"w": [[1, 2], [1.5, 3]], "h": [4, 6]}
        if not stacked:
            expected = None, {"w": [1.5, 3], "h": 6}
        assert jax.tree.map(lambda x: x.tolist(), momentum) == expected
        updates, _ = optimizer.update(zero, states[name], params)
        np.testing.assert_array_equal(updates["w"], [-0.1875, -0.375])


@pytest.mark.parametrize("tool", ["flax", "orbax", "pickle"])
@pytest.mark.parametrize("alias", [aggadam, aggmuon])
def test_adaptive_format_1_opens(alias, tool):
    """The files hold the state after two steps of this optimizer on these gradients."""
    optimizer = alias(0.5, (0.0, 0.5), b2=0.5)
    grads = {"w": jnp.diag(jnp.arange(1.0, 5)), "h": jnp.bfloat16(4)}
    target = optimizer.init(grads)
    state = restore(tool, STORED / f"{alias.__name__}-v1", target)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, target)
    assert (type(state), state.count, state.nu["h"]) == (type(target), 2, 12)
    np.testing.assert_array_equal(state.momentum[1]["w"], 1.5 * grads["w"])
    loop = NumpyAggAdam((0, 0.5), b2=0.5, matrix=alias is aggmuon)
    third = [loop.direction(np.array(grads["w"], float)) for _ in range(3)][-1]
    updates, _ = optimizer.update(grads, state)
    np.testing.assert_allclose(updates["w"], -0.5 * third, atol=1e-5)


@pytest.mark.parametrize("tool", ["flax", "orbax"])
def test_injected_format_1_opens(tool, lenient):
    """Commit d97867e wrote these after two steps, under ``inject_hyperparams``.

    That stores each argument whose default is a number, so no such one may be added.
    """
    inject = optax.inject_hyperparams
    optimizers = {
        "aggadam": inject(aggadam)(0.5, (0.0, 0.5), b2=0.5),
        "aggmuon": inject(aggmuon)(0.5, (0.0, 0.5), b2=0.5),
        "scale_by_aggadam": inject(scale_by_aggadam)((0.0, 0.5), b2=0.5),
    }
    grads = {"w": jnp.diag(jnp.arange(1.0, 5)), "h": jnp.float32(4)}
    target = {name: optimizer.init(grads) for name, optimizer in optimizers.items()}
    states = restore(tool, STORED / "injected-v1", target)
    chex.assert_trees_all_equal_shapes_and_dtypes(states, target)
    for name, optimizer in optimizers.items():
        loop = NumpyAggAdam((0, 0.5), b2=0.5, matrix=name == "aggmuon")
        third = [loop.direction(np.array(grads["w"], float)) for _ in range(3)][-1]
        updates, _ = optimizer.update(grads, states[name], grads)
        factor = 1 if name == "scale_by_aggadam" else -0.5
        np.testing.assert_allclose(updates["w"], factor * third, atol=1e-5)


def soap_format_1():
    """The optimizers of the stored states, and 14 gradients. Never change these."""
    optimizers = {
        "plain": aggsoap(0.5, max_side=4),
        "injected": optax.inject_hyperparams(aggsoap)(0.5, max_side=4),
    }
    shapes = {"matrix": (3, 4), "tall": (5, 2), "vector": (2,)}
    waves = np.sin(np.arange(14 * 12) ** 2).reshape(14, 12).astype("f")
    return optimizers, [
        {name: np.resize(wave, shape) for name, shape in shapes.items()}
        for wave in waves
    ]


@pytest.mark.parametrize("tool", ["flax", "orbax", "pickle"])
def test_aggsoap_format_1_opens(tool, lenient):
    """The files hold the states after 11 gradients. The next step refreshes."""
    optimizers, all_grads = soap_format_1()
    target = {name: tx.init(all_grads[0]) for name, tx in optimizers.items()}
    states = restore(tool, STORED / "aggsoap-v1", target)
    chex.assert_trees_all_equal_shapes_and_dtypes(states, target)
    loops = {name: NumpyAggSoap(max_side=4) for name in all_grads[0]}
    for count, grads in enumerate(all_grads):
        expected = {k: -0.5 * loop.direction(grads[k]) for k, loop in loops.items()}
        for name, optimizer in optimizers.items() if count >= 11 else ():
            updates, states[name] = optimizer.update(grads, states[name], grads)
            chex.assert_trees_all_close(updates, expected, atol=1e-3)


def blocks_format_1():
    """The stored state's optimizer, and its gradients. Never change these."""
    grads = np.sin(np.arange(14 * 7 * 6, dtype="f") ** 2).reshape(14, 7, 6)
    return aggsoap(1.0, block_size=3), grads


@pytest.mark.parametrize("tool", ["flax", "orbax", "pickle"])
@pytest.mark.every_jax
def test_aggsoap_in_blocks_format_1_opens(tool):
    """The files hold the state after 11 steps, so the next one has a refresh."""
    optimizer, all_grads = blocks_format_1()
    target = optimizer.init(all_grads[0])
    state = restore(tool, STORED / "aggsoap-blocks-v1", target)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, target)
    loop = NumpyAggSoap(block_size=3)
    expected = [-loop.direction(grad) for grad in all_grads]
    for count in range(11, 14):
        updates, state = optimizer.update(all_grads[count], state)
        np.testing.assert_allclose(updates, expected[count], atol=1e-3)


def prox_format_1():
    """The stored states' optimizers, a start and a gradient. Never change these."""
    optimizers = {
        "proximal": proximal_agghb(0.1, prox.l1(0.5)),
        "auto": auto_agghb(prox.l1(0.5)),
        "smooth": auto_agghb(),
    }
    grad = lambda params: {"w": np.array([1, 4, 9], "f") * (params["w"] - 2)}
    return optimizers, {"w": np.array([5, -1, 0], "f")}, grad


@pytest.mark.parametrize("tool", ["flax", "orbax", "pickle"])
def test_prox_format_1_opens(tool):
    """The files hold the parameters and the states after 12 steps."""
    optimizers, start, grad = prox_format_1()
    target = {name: (start, tx.init(start)) for name, tx in optimizers.items()}
    stored = restore(tool, STORED / "prox-v1", target)
    chex.assert_trees_all_equal_shapes_and_dtypes(stored, target)
    for name, optimizer in optimizers.items():
        params, state = stored[name]
        found, _ = make_step(optimizer)(params, state, grad(params))
        expected, _ = descend(optimizer, start, 13, grad)
        chex.assert_trees_all_close(found, expected, atol=1e-2)


def test_an_attention_layer_stored_under_the_first_default_of_aggmuon_opens():
    """The file holds the state after 3 steps, and the updates of the fourth."""
    rng = np.random.default_rng(0)
    shapes = {"kernel": (8, 4, 5), "bias": (4, 5)}
    grads = {"query": {k: rng.normal(size=x).astype("f") for k, x in shapes.items()}}
    names = {}
    exec(examples(ROOT / "CHANGELOG.md")[0], names)
    optimizer = aggmuon(0.1, muon_weight_dimension_numbers=names["two_axes"])
    target = optimizer.init(grads), grads
    state, updates = restore("flax", STORED / "aggmuon-attention-v1", target)
    chex.assert_trees_all_close(optimizer.update(grads, state)[0], updates, atol=1e-5)
    with pytest.raises(ValueError, match="CHANGELOG"):
        aggmuon(0.1).update(grads, state)

"""Flax and Equinox models, with no step that optax.sgd does not need."""

import subprocess
import sys

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from jax import P
from jax.sharding import AxisType
from optional_nnx import SHARDS_EAGERLY, nnx
from oracle import buffer_counts, descend

from agghb_optax import prox, run, state_shardings

pytestmark = pytest.mark.usefixtures("lenient")

X = np.random.default_rng(0).normal(size=(16, 8)).astype("f")


@pytest.fixture
def axis(kind):
    """What the layout puts before a parameter's partition names."""
    return (None,) * (kind == "stacked")


def last(state):
    """The tree of stacks, or the last of the separate trees."""
    momentum = getattr(state, "momentum", None) or state[0].momentum
    return momentum[-1] if isinstance(momentum, tuple) else momentum


def names_of(variable):
    return tuple(jax.tree.leaves(nnx.get_partition_spec(variable))[0])


def make_mesh(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("model",), axis_types=(kind,))


def train_nnx(tx, names, **metadata):
    init = nnx.with_partitioning(nnx.initializers.ones_init(), names, **metadata)
    model = nnx.Linear(8, 8, kernel_init=init, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    for part in () if SHARDS_EAGERLY else (model, optimizer):
        state = nnx.state(part)
        specs = jax.tree.leaves(nnx.get_partition_spec(state))
        arrays, structure = jax.tree.flatten(state)
        nnx.update(part, structure.unflatten(jax.device_put(arrays, specs)))

    @nnx.jit
    def step(model, optimizer):
        loss = lambda model: jnp.mean(
            (model.kernel[...] - X[:8] + model.bias[...]) ** 2
        )
        optimizer.update(model, nnx.grad(loss)(model))

    for _ in range(3):
        step(model, optimizer)
    return model, optimizer


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize(("kind", "m"), buffer_counts(3, 4))
@pytest.mark.parametrize("names", [("model", None), (None, "model")], ids=str)
@pytest.mark.cpu
def test_nnx_optimizer(twins, axis, axis_type, m, names):
    ours, peer = twins(m)
    with jax.set_mesh(make_mesh()):  # Optax's Muon needs this kind.
        expected = np.array(train_nnx(peer, names)[0].kernel[...])
    with jax.set_mesh(mesh := make_mesh(axis_type)):
        model, optimizer = train_nnx(ours, names)
        np.testing.assert_allclose(model.kernel[...], expected, rtol=1e-5)
    buffers = jax.tree.leaves(last(optimizer.opt_state)["kernel"])[0]
    assert buffers.sharding.is_equivalent_to(
        jax.NamedSharding(mesh, P(*axis, *names)), buffers.ndim
    )
    assert names_of(model.kernel) == names


@pytest.mark.skipif(not SHARDS_EAGERLY, reason="a later feature")
@pytest.mark.cpu
def test_nnx_optimizer_sharding_metadata(alias, axis):
    with jax.set_mesh(make_mesh()):
        param = nnx.Param(jnp.ones((8, 8)), optimizer_sharding=("model", None))
        optimizer = nnx.Optimizer(nnx.Dict(w=param), alias(0.1), wrt=nnx.Param)
    buffers = jax.tree.leaves(last(optimizer.opt_state)["w"])[0]
    assert buffers.addressable_shards[0].data.shape == (3,) * len(axis) + (2, 8)


@pytest.mark.cpu
@pytest.mark.every_jax
def test_nnx_state_with_plain_optax_calls(twins, axis):
    with jax.set_mesh(make_mesh()):
        params = nnx.state(
            train_nnx(optax.sgd(0.1, 0.9), ("model", None))[0], nnx.Param
        )
        loss = lambda p: optax.tree.norm(p, squared=True)
        found, expected = (run(loss, params, tx, 3) for tx in twins(3))
    chex.assert_trees_all_close(found.params, expected.params, atol=1e-4)
    assert names_of(last(found.state)["kernel"]) == (*axis, "model", None)


@pytest.mark.parametrize(("kind", "m"), buffer_counts(3, 4))
@pytest.mark.parametrize("box", [nn.with_partitioning, nn.with_logical_partitioning])
@pytest.mark.cpu
@pytest.mark.every_jax
def test_linen_train_state(twins, axis, m, box):
    mesh = make_mesh()
    model = nn.Dense(
        8, kernel_init=box(nn.initializers.lecun_normal(), ("model", None))
    )

    @jax.jit
    def step(state):
        loss = lambda params: jnp.mean(model.apply(params, X) ** 2)
        return state.apply_gradients(grads=jax.grad(loss)(state.params))

    def train(tx):
        def create():
            params = model.init(jax.random.key(0), X)
            return TrainState.create(apply_fn=None, params=params, tx=tx)

        shardings = nn.get_sharding(jax.eval_shape(create), mesh)
        return step(step(step(jax.jit(create, out_shardings=shardings)())))

    state, expected = map(train, twins(m))
    chex.assert_trees_all_close(state.params, expected.params, rtol=1e-5, atol=1e-5)
    specs = nn.get_partition_spec(state)
    assert last(specs.opt_state)["params"]["kernel"] == P(*axis, "model", None)
    buffers = last(state.opt_state)["params"]["kernel"].value
    assert buffers.addressable_shards[0].data.shape == (m,) * len(axis) + (2, 8)
    derived = state_shardings(state.tx, state.params, specs.params)
    assert last(derived)["params"]["kernel"].value == P(*axis, "model", None)


def test_equinox(twins):
    def train(tx):
        model = eqx.nn.MLP(8, 1, 8, 1, key=jax.random.key(0))
        state = tx.init(eqx.filter(model, eqx.is_array))

        @eqx.filter_jit
        def step(model, state):
            grads = eqx.filter_grad(lambda f: jnp.mean(jax.vmap(f)(X) ** 2))(model)
            updates, state = tx.update(grads, state, model)
            return eqx.apply_updates(model, updates), state

        for _ in range(3):
            model, state = step(model, state)
        return eqx.filter(model, eqx.is_array)

    chex.assert_trees_all_close(*map(train, twins(3)), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.cpu
@pytest.mark.every_jax
def test_nnx_with_a_prox(with_prox, axis_type):
    optimizer = with_prox(prox.l1({"kernel": 0.01, "bias": None}))
    plain = {"kernel": jnp.ones((8, 8)), "bias": jnp.zeros(8)}
    loss = lambda p: jnp.mean((p["kernel"] - X[:8] + p["bias"]) ** 2)
    expected, _ = descend(optimizer, plain, 3, jax.grad(loss))
    with jax.set_mesh(make_mesh(axis_type)):
        model, trainer = train_nnx(optimizer, ("model", None))
        np.testing.assert_allclose(model.kernel[...], expected["kernel"], rtol=1e-5)
    stack = jax.tree.leaves(trainer.opt_state.momentum["kernel"])[0]
    assert stack.addressable_shards[0].data.shape[1:] == (2, 8)


def test_a_whole_equinox_model_with_a_prox(with_prox):
    model = eqx.nn.MLP(8, 1, 8, 1, key=jax.random.key(0))
    optimizer = with_prox(prox.box(-0.1, 0.1))
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    grads = eqx.filter_grad(lambda f: jnp.mean(jax.vmap(f)(X) ** 2))(model)
    updates, _ = eqx.filter_jit(optimizer.update)(grads, state, model)
    weights = eqx.apply_updates(model, updates).layers[0].weight
    assert abs(weights).max() == pytest.approx(0.1)


@pytest.mark.cpu
def test_flax_is_not_imported():
    code = "import sys, agghb_optax; agghb_optax.agghb(1).init(1.0)\n"
    code += "print('flax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"

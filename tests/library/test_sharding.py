"""Several devices, and several processes."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding
from oracle import COLLECTIVE, descend, make_step, numpy_iterates

from agghb_optax import agghb, run, state_shardings

pytestmark = pytest.mark.cpu
PARAMS = {"w": np.arange(32, dtype="f").reshape(8, 4), "b": np.ones(4, "f")}
SPECS = {"w": P("x", "y"), "b": P()}


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=str)
def mesh(request):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(request.param,) * 2)


def on(mesh, specs):
    return jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)


def assert_buffers_follow(state, mesh):
    momentum = state[0].momentum
    axis, trees = (
        ((None,), [momentum]) if isinstance(momentum, dict) else ((), momentum)
    )
    for tree in filter(None, trees):
        for name, leaf in tree.items():
            expected = on(mesh, P(*axis, *SPECS[name]))
            assert leaf.sharding.is_equivalent_to(expected, leaf.ndim)


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("current", [True, False], ids=["set_mesh", "no context"])
def test_buffers_follow_their_parameter(agghb, mesh, m, current):
    optimizer = agghb(0.1, np.linspace(0.5, 0.9, m))
    expected = make_step(optimizer)(PARAMS, optimizer.init(PARAMS), PARAMS)
    with jax.set_mesh(mesh) if current else contextlib.nullcontext():
        params = jax.device_put(PARAMS, on(mesh, SPECS))
        state = optimizer.init(params)
        assert_buffers_follow(state, mesh)
        step = jax.jit(make_step(optimizer))
        assert not COLLECTIVE.search(
            step.lower(params, state, params).compile().as_text()
        )
        for call in (step, make_step(optimizer)):
            found = call(params, state, params)
            assert_buffers_follow(found[1], mesh)
            chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=1e-6)


def test_the_check_sees_a_collective(mesh):
    w = jax.device_put(PARAMS["w"], on(mesh, SPECS["w"]))
    assert COLLECTIVE.search(jax.jit(jnp.sum).lower(w).compile().as_text())


def test_explicit_types_agree_with_and_without_jit(agghb):
    optimizer = agghb(optax.constant_schedule(0.1))
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))):
        x = jnp.ones((2, 8), "bfloat16", out_sharding=P(None, "x"))
        state = optimizer.init(x)
        others = [
            jax.jit(optimizer.init)(x),
            optimizer.init(jax.eval_shape(lambda x: x, x)),
            optimizer.update(x, state)[1],
            jax.jit(optimizer.update)(x, state)[1],
        ]
        for other in others:
            assert jax.tree.map(jax.typeof, other) == jax.tree.map(jax.typeof, state)


def test_run_keeps_the_sharding(agghb, mesh):
    loss = lambda p: optax.tree.norm(p, squared=True) / 2
    expected, _ = descend(agghb(0.1), PARAMS)
    with jax.set_mesh(mesh):
        result = run(loss, jax.device_put(PARAMS, on(mesh, SPECS)), agghb(0.1), 5)
    assert_buffers_follow(result.state, mesh)
    chex.assert_trees_all_close(jax.device_get(result.params), expected, rtol=1e-5)


def test_shard_map(agghb, mesh):
    optimizer = agghb(optax.constant_schedule(0.1))

    def train(params):
        step = lambda carry, _: (make_step(optimizer)(*carry, carry[0]), None)
        return jax.lax.scan(step, (params, optimizer.init(params)), length=5)[0]

    out_specs = (SPECS, state_shardings(optimizer, PARAMS, SPECS))
    mapped = jax.shard_map(train, mesh=mesh, in_specs=(SPECS,), out_specs=out_specs)
    found = jax.jit(mapped)(jax.device_put(PARAMS, on(mesh, SPECS)))
    assert_buffers_follow(found[1], mesh)
    expected = descend(optimizer, PARAMS)
    chex.assert_trees_all_close(jax.device_get(found), expected, rtol=1e-5, atol=1e-5)


def test_pmap(agghb):
    optimizer, grads = agghb(0.1), np.arange(8, dtype="f").reshape(4, 2)
    step = lambda x, state, g: make_step(optimizer)(x, state, jax.lax.pmean(g, "i"))
    step, x = jax.pmap(step, "i"), np.ones((4, 2), "f")
    carry = x, jax.pmap(optimizer.init)(x)
    for _ in range(3):
        carry = step(*carry, grads)
    expected = numpy_iterates(lambda _: grads.mean(0), x[0], 3, 0.1, (0, 0.9, 0.99))[-1]
    np.testing.assert_allclose(carry[0], np.tile(expected, (4, 1)), rtol=1e-5)


OPTIMIZERS = {
    "plain": lambda agghb: agghb(0.1),
    "chain": lambda agghb: optax.chain(
        optax.scale_by_adam(), agghb(optax.constant_schedule(0.1))
    ),
    "inject": lambda agghb: optax.inject_hyperparams(agghb)(0.1, np.full(4, 0.5)),
    "MultiSteps": lambda agghb: optax.MultiSteps(agghb(0.1), 2),
    "masked": lambda agghb: optax.masked(agghb(0.1), {"w": True, "b": False}),
    "partition": lambda agghb: optax.partition(
        {"w": agghb(0.1), "b": optax.adam(0.1)}, lambda p: {k: k for k in p}
    ),
}


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_state_shardings(agghb, mesh, make):
    optimizer = make(agghb)
    specs = state_shardings(optimizer, jax.eval_shape(lambda: PARAMS), SPECS)
    shardings = state_shardings(optimizer, PARAMS, on(mesh, SPECS))
    assert shardings == on(mesh, specs)
    state = jax.jit(optimizer.init, out_shardings=shardings)(PARAMS)
    for leaf in jax.tree.leaves(state):
        like_w = leaf.shape[-2:] == (8, 4)
        expected = (*leaf.shape[:-2], 4, 2) if like_w else leaf.shape
        assert leaf.addressable_shards[0].data.shape == expected


def test_state_shardings_takes_a_prefix_and_refuses_another_tree(agghb, stacked):
    specs = state_shardings(agghb(0.1), PARAMS, P("x"))
    each = dict.fromkeys(PARAMS, P(None, "x") if stacked else P("x"))
    assert specs[0].momentum == (each if stacked else (None, each, each))
    with pytest.raises(ValueError, match="like params"):
        state_shardings(agghb(0.1), PARAMS, {"w": P()})


def test_state_shardings_takes_no_buffer_index_for_a_parameters():
    params, specs = [np.ones(4), [np.ones(4)]], [P("x"), [P("y")]]
    found = state_shardings(agghb(0.1, stacked=False), params, specs)
    assert found[0].momentum == (None, specs, specs)


def test_state_shardings_replicates_what_has_another_shape():
    factored = optax.scale_by_factored_rms(min_dim_size_to_factor=2)
    specs = state_shardings(factored, PARAMS, SPECS)
    assert specs.v_row["w"] == specs.v_col["w"] == P()


def test_two_processes_train_like_one():
    def launch(count):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        script = Path(__file__).with_name("distributed_worker.py")
        env = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
        env["PYTHONPATH"] = str(Path(__file__).parents[2])
        with contextlib.ExitStack() as stack:
            workers = []
            for rank in range(count):
                command = [sys.executable, script, address, str(count), str(rank)]
                worker = subprocess.Popen(command, stdout=subprocess.PIPE, env=env)
                workers.append(stack.enter_context(worker))
                stack.callback(worker.kill)
            outputs = [worker.communicate(timeout=180)[0] for worker in workers]
        return [json.loads(output.splitlines()[-1]) for output in outputs]

    (alone,), pair = launch(1), launch(2)
    assert alone["local_buffers"] == [3, 8]
    for report in pair:
        assert report["local_buffers"] == [3, 4]
        np.testing.assert_allclose(report["params"], alone["params"], rtol=1e-12)
    np.testing.assert_allclose(alone["params"], np.arange(8), atol=0.1)

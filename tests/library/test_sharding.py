"""Several devices, and several processes."""

import contextlib
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding
from oracle import COLLECTIVE, buffer_counts, descend, make_step

from agghb_optax import (
    aggadam,
    agghb,
    aggmuon,
    aggsoap,
    prox,
    run,
    state_shardings,
    sweep,
)

pytestmark = pytest.mark.cpu
PARAMS = {"w": np.tri(8, 4, dtype="f") + 1, "b": np.ones(4, "f")}
SPECS = {"w": P("x", "y"), "b": P()}


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=str)
def mesh(request):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(request.param,) * 2)


def on(mesh, specs):
    return jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)


def assert_buffers_follow(state, mesh):
    momentum = optax.tree.get([state], "momentum")
    axis, trees = (
        ((None,), [momentum]) if isinstance(momentum, dict) else ((), momentum)
    )
    for tree in filter(None, trees):
        for name, leaf in tree.items():
            expected = on(mesh, P(*axis, *SPECS[name]))
            assert leaf.sharding.is_equivalent_to(expected, leaf.ndim)


@pytest.mark.every_jax
def test_aggsoap_in_blocks_takes_the_steps_of_one_device(mesh):
    optimizer = aggsoap(0.1, block_size=3, refresh_every=2)
    start = PARAMS | {"w": np.random.default_rng(0).normal(size=(8, 4)).astype("f")}
    found, state = descend(optimizer, jax.device_put(start, on(mesh, SPECS)))
    chex.assert_trees_all_close(found, descend(optimizer, start)[0], atol=1e-3)
    assert_buffers_follow(state, mesh)
    chex.assert_trees_all_equal_structs(state_shardings(optimizer, start, SPECS), state)


@pytest.mark.every_jax
def test_a_blocks_basis_lies_with_its_rows(mesh):
    optimizer = aggsoap(0.1, block_size=2, refresh_every=2)
    start = PARAMS | {"w": np.random.default_rng(0).normal(size=(8, 4)).astype("f")}
    kept = on(mesh, SPECS), state_shardings(optimizer, start, on(mesh, SPECS))
    params = jax.device_put(start, kept[0])
    state = jax.jit(optimizer.init, out_shardings=kept[1])(params)
    step = jax.jit(make_step(optimizer), out_shardings=kept)
    for _ in range(5):
        params, state = step(params, state, params)
    chex.assert_trees_all_close(params, descend(optimizer, start)[0], atol=1e-3)
    for (blocks,) in (*state.bases["w"], *state.grams["w"]):
        assert len(blocks.addressable_shards[0].data) == len(blocks) / 2


@pytest.mark.parametrize(
    ("shape", "axes", "block_size", "expected"),
    [
        ((8, 8), None, 2, [P("x"), P()]),
        ((8, 4), (1, 0), 2, [P(), P("x")]),
        ((12, 4), None, 4, [P(), P()]),  # A device would have a block and a half.
        ((10, 8), None, 4, [P(), P(), P()]),  # The rest is a second array.
        ((8, 8), None, None, [P(), P()]),
    ],
)
def test_only_whole_blocks_are_spread(mesh, shape, axes, block_size, expected):
    numbers = axes and optax.contrib.MuonDimensionNumbers(*axes)
    optimizer = aggsoap(
        0.1, block_size=block_size, muon_weight_dimension_numbers=numbers
    )
    found = state_shardings(optimizer, np.ones(shape, "f"), on(mesh, P("x")))
    assert jax.tree.leaves(found.bases) == on(mesh, expected)
    masked = optax.masked(optimizer, False)
    found = state_shardings(masked, np.ones(shape, "f"), on(mesh, P("x")))
    assert found.inner_state.bases == on(mesh, P())


@pytest.mark.parametrize(("kind", "m"), buffer_counts(1, 2, 3, 4))
@pytest.mark.parametrize("current", [True, False], ids=["set_mesh", "no context"])
def test_buffers_follow_their_parameter(kind, alias, mesh, m, current):
    optimizer = alias(0.1, np.linspace(0.5, 0.9, m))
    expected = make_step(optimizer)(PARAMS, optimizer.init(PARAMS), PARAMS)
    with jax.set_mesh(mesh) if current else contextlib.nullcontext():
        params = jax.device_put(PARAMS, on(mesh, SPECS))
        state = optimizer.init(params)
        assert_buffers_follow(state, mesh)
        step = jax.jit(make_step(optimizer))
        text = step.lower(params, state, params).compile().as_text()
        assert bool(COLLECTIVE.search(text)) == (kind in ("aggmuon", "aggsoap"))
        for call in (step, make_step(optimizer)):
            found = call(params, state, params)
            assert_buffers_follow(found[1], mesh)
            tol = 1e-5 if kind in ("aggmuon", "aggsoap") else 1e-6
            chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=tol)


@pytest.mark.every_jax
def test_with_a_prox_the_state_follows_its_parameter(with_prox, mesh):
    optimizer = with_prox(prox.group_lasso(0.1))
    expected = descend(optimizer, PARAMS)
    with jax.set_mesh(mesh):
        found = descend(optimizer, jax.device_put(PARAMS, on(mesh, SPECS)))
    assert_buffers_follow(found[1], mesh)
    shardings = state_shardings(optimizer, PARAMS, on(mesh, SPECS))
    for x, sharding in zip(*map(jax.tree.leaves, (found[1], shardings)), strict=True):
        assert x.sharding.is_equivalent_to(sharding, x.ndim)
    chex.assert_trees_all_close(jax.device_get(found[0]), expected[0], atol=1e-3)


def test_the_check_sees_a_collective(mesh):
    w = jax.device_put(PARAMS["w"], on(mesh, SPECS["w"]))
    assert COLLECTIVE.search(jax.jit(jnp.sum).lower(w).compile().as_text())


def test_explicit_types_agree_with_and_without_jit(alias):
    optimizer = alias(optax.constant_schedule(0.1))
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))):
        x = jnp.ones((4, 8), "bfloat16", out_sharding=P(None, "x"))
        state = optimizer.init(x)
        others = [
            jax.jit(optimizer.init)(x),
            optimizer.init(jax.eval_shape(lambda x: x, x)),
            optimizer.update(x, state)[1],
            jax.jit(optimizer.update)(x, state)[1],
        ]
        for other in others:
            assert jax.tree.map(jax.typeof, other) == jax.tree.map(jax.typeof, state)


@pytest.mark.every_jax
def test_run_keeps_the_sharding(alias, mesh):
    loss = lambda p: optax.tree.norm(p, squared=True) / 2
    expected, _ = descend(alias(0.1), PARAMS)
    with jax.set_mesh(mesh):
        result = run(loss, jax.device_put(PARAMS, on(mesh, SPECS)), alias(0.1), 5)
    assert_buffers_follow(result.state, mesh)
    chex.assert_trees_all_close(jax.device_get(result.params), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*picks no matrix")
def test_shard_map(kind, alias, mesh):
    if kind in ("aggmuon", "aggsoap"):  # Each shard would count as a whole matrix.
        alias = functools.partial(alias, muon_weight_dimension_numbers=lambda _: None)
    optimizer = alias(optax.constant_schedule(0.1))

    def train(params):
        step = lambda carry, _: (make_step(optimizer)(*carry, carry[0]), None)
        return jax.lax.scan(step, (params, optimizer.init(params)), length=5)[0]

    out_specs = (SPECS, state_shardings(optimizer, PARAMS, SPECS))
    mapped = jax.shard_map(train, mesh=mesh, in_specs=(SPECS,), out_specs=out_specs)
    found = jax.jit(mapped)(jax.device_put(PARAMS, on(mesh, SPECS)))
    assert_buffers_follow(found[1], mesh)
    expected = descend(optimizer, PARAMS)
    chex.assert_trees_all_close(jax.device_get(found), expected, rtol=1e-5, atol=1e-5)


def test_pmap(twins, lenient):
    (optimizer, peer), grads = twins(3), np.random.default_rng(0).normal(size=(4, 4, 4))
    step = lambda x, state, g: make_step(optimizer)(x, state, jax.lax.pmean(g, "i"))
    step, x = jax.pmap(step, "i"), np.ones((4, 4, 4), "f")
    carry = x, jax.pmap(optimizer.init)(x)
    for _ in range(3):
        carry = step(*carry, grads)
    expected, _ = descend(peer, x[0], 3, lambda _: grads.mean(0))
    np.testing.assert_allclose(carry[0], np.tile(expected, (4, 1, 1)), rtol=1e-5)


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
def test_state_shardings(alias, mesh, make):
    optimizer = make(alias)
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


@pytest.mark.parametrize(
    "optimizer", [agghb(0.1, stacked=False), aggadam(0.1), aggmuon(0.1), aggsoap(0.1)]
)
def test_state_shardings_takes_no_buffer_index_for_a_parameters(optimizer):
    params, specs = [np.ones(4), [np.ones(4)]], [P("x"), [P("y")]]
    found = state_shardings(optimizer, params, specs)
    assert optax.tree.get([found], "momentum") == (None, specs, specs)
    assert getattr(found, "nu", specs) == specs


def test_state_shardings_replicates_what_has_another_shape():
    factored = optax.scale_by_factored_rms(min_dim_size_to_factor=2)
    specs = state_shardings(factored, PARAMS, SPECS)
    assert specs.v_row["w"] == specs.v_col["w"] == P()


@pytest.mark.every_jax
@pytest.mark.parametrize("axis_type", [None, AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_sweep_of_aggsoap_spreads_over_devices(axis_type):
    start = [jnp.tri(4), 2 * jnp.tri(4)]
    loss = lambda params: sum(jnp.sum((x - x.T @ x) ** 2) for x in params)
    rates = np.linspace(0.01, 0.04, 4, dtype="f")
    expected = sweep(loss, start, aggsoap, rates, 12).loss
    if axis_type is None:
        found = sweep(loss, start, aggsoap, rates, 12, devices=jax.devices())
    else:
        mesh = jax.make_mesh((4,), ("runs",), (axis_type,))
        rates = jax.device_put(rates, jax.NamedSharding(mesh, P("runs")))
        found = sweep(loss, start, aggsoap, rates, 12)
    np.testing.assert_allclose(found.loss, expected, rtol=1e-3)

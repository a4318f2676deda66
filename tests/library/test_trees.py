"""Odd trees, and every floating-point dtype."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend, make_step, rows

from agghb_optax import aggadam, agghb, aggmuon, aggsoap, prox, run
from benchmarks.reference import NumpyAggAdam, NumpyAggHB, NumpyAggSoap, soft_threshold

ADAPTIVE = aggadam, aggmuon, aggsoap
TOLERANCE = {
    "bfloat16": 1e-2,
    "float16": 2e-3,
    "float32": 1e-5,
    "float64": 1e-13,
    "complex64": 1e-5,
    "complex128": 1e-13,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Node:
    left: object
    right: object
    label: str = dataclasses.field(default="node", metadata={"static": True})


def random_array(rng, shape, dtype):
    imaginary = 1j * rng.normal(size=shape) if "complex" in str(dtype) else 0
    return jnp.asarray(rng.normal(size=shape) + imaginary, dtype)


def random_tree(rng, depth):
    if depth == 0:
        shape = [(), (0,), (1,), (3,), (4, 5), (2, 0, 2)][rng.integers(6)]
        return random_array(rng, shape, str(rng.choice(list(TOLERANCE))))
    a, b = (random_tree(rng, rng.integers(depth)) for _ in range(2))
    return [(a, b), [a, None, b], {"a": a, "b": b, "c": ()}, Node(a, b)][
        rng.integers(4)
    ]


def first_step(alias):
    """The size of the first step on a gradient of 1, at a rate of 1."""
    return NumpyAggAdam().direction(1.0) if alias in ADAPTIVE else 1


@pytest.mark.parametrize(
    "seed",
    [*range(4), *(pytest.param(i, marks=pytest.mark.slow) for i in range(4, 14))],
)
def test_random_trees_match_numpy(alias, x64, seed):
    rng = np.random.default_rng(seed)
    m, params = rng.integers(1, 6), random_tree(rng, 3)
    betas, weights = rng.choice([0, 0.3, 0.9, 0.999], m), rng.uniform(0.1, 2, m)
    if alias in (aggadam, aggmuon):
        options = {"power": weights[0], "warmup_steps": 2, "b2": 0.999}
        optimizer = alias(0.1, betas, **options)
    elif alias is aggsoap:
        options = {"power": weights[0], "warmup_steps": 2, "refresh_every": 2}
        optimizer = alias(0.1, betas, **options)
    else:
        optimizer = alias(0.1, betas, weights=weights)

    def numpy_loop(param):
        if alias not in ADAPTIVE:
            return NumpyAggHB(0.1, betas, weights).update
        matrix = alias is aggmuon and param.shape == (4, 5)
        rule = NumpyAggSoap if alias is aggsoap else NumpyAggAdam
        loop = rule(betas, **options, matrix=matrix)
        return lambda grad: -0.1 * loop.direction(grad)

    update = jax.jit(optimizer.update) if seed % 2 else optimizer.update
    first = state = optimizer.init(params)
    loops = list(map(numpy_loop, jax.tree.leaves(params)))
    for _ in range(4):
        grads = jax.tree.map(lambda p: random_array(rng, p.shape, p.dtype), params)
        updates, state = update(grads, state)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, grads)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
        for u, g, loop in zip(
            *map(jax.tree.leaves, (updates, grads)), loops, strict=True
        ):
            expected, tol = loop(np.asarray(g, complex)), TOLERANCE[g.dtype.name]
            if alias in (aggmuon, aggsoap) and g.shape == (4, 5):  # Products round.
                tol = max(tol, 100 * np.finfo(np.result_type("f", g.dtype)).eps)
                if optax.__version__ == "0.2.6" and jnp.iscomplexobj(g):
                    continue  # test_adaptive.py has that case.
            np.testing.assert_allclose(np.asarray(u, complex), expected, tol, tol / 10)


def test_python_scalars_and_empty_trees(alias):
    params, _ = descend(alias(0.1), {"a": 1.0, "b": None, "c": {}}, steps=1)
    assert params == {
        "a": pytest.approx(1 - 0.1 * first_step(alias)),
        "b": None,
        "c": {},
    }
    assert descend(alias(0.1), {})[0] == {}


def test_none_gradient_leaves_buffers_alone(alias):
    params = {"a": jnp.ones(2), "b": {"c": jnp.ones(3), "d": jnp.ones(1)}}
    optimizer = alias(0.1, (0, 0.5, 0.9))
    _, before = optimizer.update(params, optimizer.init(params))
    for absent in (None, {"c": None, "d": None}):
        updates, after = optimizer.update({"a": params["a"], "b": absent}, before)
        assert updates["b"] == absent
        for name in "cd":
            pick = lambda tree, name=name: tree["b"][name]
            np.testing.assert_array_equal(rows(after, pick), rows(before, pick))
        np.testing.assert_allclose(
            rows(after, lambda t: t["a"])[-2:], [[1.5] * 2, [1.9] * 2], 1e-6
        )


@pytest.mark.parametrize("jit", [jax.jit, lambda f: f])
def test_integer_parameters_never_move(alias, jit):
    params = {"w": jnp.ones(2), "n": jnp.array([2**24 + 1]), "on": jnp.array(True)}
    optimizer = alias(optax.constant_schedule(0.1))
    float0 = jax.grad(lambda p: p["w"].sum(), allow_int=True)(params)
    for grads in (float0, params):
        state = optimizer.init(params)
        new, new_state = jit(make_step(optimizer))(params, state, grads)
        np.testing.assert_allclose(new["w"], 1 - 0.1 * first_step(alias), 1e-6)
        chex.assert_trees_all_equal(new | {"w": None}, params | {"w": None})
        chex.assert_trees_all_equal_shapes_and_dtypes(new_state, state)


def test_integer_gradient_is_not_truncated(alias):
    optimizer = alias(0.25)
    updates, _ = optimizer.update(jnp.array([1]), optimizer.init(jnp.zeros(1)))
    np.testing.assert_allclose(updates, [-0.25 * first_step(alias)], 1e-6)


@pytest.mark.parametrize("betas", [(0.9,), (0.0, 0.9, 0.99)])
def test_fresh_parameters_and_state_can_be_donated(alias, betas):
    params = {"a": jnp.ones((4, 4)), "b": jnp.ones(4)}
    optimizer = alias(0.5, betas)
    state, grads = optimizer.init(params), jax.tree.map(jnp.ones_like, params)
    new, _ = jax.jit(make_step(optimizer), donate_argnums=(0, 1))(params, state, grads)
    assert all(x.is_deleted() for x in jax.tree.leaves((params, state)))
    assert np.all((new["b"] > 0.49) & (new["b"] < 0.96))


@pytest.mark.parametrize(
    ("param", "requested", "expected"),
    [
        ("bfloat16", None, "float32"),
        ("float16", None, "float32"),
        ("float64", None, "float64"),
        ("complex64", None, "complex64"),
        ("bfloat16", "bfloat16", "bfloat16"),
        ("float32", jnp.bfloat16, "bfloat16"),
        ("float32", "float64", "float64"),
        ("float32", "complex64", "complex64"),
        ("bfloat16", "complex64", "complex64"),
        ("complex64", "bfloat16", "complex64"),
        ("complex128", "float32", "complex64"),
    ],
)
def test_accumulator_dtype(alias, x64, param, requested, expected):
    grads = jnp.full(2, 1 + 1j if "complex" in param else 1, param)
    optimizer = alias(jnp.float32(0.5), accumulator_dtype=requested)
    state = optimizer.init(grads)
    updates, new_state = optimizer.update(grads, state)
    assert rows(state)[0].dtype == rows(new_state)[0].dtype == expected
    expected, tol = -0.5 * np.asarray(grads, complex), 1e-6
    if alias in ADAPTIVE:
        expected *= first_step(alias) / abs(2 * expected)
        tol = max(tol, TOLERANCE[param])
        assert new_state[2].dtype in ("float32", "float64")
    np.testing.assert_allclose(np.asarray(updates, complex), expected, tol)
    assert updates.dtype == param


def test_gradients_of_another_dtype_do_not_change_the_state(alias, x64):
    optimizer = alias(0.1)
    state = optimizer.init(jnp.ones(2, "float32"))
    for dtype in ("bfloat16", "float64"):
        updates, state = optimizer.update(jnp.ones(2, dtype), state)
        assert (updates.dtype, rows(state)[0].dtype) == (dtype, "float32")


def last_update(optimizer, grad, steps):
    step = lambda state, _: optimizer.update(grad, state, grad)[::-1]
    return float(jax.lax.scan(step, optimizer.init(grad), length=steps)[1][-1])


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision_does_not_stall(scale_by_agghb, dtype):
    assert last_update(scale_by_agghb((0.999,)), jnp.ones((), dtype), 15_000) == 1000


def test_betas_are_not_rounded_to_the_accumulator(scale_by_agghb):
    optimizer = scale_by_agghb((0.99,), accumulator_dtype="bfloat16")
    state = jax.tree.map(lambda v: jnp.full_like(v, 255), optimizer.init(jnp.ones(())))
    # 0.99 * 255 + 0.3 rounds to 253. With bfloat16's 0.98828 it would be 252.
    assert optimizer.update(jnp.float32(0.3), state)[0] == 253


def test_float16_neither_overflows_nor_loses_a_small_rate(agghb):
    optimizer = agghb(optax.constant_schedule(1e-8), (0.999,))
    update = last_update(optimizer, jnp.float16(1000), 15_000)
    assert update == pytest.approx(-1e-2, rel=2e-3)


def test_way_round_inject_hyperparams_rounding(scale_by_agghb):
    one, betas = jnp.ones((), "bfloat16"), np.array([0.999])
    with pytest.raises(ValueError, match="hyperparam_dtype"):
        optax.inject_hyperparams(scale_by_agghb)(betas).init(one)
    exact = optax.inject_hyperparams(scale_by_agghb, hyperparam_dtype=jnp.float32)
    assert last_update(exact(betas), one, 15_000) == 1000


@pytest.mark.parametrize(
    ("betas", "params", "message"),
    [
        ((0.9,), {"w": np.ones(2)}, r"m=3.*momentum\['w'\].*\(3, 2\), got \(1, 2\)"),
        ((0, 0, 0), {"w": np.ones(1)}, r"\(3, 2\), got \(3, 1\)"),
        ((0, 0, 0), {"v": np.ones(2)}, "another tree"),
        ((0, 0, 0), {"w": None}, "got None"),
    ],
)
def test_foreign_state_is_refused(betas, params, message):
    state = agghb(0.1, betas).init(params)
    with pytest.raises(ValueError, match=message):
        jax.jit(agghb(0.1).update)({"w": jnp.ones(2)}, state)


def test_state_of_another_optimizer_is_refused(agghb, scale_by_agghb):
    x = jnp.ones(2)
    for other in (optax.sgd(0.1, 0.9), scale_by_agghb()):
        with pytest.raises(ValueError, match="state"):
            agghb(0.1).update(x, other.init(x))
    with pytest.raises(ValueError, match=r"another optimizer.*AggHBState"):
        scale_by_agghb().update(x, agghb(0.1).init(x))


@pytest.mark.parametrize(
    ("grad", "param", "expected"),
    [
        ("float16", "float32", "float32"),
        ("float16", "float64", "float64"),
        ("float16", "bfloat16", "float16"),
        ("float16", None, "float16"),
        ("bfloat16", "float32", "bfloat16"),
        ("float32", "float64", "float32"),
    ],
)
def test_only_float16_gives_way_to_wider_parameters(alias, x64, grad, param, expected):
    adaptive = alias in ADAPTIVE
    optimizer = alias(2.0**-28, (0,), eps=0) if adaptive else alias(2.0**-14)
    grads = {"w": jnp.full(2, 2.0**-14, grad)}
    params = param and {"w": jnp.zeros(2, param), "activation": jnp.tanh}
    updates, _ = optimizer.update(grads, optimizer.init(grads), params)
    assert updates["w"].dtype == expected
    np.testing.assert_allclose(
        updates["w"].astype(float), -(2.0**-28) * (expected != "float16"), 1e-6
    )


def test_a_typed_key_has_no_gradient(alias):
    params, optimizer = {"w": jnp.ones(2), "key": jax.random.key(7)}, alias(0.25)
    loss = lambda p: p["w"].sum()
    state = optimizer.init(params)
    for grads in (jax.grad(loss, allow_int=True)(params), params | {"key": None}):
        updates, after = jax.jit(optimizer.update)(grads, state, params)
        np.testing.assert_allclose(updates["w"], -0.25 * first_step(alias), 1e-6)
        assert not np.any(updates["key"])
        chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
    assert run(loss, params, optimizer, 2).params["key"] == params["key"]


def test_a_float0_gradient_leaves_a_float_parameter_alone(alias):
    optimizer, x = alias(0.1), jnp.ones(2)
    _, before = optimizer.update(x, optimizer.init(x))
    update, after = optimizer.update(np.zeros(2, jax.dtypes.float0), before)
    chex.assert_trees_all_equal((update, rows(after)), (0 * x, rows(before)))


# The optimizers with a prox


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(i, marks=pytest.mark.slow) for i in range(2, 8))]
)
def test_a_lasso_on_random_trees(with_prox, x64, seed):
    rng = np.random.default_rng(seed)
    params = [random_tree(rng, 3), random_array(rng, (3,), "complex64")]
    targets = jax.tree.map(lambda p: random_array(rng, p.shape, p.dtype), params)
    optimizer = with_prox(prox.l1(0.5))
    found, state = descend(optimizer, params, 200, lambda p: optax.tree.sub(p, targets))
    chex.assert_trees_all_equal_shapes_and_dtypes(found, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(params))
    coarsest = max(TOLERANCE[x.dtype.name] for x in jax.tree.leaves(params))
    for x, target in zip(*map(jax.tree.leaves, (found, targets)), strict=True):
        expected = soft_threshold(np.asarray(target, complex), 0.5)
        np.testing.assert_allclose(np.asarray(x, complex), expected, atol=5 * coarsest)


def test_a_prox_sees_none_for_each_leaf_that_is_not_trained(with_prox):
    seen = []
    params = {"w": jnp.ones(2), "frozen": {"a": 1.0}, "n": 7, "key": jax.random.key(0)}
    optimizer = with_prox(
        lambda x, t: seen.append(x) or jax.tree.map(jnp.zeros_like, x)
    )
    grads = jax.grad(lambda p: p["w"].sum(), allow_int=True)(params) | {"frozen": None}
    state = optimizer.init(params)
    updates, after = optimizer.update(grads, state, params)
    assert [name for name, x in seen[0].items() if x is not None] == ["w"]
    assert (updates["w"].tolist(), updates["frozen"], updates["n"]) == (
        [-1, -1],
        None,
        0,
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)


def test_with_a_prox_empty_trees_shapes_and_donation(with_prox):
    optimizer, x = with_prox(prox.l1(1.0)), jnp.ones(3)
    assert descend(optimizer, {})[0] == {}
    state = optimizer.init(x)
    from_shape = optimizer.init(jax.ShapeDtypeStruct((3,), "f"))
    chex.assert_trees_all_equal_shapes_and_dtypes(from_shape, state)
    new, _ = jax.jit(make_step(optimizer), donate_argnums=(0, 1))(x, state, jnp.ones(3))
    assert x.is_deleted() and np.all(new < 1)

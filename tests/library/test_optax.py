"""Optax's wrappers, and what Optax asks of its own optimizers."""

import inspect
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import compilations, descend, make_step, numpy_iterates

from agghb_optax import scale_by_aggadam, scale_by_agghb, scale_by_aggsoap

BETAS, WEIGHTS = (0.0, 0.5, 0.9), (1.0, 2.0, 0.5)
PARAMS = {
    "w": np.eye(4, dtype="f") - np.tri(4, dtype="f") / 4,
    "b": np.array([3.0], "f"),
}
LABELS = {"w": "a", "b": "b"}

WRAPPERS = {
    "chain": lambda tx: optax.chain(
        optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.1), tx
    ),
    "masked": lambda tx: optax.masked(tx, {"w": True, "b": False}),
    "partition": lambda tx: optax.partition({"a": tx, "b": optax.adam(0.1)}, LABELS),
    "MultiSteps": lambda tx: optax.MultiSteps(tx, 2),
    "apply_if_finite": lambda tx: optax.apply_if_finite(tx, 3),
    "flatten": optax.flatten,
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_replaces_sgd_inside_a_wrapper(agghb, lenient, wrap):
    found, _ = descend(wrap(agghb(0.1, (0, 0.9), weights=(2, 1.8))), PARAMS, 6)
    expected, _ = descend(wrap(optax.sgd(0.1, 0.9, nesterov=True)), PARAMS, 6)
    chex.assert_trees_all_close(found, expected, rtol=1e-5)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_replaces_its_twin_inside_a_wrapper(twins, lenient, wrap):
    found, expected = (descend(wrap(tx), PARAMS, 6)[0] for tx in twins(2))
    chex.assert_trees_all_close(found, expected, atol=1e-4)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_wrappers_keep_bfloat16(alias, lenient, wrap):
    params = jax.tree.map(lambda x: jnp.asarray(x, "bfloat16"), PARAMS)
    optimizer = wrap(alias(0.1))
    state = optimizer.init(params)
    updates, new_state = jax.jit(optimizer.update)(params, state, params)
    chex.assert_trees_all_equal_shapes_and_dtypes((updates, new_state), (params, state))


def test_apply_if_finite_protects_the_buffers(alias):
    optimizer = optax.apply_if_finite(alias(0.1), 3)
    params, state = descend(optimizer, PARAMS)
    bad = jax.tree.map(lambda x: x * jnp.nan, params)
    new, new_state = make_step(optimizer)(params, state, bad)
    chex.assert_trees_all_equal(
        (new, new_state.inner_state), (params, state.inner_state)
    )


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize(
    "form",
    [
        tuple,
        np.array,
        jnp.array,
        lambda v: lambda _: jnp.array(v),
        lambda v: lambda _: v,
    ],
    ids=["tuple", "numpy", "jax", "schedule", "schedule of tuples"],
)
def test_inject_hyperparams(agghb, form, dtype):
    params = jnp.array([1.0, -2.0], dtype)
    injected = optax.inject_hyperparams(agghb)(0.1, form(BETAS), weights=form(WEIGHTS))
    found, state = descend(injected, params)
    # Only a tuple's zero goes without a buffer.
    betas = (
        BETAS
        if isinstance(state.hyperparams.get("betas", ()), tuple)
        else np.array(BETAS)
    )
    expected = descend(agghb(0.1, betas, weights=WEIGHTS), params)
    chex.assert_trees_all_close((found, state.inner_state), expected, rtol=1e-5)


def test_changing_injected_values_does_not_recompile(agghb):
    optimizer = optax.inject_hyperparams(agghb)(0.3, np.zeros(3), weights=np.ones(3))
    step, x = jax.jit(make_step(optimizer)), jnp.ones(2)
    state = optimizer.init(x)
    new = {"learning_rate": 0.1, "betas": BETAS, "weights": WEIGHTS}
    changed = state._replace(hyperparams={k: jnp.array(v, "f") for k, v in new.items()})
    with compilations() as first:
        step(x, state, x)
    with compilations() as later:
        for _ in range(3):
            x, changed = step(x, changed, x)
    assert (len(first), len(later)) == (1, 0)
    expected = numpy_iterates(lambda x: x, np.ones(2), 3, 0.1, BETAS, WEIGHTS)[-1]
    np.testing.assert_allclose(x, expected, rtol=1e-5)


def test_scheduled_betas_are_used_at_their_step(agghb):
    schedule = lambda k: jnp.array([0.25]) * k.astype(float)
    optimizer = optax.inject_hyperparams(agghb)(1.0, schedule)
    x, _ = descend(optimizer, jnp.zeros(()), 3, jnp.ones_like)
    assert x == -(1 + 1.25 + (0.5 * 1.25 + 1))


def test_tree_map_params_reaches_the_buffers_only(kind, alias):
    optimizer = alias(optax.constant_schedule(0.1))
    _, state = descend(optimizer, PARAMS)
    reset = optax.tree_map_params(optimizer, jnp.zeros_like, state)
    expected = optax.tree.set(optimizer.init(PARAMS), count=5)
    if kind == "aggsoap":
        expected = expected._replace(grams=state.grams, bases=state.bases)
    chex.assert_trees_all_equal(reset, expected)


@pytest.mark.parametrize("whole", [True, False])
def test_ignores_unknown_keywords_and_inits_abstractly(kind, alias, whole):
    scale_by = scale_by_aggsoap if kind == "aggsoap" else scale_by_aggadam
    part = scale_by() if "agg" in kind else scale_by_agghb(**alias.keywords)
    optimizer = alias(0.1) if whole else part
    state = optimizer.init(PARAMS)
    found = optimizer.update(PARAMS, state, PARAMS, unheard_of=1)
    chex.assert_trees_all_equal(found, optimizer.update(PARAMS, state))
    abstract = jax.eval_shape(lambda: PARAMS)
    chex.assert_trees_all_equal(optimizer.init(abstract), state, strict=True)
    traced = jax.eval_shape(optimizer.init, abstract)
    chex.assert_trees_all_equal_shapes_and_dtypes(traced, state)


def test_learning_rate_is_annotated_as_a_schedule(alias):
    annotation = inspect.signature(alias).parameters["learning_rate"].annotation
    assert annotation is optax.ScalarOrSchedule


@pytest.mark.parametrize("a", [1.0, 1 + 1j])
@pytest.mark.parametrize("valley", [0, 100], ids=["parabola", "rosenbrock"])
def test_converges_and_compiles_once(agghb, a, valley):
    target, optimizer = jnp.array([a, a * a]), agghb(2e-4)

    def loss(z):
        second = z[1] - (z[0] ** 2 if valley else target[1])
        return abs(z[0] - a) ** 2 + max(valley, 1) * abs(second) ** 2

    @jax.jit
    def step(z, state):
        return make_step(optimizer)(z, state, jax.grad(loss)(z).conj())

    start = jnp.zeros_like(target)
    carry = step(start, optimizer.init(start))
    with compilations() as seen:
        for _ in range(10_000):
            carry = step(*carry)
    assert not seen
    np.testing.assert_allclose(carry[0], target, atol=1e-2)


@pytest.mark.parametrize(
    "dtype", ["bfloat16", "float32", "float64", "complex64", "complex128"]
)
def test_types_are_stable_enough_for_cond(alias, x64, dtype):
    x, optimizer = jnp.eye(4, dtype=dtype), alias(optax.constant_schedule(0.5))
    state = optimizer.init(x)
    updates, _ = jax.lax.cond(True, optimizer.update, lambda *same: same, x, state)
    chex.assert_trees_all_close(updates, optimizer.update(x, state)[0], rtol=1e-6)


def final_loss(agghb, hyperparams):
    rate, betas, weights = hyperparams[0], hyperparams[1:4], hyperparams[4:]
    return jnp.sum(descend(agghb(rate, betas, weights=weights), jnp.ones(2))[0] ** 2)


def numpy_final_loss(h):
    return np.sum(
        numpy_iterates(lambda x: x, np.ones(2), 5, h[0], h[1:4], h[4:])[-1] ** 2
    )


def test_vmap_over_hyperparameters(agghb, x64):
    points = np.random.default_rng(0).uniform(size=(3, 7))
    expected = [numpy_final_loss(point) for point in points]
    np.testing.assert_allclose(
        jax.vmap(partial(final_loss, agghb))(points), expected, rtol=1e-12
    )


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_derivatives_also_at_beta_zero(agghb, x64, differentiate):
    point = np.array([0.1, *BETAS, *WEIGHTS])
    expected = [
        (numpy_final_loss(point + h) - numpy_final_loss(point - h)) / 2e-6
        for h in 1e-6 * np.eye(7)
    ]
    assert abs(expected[1]) > 1e-3
    np.testing.assert_allclose(
        differentiate(partial(final_loss, agghb))(point), expected, rtol=1e-6
    )

"""The update rule, against independent implementations, and its arguments."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend, numpy_iterates, rows

from agghb_optax import (
    ScaleByAggHBState,
    UnstackedAggHBState,
    agghb,
    exponential_betas,
    power_weights,
    scale_by_agghb,
)

X0 = np.array([1.0, -2.0, 0.5])


def grad(x):
    return x**3 + 0.5 * x


@pytest.mark.parametrize(
    ("betas", "weights"),
    [
        ((0.0, 0.9, 0.99), None),
        ((0.9, 0.9, 0.5), None),
        ((0.3, 0.8), (2.0, 0.25)),
        ((0.3, 0.8), (0, 1)),
        (tuple(np.linspace(0, 0.95, 11)), None),
    ],
)
def test_matches_numpy(agghb, x64, betas, weights):
    found, _ = descend(agghb(0.01, betas, weights=weights), X0, 50, grad)
    expected = numpy_iterates(grad, X0, 50, 0.01, betas, weights)[-1]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("rate", [0.02, optax.cosine_decay_schedule(0.02, 40)])
@pytest.mark.parametrize(
    ("betas", "weights", "peer"),
    [
        ((0.9,), None, {"momentum": 0.9}),
        ((0.9, 0.9, 0.9), None, {"momentum": 0.9}),
        ((0.0,), None, {}),
        ((0.0, 0.9), (2, 1.8), {"momentum": 0.9, "nesterov": True}),
    ],
)
def test_matches_optax_sgd(agghb, x64, lenient, rate, betas, weights, peer):
    found, _ = descend(agghb(rate, betas, weights=weights), X0, 50, grad)
    expected, _ = descend(optax.sgd(rate, **peer), X0, 50, grad)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_matches_quasi_hyperbolic_momentum(agghb, x64):
    beta, nu, x, mean = 0.99, 0.7, X0, 0
    for _ in range(30):
        mean = beta * mean + (1 - beta) * grad(x)
        x = x - 0.1 * ((1 - nu) * grad(x) + nu * mean)
    optimizer = agghb(0.1, (0, beta), weights=(2 * (1 - nu), 2 * nu * (1 - beta)))
    np.testing.assert_allclose(descend(optimizer, X0, 30, grad)[0], x, rtol=1e-12)


@pytest.mark.parametrize("rate", [0.01, optax.linear_schedule(0.01, 0.0, 10)])
def test_alias_equals_the_chain_and_has_its_state(agghb, scale_by_agghb, stacked, rate):
    chain = optax.chain(scale_by_agghb(), optax.scale_by_learning_rate(rate))
    found, expected = descend(agghb(rate), X0), descend(chain, X0)
    chex.assert_trees_all_close(found, expected, rtol=1e-5)
    assert type(found[1][0]) is (ScaleByAggHBState if stacked else UnstackedAggHBState)
    assert found[1][0]._fields == ("momentum",)
    shapes = jax.tree.map(jnp.shape, found[1][0].momentum)
    assert shapes == ((3, 3) if stacked else (None, (3,), (3,)))


def test_is_pure(agghb):
    betas = np.array([0.5, 0.9])
    optimizer = agghb(0.1, betas)
    state = optimizer.init(X0)
    first = optimizer.update(X0, optimizer.update(X0, state)[1])
    betas[:] = 0
    second = optimizer.update(X0, optimizer.update(X0, state)[1])
    chex.assert_trees_all_equal(first, second)
    assert not np.any(rows(state))


@pytest.mark.parametrize("make", [scale_by_agghb, lambda **kw: agghb(0.1, **kw)])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("betas", ()),
        ("betas", (0.5, 1.0)),
        ("betas", (-0.1,)),
        ("betas", (float("nan"),)),
        ("betas", np.array([0.5, 2.0])),
        ("betas", 0.9),
        ("betas", "0.9"),
        ("betas", None),
        ("betas", (0.5j,)),
        ("betas", ((0.5, 0.9),)),
        ("betas", (0.5, (0.9, 0.1))),
        ("weights", (1, -1, 1)),
        ("weights", (0, 0, 0)),
        ("weights", (1, 1)),
        ("weights", (1, 1, float("nan"))),
        ("weights", (1, 1, float("inf"))),
        ("accumulator_dtype", "int32"),
        ("accumulator_dtype", "flaot32"),
        ("stacked", "False"),
    ],
)
def test_bad_argument_is_named_with_its_value(stacked, make, name, value):
    with pytest.raises(ValueError, match=f"^{name}") as error:
        make(**{"stacked": stacked, name: value})
    assert repr(value) in str(error.value)


@pytest.mark.parametrize("rate", [float("nan"), (0.1, 0.2, 0.3), np.ones(3), "1e-3"])
def test_bad_learning_rate(agghb, rate):
    with pytest.raises(ValueError, match=r"^learning_rate"):
        agghb(rate)


def test_concrete_values_are_checked_inside_jit(agghb):
    outside = jnp.array([0.5, 1.5])
    for make in (lambda b: agghb(0.1, (b, 1.5)), lambda _: agghb(0.1, outside)):
        with pytest.raises(ValueError, match=r"^betas"):
            jax.jit(lambda b, make=make: make(b).init(b))(0.5)


def test_traced_hyperparameters_pass_through(agghb):
    @jax.jit
    def final(rate, beta, weights):
        return descend(agghb(rate, (0.0, beta), weights=weights), X0)[0]

    expected = numpy_iterates(lambda x: x, X0, 5, 0.1, (0, 0.8), (1, 3))[-1]
    np.testing.assert_allclose(final(0.1, 0.8, jnp.array([1, 3])), expected, rtol=1e-5)


def test_exponential_betas():
    assert exponential_betas(1) == (0.0,)
    assert exponential_betas(2, decay=1) == (0.0, 0.0)
    assert exponential_betas(3, decay=0.5) == (0.0, 0.5, 0.75)
    traced = jax.jit(lambda decay: exponential_betas(3, decay))(0.5)
    np.testing.assert_array_equal(traced, (0.0, 0.5, 0.75))


@pytest.mark.parametrize(
    ("m", "decay", "message"),
    [
        (0, 0.1, "^m"),
        (2.5, 0.1, "^m"),
        (3, 0, "^decay"),
        (3, 2, "^decay"),
        (30, 0.1, "1$"),
    ],
)
def test_exponential_betas_refuses(m, decay, message):
    with pytest.raises(ValueError, match=message):
        exponential_betas(m, decay)


def test_power_weights():
    assert power_weights([0, 0.75, 0.96]) == pytest.approx((1, 0.5, 0.2))
    assert power_weights(np.array([0.5, 0.9]), 0) == (1, 1)
    traced = jax.jit(power_weights)(jnp.array([0, 0.75]), 2)
    np.testing.assert_allclose(traced, (1, 1 / 16), rtol=1e-6)
    slope = jax.grad(lambda power: power_weights((0.0, 0.5), power)[1])(1.0)
    assert slope == pytest.approx(0.5 * np.log(0.5))


@pytest.mark.parametrize(
    "bad",
    [
        {"betas": (1.0,)},
        {"betas": 0.9},
        {"power": -1},
        {"power": np.nan},
        {"power": [1]},
    ],
)
def test_power_weights_refuses(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        power_weights(**{"betas": (0.9,)} | bad)


@pytest.mark.parametrize(
    "rate", [np.full(3, 0.1), (0.1, 0.2, 0.3), np.ones((1, 3))], ids=str
)
def test_a_schedule_of_vectors_is_refused(agghb, rate):
    for optimizer in (
        agghb(lambda _: rate),
        optax.inject_hyperparams(agghb)(lambda _: rate),
    ):
        with pytest.raises(ValueError, match=r"^learning_rate"):
            descend(optimizer, jnp.ones(3), 1)


def test_a_schedule_may_return_one_number_in_a_vector(agghb):
    found, _ = descend(agghb(lambda _: jnp.full(1, 0.25)), X0, 1)
    np.testing.assert_allclose(found, 0.75 * X0, rtol=1e-6)

"""Each ready-made prox minimises what it should, and names what is bad input."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import prox

X = np.array([[3.0, -0.2, 0.0], [-0.1, 0.2, 0.1]], "f")
PENALTIES = {
    "l1": (prox.l1(0.7), lambda x: 0.7 * abs(x).sum()),
    "by column": (prox.l1(np.arange(3)), lambda x: (np.arange(3) * abs(x)).sum()),
    "rows": (prox.group_lasso(0.7), lambda x: 0.7 * np.linalg.norm(x, axis=1).sum()),
    "columns": (prox.group_lasso(1, 0), lambda x: np.linalg.norm(x, axis=0).sum()),
    "whole": (prox.group_lasso(2, None), lambda x: 2 * np.linalg.norm(x)),
}


@pytest.mark.parametrize(("operator", "penalty"), PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("phase", [1, np.exp(1j)], ids=["real", "complex"])
def test_no_point_nearby_is_better(x64, operator, penalty, phase):
    x, rng = X.astype(float) * phase, np.random.default_rng(0)
    objective = lambda z: penalty(z) + np.sum(abs(z - x) ** 2) / (2 * 0.5)
    z = np.asarray(operator(x, 0.5))
    assert operator.penalty(z) == pytest.approx(penalty(z))
    for size in (1e-1, 1e-4):
        nudges = size * rng.normal(size=(200, 2, *x.shape))
        others = z + nudges[:, 0] + nudges[:, 1] * (phase - 1)
        assert objective(z) < min(map(objective, others))


def test_zeros_are_exact_and_a_nan_stays():
    found = prox.l1(1.0)(jnp.array([0.3, -0.5, 0.75, np.nan]), 0.5)
    np.testing.assert_array_equal(found, [0, 0, 0.25, np.nan])


@pytest.mark.parametrize("make", [prox.l1, prox.group_lasso])
def test_the_derivative_at_a_zero_is_finite(make):
    total = lambda x, strength: make(strength)(x, 1.0).sum()
    slopes = jax.grad(total, (0, 1))(jnp.array([[0.0], [2.0]]), 0.5)
    chex.assert_trees_all_equal(slopes, (np.array([[0], [1]], "f"), -1))


def test_options_may_be_prefixes_and_traced():
    params = {"layer": {"w": X, "b": X[0]}, "free": X, "count": np.int32(5), "no": None}

    @jax.jit
    def apply(params, number):
        option = {"layer": number, "free": None, "count": number}
        return prox.l1(option)(params, 1.0), prox.box(upper=option)(params, 1.0)

    shrunk, clipped = apply(params, 1.0)
    chex.assert_trees_all_equal(
        shrunk, params | {"layer": {"w": 2 * (X > 1), "b": 2 * (X[0] > 1)}}
    )
    chex.assert_trees_all_equal(
        clipped, params | {"layer": {"w": X.clip(max=1), "b": X[0].clip(max=1)}}
    )


def test_a_projection_sees_the_whole_tree_and_can_be_pickled():
    ball = prox.from_projection(optax.projections.projection_l2_ball, scale=1.0)
    ball = pickle.loads(pickle.dumps(ball))
    found = ball([jnp.array(3.0), jnp.array(4.0)], 9.0)
    np.testing.assert_allclose([*found, ball.penalty(found)], [0.6, 0.8, 0], rtol=1e-6)


MISTAKES = {
    "strength must be finite and not negative": lambda: prox.l1({"w": -1.0}),
    "strength must hold real numbers": lambda: prox.l1("strong"),
    "lower must not be NaN": lambda: prox.box(np.nan),
    "lower must not exceed upper": lambda: prox.box(np.arange(3), 1)(X, 1.0),
    r"says nothing of params\['b'\]": lambda: prox.l1({"w": 1})({"w": X, "b": X}, 1.0),
    r"broadcast to the shape \(2, 1\)": lambda: prox.group_lasso(np.ones(3))(X, 1.0),
    r"upper for params must broadcast": lambda: prox.box(0, np.ones((4, 2, 3)))(X, 1.0),
    "is complex, so its bounds": lambda: prox.box(0)(1j * X, 1.0),
    "projection must be a function": lambda: prox.from_projection(1.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()

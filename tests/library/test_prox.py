"""Each ready-made prox minimises what it should, and names what is bad input."""

import collections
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
    "net": (prox.elastic_net(0.3, 2.0), lambda x: np.sum(0.3 * abs(x) + abs(x) ** 2)),
    "labels": (
        prox.group_lasso(np.array([0.2, 0.9]), labels=["b", "a", "b"]),
        lambda x: 0.2 * np.linalg.norm(x[:, 1]) + 0.9 * np.linalg.norm(x[:, ::2]),
    ),
    "nuclear": (prox.nuclear_norm(0.7), lambda x: 0.7 * np.linalg.norm(x, "nuc")),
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


@pytest.mark.parametrize("operator", [x for x, _ in PENALTIES.values()], ids=PENALTIES)
def test_an_operator_is_a_pytree(operator):
    found = jax.jit(lambda own: (own(X, 0.5), own.penalty(X)))(operator)
    chex.assert_trees_all_close(
        found, (operator(X, 0.5), operator.penalty(X)), atol=1e-6
    )


def test_a_projection_is_a_pytree_of_its_arrays_and_floats():
    top = lambda x, k, *, scale, mode: scale * jnp.where(x >= jnp.sort(x)[-k], x, 0)
    operator = prox.from_projection(top, 1, scale=np.array([1, 2], "f"), mode="top")
    found = jax.vmap(lambda own: own(jnp.array([1.0, 3.0]), 1.0))(operator)
    np.testing.assert_array_equal(found, [[0, 3], [0, 6]])


def test_a_dict_of_bounds_names_only_the_bounded_parameters():
    model = collections.namedtuple("Model", "rate offset")(-1.0, -1.0)
    bounded = prox.l1(0.0, lower={"model": {"rate": 0.0}}, upper={"top": 2.0})
    found = bounded({"model": model, "top": 5.0, "other": 5.0}, 1.0)
    assert found == {"model": (0, -1), "top": 2, "other": 5}


def test_a_traced_value_that_is_out_of_range_gives_nan():
    for make in (prox.l1, prox.group_lasso, lambda upper: prox.box(0.0, upper)):
        assert jnp.isnan(jax.jit(lambda x, make=make: make(x)(X, 1.0))(-1.0)).all()


@pytest.mark.parametrize("shape", [(3, 3), (4, 2), (2, 2, 4)])
@pytest.mark.parametrize("values", [(2, 0.2), (2, 2), (2, 0), (0, 0)])
@pytest.mark.parametrize("phase", [0, 1j], ids=["real", "complex"])
def test_the_nuclear_norms_derivative_at_any_singular_values(x64, shape, values, phase):
    rng = np.random.default_rng(0)
    x, change = rng.normal(size=(2, *shape)) + phase * rng.normal(size=(2, *shape))
    left, _, right = np.linalg.svd(x)
    x = left[..., :2] * values @ right[..., :2, :]
    found = nuclear_change(x, change)
    ends = [nuclear(x + h * change, 0.5 + 0.3 * h) for h in (1e-6, -1e-6)]
    np.testing.assert_allclose(found, np.subtract(*ends) / 2e-6, atol=1e-7)


def test_at_a_strength_of_zero_the_derivative_is_the_identity():
    for make in (prox.l1, prox.group_lasso, prox.nuclear_norm):
        _, change = jax.jvp(lambda x, make=make: make(0.0)(x, 1.0), (0 * X,), (X,))
        np.testing.assert_allclose(change, X, atol=1e-6)


def test_too_few_strengths_for_traced_labels_give_nan():
    operator = prox.group_lasso(np.ones(2), labels=[0, 1, 2])
    assert jnp.isnan(jax.jit(lambda own: own(X, 0.1))(operator)[0, 2])


@jax.jit
def nuclear(x, strength):
    return prox.nuclear_norm(strength)(x, 1.0)


@jax.jit
def nuclear_change(x, change):
    return jax.jvp(nuclear, (x, 0.5), (change, 0.3))[1]


MISTAKES = {
    r"lower\['rat'\] matches no parameter. There are: params\['rate'\]": lambda: (
        prox.box({"rat": 0})({"rate": X}, 1.0)
    ),
    r"upper\[0\] matches no parameter.* pass an array": lambda: prox.box(
        upper=[1, 2, 3]
    )(X, 1.0),
    r"says nothing of params\[1\]": lambda: prox.box([0])([X, X], 1.0),
    "labels for params must broadcast": lambda: prox.group_lasso(1, labels=[0, 1])(
        X, 1.0
    ),
    "is no matrix": lambda: prox.nuclear_norm(1.0)(X[0], 1.0),
    "ridge must be finite": lambda: prox.elastic_net(1.0, np.inf),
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

"""`proximal_agghb`, and what it shares with `auto_agghb`, also in runs and sweeps."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend
from scipy import optimize

from agghb_optax import agghb, auto_agghb, prox, proximal_agghb, run, sweep
from benchmarks.reference import NumpyProximal, soft_threshold

TARGET = np.array([3.0, -2.0, 0.5, 0.0], "f")


def distance(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def test_it_follows_a_numpy_loop_on_noisy_gradients_and_a_warm_up(x64):
    rng = np.random.default_rng(0)
    betas, weights, rates = (0, 0.5, 0.95), (2, 0.5, 1), np.linspace(0, 0.3, 30)
    schedule = lambda step: jnp.asarray(rates)[step]
    optimizer = proximal_agghb(schedule, prox.l1(0.4), betas, weights=weights)
    loop = NumpyProximal(lambda x, t: soft_threshold(x, 0.4 * t), betas, weights)
    x = expected = np.ones(4)
    state, update = optimizer.init(x), jax.jit(optimizer.update)
    for rate in rates:
        noise = rng.normal(size=4) - TARGET
        change, state = update(x + noise, state, x)
        x, expected = x + change, loop.step(expected, expected + noise, rate)
        np.testing.assert_allclose(x, expected, atol=1e-13)
        np.testing.assert_array_equal(x == 0, expected == 0)
    np.testing.assert_allclose(state.momentum, loop.buffers, atol=1e-12)
    assert state.penalty == pytest.approx(0.4 * abs(expected).sum())


def test_with_a_prox_that_does_nothing_it_is_agghb():
    """The updates are far below the rounding of the parameters."""
    x, settings = jnp.full(4, 1e6), {"betas": (0.5, 0.9), "weights": (1, 3)}
    ours = proximal_agghb(1e-3, lambda x, step_size: x, **settings)
    plain = agghb(1e-3, **settings)
    state, plain_state = ours.init(x), plain.init(x)
    for _ in range(3):
        change, state = ours.update(TARGET, state, x)
        expected, plain_state = plain.update(TARGET, plain_state)
        np.testing.assert_array_equal(change, expected)
    np.testing.assert_array_equal(state.momentum, plain_state[0].momentum)


def test_minibatches_reach_the_lassos_solution():
    loss = lambda x, key: distance(x + 0.3 * jax.random.normal(key, x.shape))
    schedule = lambda step: 0.01 * (1 - step.astype(float) / 3000)
    optimizer = proximal_agghb(schedule, prox.l1(1.0))
    result = run(loss, jnp.ones(4), optimizer, 3000, key=jax.random.key(0))
    np.testing.assert_allclose(result.params, [2, -1, 0, 0], atol=0.03)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_bounded_least_squares_agrees_with_scipy(with_prox, x64, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(30, 10)) / 6, rng.normal(size=30)
    lower = -rng.uniform(size=10)
    upper = np.where(rng.uniform(size=10) < 0.5, 0.2, np.inf)
    expected = optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14)
    loss = lambda x: jnp.sum((A @ x - b) ** 2) / 2
    optimizer = with_prox(prox.box(lower, upper))
    given = {"tolerance": 1e-9, "record": lambda x, _: x}
    result = run(loss, np.zeros(10), optimizer, 5000, **given)
    assert expected.active_mask.any() and result.steps[-1] < 5000
    np.testing.assert_allclose(result.params, expected.x, atol=1e-8)
    iterates = np.asarray(result.records)
    assert np.all((iterates >= lower - 1e-15) & (iterates <= upper + 1e-15))


@pytest.mark.parametrize(
    ("param", "grad"), [("bfloat16", "bfloat16"), ("float32", "bfloat16"), ("f2", "f4")]
)
def test_zeros_are_exact_in_any_dtypes(with_prox, param, grad):
    start = jnp.array([1.2345678, -0.777], param)
    small = lambda x: (x / 8).astype(grad)
    params, _ = descend(with_prox(prox.l1(1.0)), start, 20, small)
    assert (params.dtype, params.tolist()) == (param, [0, 0])


BAD_PROXES = {
    "must return a tree like the one that it gets": lambda x, t: x["w"],
    "and returned PyTreeDef.None": lambda x, t: None,
    r"result of prox .* params\['w'\], but has the shape \(1,\)": lambda x, t: {
        "w": x["w"][:1]
    },
}


@pytest.mark.parametrize("message", BAD_PROXES)
def test_a_bad_prox_is_named(with_prox, message):
    with pytest.raises(ValueError, match=message):
        descend(with_prox(BAD_PROXES[message]), {"w": jnp.ones(2)})


def test_other_mistakes(with_prox):
    optimizer, x = with_prox(prox.l1(1.0)), jnp.ones(2)
    with pytest.raises(ValueError, match=r"call update\(grads, state, params\)"):
        optimizer.update(x, optimizer.init(x))
    with pytest.raises(ValueError, match="params must be a tree like the gradients"):
        optimizer.update(x, optimizer.init(x), {"x": x})
    with pytest.raises(ValueError, match="another optimizer"):
        optimizer.update(x, agghb(0.1).init(x), x)
    with pytest.raises(TypeError, match="prox must be a function"):
        with_prox(0.1)
    with pytest.raises(TypeError, match=r"prox must be .* such as prox\.l1\(0\.1\)"):
        with_prox(prox.l1)


def test_a_function_that_would_misread_the_step_size_is_refused(with_prox):
    def project_onto_ball(x, size): ...
    def simplex(x, value=1.0): ...
    def project_onto_cone(x, step_size): ...
    def threshold(x, t=1.0): ...

    theirs = optax.projections.projection_l2_ball, optax.projections.projection_box
    for function in (*theirs, project_onto_ball, simplex, lambda x, radius: x):
        with pytest.raises(TypeError, match=r"pass prox\.from_projection"):
            with_prox(function)
    for function in (project_onto_cone, threshold, lambda x, strength: x):
        assert isinstance(with_prox(function), optax.GradientTransformation)


# Rounding, and a start outside the constraint

BALL = prox.from_projection(optax.projections.projection_l2_ball, 3.0)


@pytest.mark.parametrize("operator", [prox.box(-3.0), BALL], ids=["box", "ball"])
@pytest.mark.parametrize("rate", [0.01, optax.linear_schedule(1e-6, 0.01, 100)])
def test_a_start_outside_the_set_is_like_a_start_at_its_edge(operator, rate):
    optimizer, slope = proximal_agghb(rate, operator), lambda x: jnp.full(1, -1.0)
    outside, edge = (
        descend(optimizer, jnp.full(1, x), 20, slope) for x in (-1e3, -3.0)
    )
    chex.assert_trees_all_close(outside, edge, atol=1e-3)


PENALTIES = {
    "l1": (prox.l1, lambda x: abs(x).sum()),
    "ridge": (lambda x: prox.elastic_net(None, x), lambda x: jnp.sum(x**2) / 2),
    "groups": (prox.group_lasso, lambda x: jnp.linalg.norm(x, axis=1).sum()),
    "nuclear": (prox.nuclear_norm, lambda x: jnp.linalg.svdvals(x).sum()),
}


@pytest.mark.parametrize(("make", "penalty"), PENALTIES.values(), ids=PENALTIES)
def test_a_penalty_below_the_rounding_still_reaches_the_buffers(make, penalty):
    x = jnp.array([[3.0, -1.0], [1.0, 2.0]])
    _, state = descend(proximal_agghb(1e-5, make(1e-4)), x, 1, jnp.zeros_like)
    expected = 1e-4 * jax.grad(penalty)(x)
    np.testing.assert_allclose(state.momentum, [expected] * 3, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("side", [1, -1])
def test_no_iterate_crosses_a_tiny_bound(with_prox, dtype, side):
    bound = {"lower" if side == 1 else "upper": side * 1e-10}
    start = side * jnp.array([1.0, 0.3, 70.0, -10.0], dtype)
    loss = lambda x: side * 1000 * x.sum()
    optimizer = with_prox(prox.box(**bound))
    result = run(loss, start, optimizer, 20, record=lambda x, _: x)
    distances = side * np.asarray(result.records[1:], float)
    assert distances.min() >= 0.99e-10
    np.testing.assert_allclose(distances[-1], 1e-10, rtol=0.01)


# In runs and sweeps


def test_a_rate_of_zero_neither_stops_a_run_nor_forgets_the_subgradient():
    """The start is the loss's own minimum."""
    schedule = lambda step: jnp.where((step < 3) | (step > 1500), 0, 0.2)
    optimizer = proximal_agghb(schedule, prox.l1(1.0))
    runs = [run(distance, TARGET, optimizer, 2000, tolerance=x) for x in (1e-4, None)]
    for result in runs:
        np.testing.assert_allclose(result.params, [2, -1, 0, 0], atol=1e-3)
        assert result.grad_norm[-1] <= 1e-4


def test_it_waits_for_the_leaves_of_another_optimizer(with_prox):
    loss = lambda params: distance(params[0]) + distance(params[1])
    optimizers = {"boxed": with_prox(prox.box(-1.0, 1.0)), "slow": optax.sgd(0.01)}
    optimizer = optax.multi_transform(optimizers, ["boxed", "slow"])
    result = run(loss, [jnp.zeros(4)] * 2, optimizer, 3000, tolerance=1e-3)
    assert result.steps[-1] < 3000
    np.testing.assert_allclose(result.params, [TARGET.clip(-1, 1), TARGET], atol=1e-3)


def test_a_warm_start_with_another_strength_goes_on(with_prox):
    first = run(distance, TARGET, with_prox(prox.l1(1.0)), 3000, tolerance=1e-5)
    given = {"state": first.state, "tolerance": 1e-4}
    second = run(distance, first.params, with_prox(prox.l1(0.25)), 3000, **given)
    np.testing.assert_allclose(second.params, [2.75, -1.75, 0.25, 0], atol=1e-4)


def test_a_sweep_draws_a_lasso_path_and_records_its_objective(with_prox):
    strengths = np.array([0.25, 1.0, 2.5, 4.0], "f")
    make = lambda strength: with_prox(prox.l1(strength))
    record = lambda x, state: distance(x) + state.penalty
    given = {"tolerance": 1e-5, "record": record, "record_every": 10}
    runs = sweep(distance, jnp.ones(4), make, strengths, 3000, **given)
    path = soft_threshold(TARGET, strengths[:, None])
    np.testing.assert_allclose(runs.params, path, atol=1e-5)
    np.testing.assert_array_equal(runs.params == 0, path == 0)
    objectives = ((path - TARGET) ** 2).sum(1) / 2 + strengths * abs(path).sum(1)
    np.testing.assert_allclose(runs.records[:, -1], objectives, rtol=1e-5)
    np.testing.assert_allclose(runs.records[:, 0], 7.125 + 4 * strengths)
    assert np.all(runs.grad_norm[:, -1] <= 1e-5)


def test_best_index_goes_by_the_whole_objective():
    """A run that hardly leaves the loss's own minimum has the least loss."""
    rates, lasso = np.array([1e-6, 0.1], "f"), prox.l1(1.0)
    runs = sweep(distance, TARGET, lambda rate: proximal_agghb(rate, lasso), rates, 300)
    assert (runs.loss[:, -1].argmin(), runs.best_index()) == (0, 1)
    own = lambda rate: proximal_agghb(rate, lambda x, t: lasso(x, t))
    with pytest.raises(ValueError, match="leaves out the penalty"):
        sweep(distance, TARGET, own, rates, 3).best_index()


def test_a_loss_that_must_rise_far_has_not_diverged():
    optimizer = auto_agghb(prox.box(-1.0, 1.0))
    result = run(lambda x: 1e9 * distance(x), TARGET, optimizer, 100, tolerance=1e3)
    assert not result.diverged
    chex.assert_trees_all_close(result.params, TARGET.clip(-1, 1), atol=1e-5)

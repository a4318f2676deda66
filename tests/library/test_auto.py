"""`auto_agghb` is hard to break. Each test is a sweep over seeded random problems."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import make_step
from scipy import optimize

from agghb_optax import auto_agghb, prox, run, sweep
from benchmarks.reference import soft_threshold

RUNS = 32


def solve(loss, starts, steps, *args, operator=lambda *args: None, **given):
    """One run for each row of the starts and the args. The prox may depend on those."""
    given["in_axes"] = {"params": 0, "args": 0}
    make = lambda own_args: auto_agghb(operator(*own_args))
    return sweep(loss, starts, make, args, steps, args=args, **given)


def quadratics(condition, dtype=float, size=8):
    """Random Hessians with this condition number, and their minimisers."""
    rng = np.random.default_rng(0)
    bases = np.linalg.qr(rng.normal(size=(RUNS, size, size))).Q
    curvatures = np.geomspace(1 / condition, 1, size)
    hessians = bases * curvatures @ bases.transpose(0, 2, 1)
    return hessians.astype(dtype), rng.normal(size=(RUNS, size)).astype(dtype)


def quadratic(x, hessian, best):
    return (x - best) @ hessian @ (x - best) / 2


def test_it_needs_about_the_root_of_the_condition_number_of_steps(x64):
    hessians, best = quadratics(1e4)
    runs = solve(quadratic, 0 * best, 2500, hessians, best, record_every=2500)
    np.testing.assert_allclose(runs.params, best, atol=1e-6)


def test_the_losss_scale_does_not_matter():
    hessians, best = quadratics(100, "f")
    scales = np.geomspace(1e-18, 1e18, RUNS, dtype="f")[:, None, None]
    runs = solve(quadratic, 0 * best, 300, scales * hessians, best)
    assert not runs.diverged.any()
    np.testing.assert_allclose(runs.params, best, atol=1e-4)


@pytest.mark.parametrize("offset", [0, 1e-7])
def test_a_start_at_the_solution_stays_there(offset):
    hessians, best = quadratics(100, "f")
    given = {"record": lambda x, *_: x}
    runs = solve(quadratic, best + np.float32(offset), 300, hessians, best, **given)
    assert abs(runs.records - best[:, None]).max() <= (0 if offset == 0 else 2e-3)
    np.testing.assert_allclose(runs.params, best, atol=1e-5)


OPERATORS = {
    "none": lambda *args: None,
    "l1": lambda *args: prox.l1(0.05),
    "all zero": lambda *args: prox.l1(10.0),
    "box": lambda *args: prox.box(-0.3, 0.3),
}


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
@pytest.mark.parametrize("shift", [1, 0], ids=["", "minimum at zero"])
@pytest.mark.slow
def test_thousands_of_float32_steps_after_convergence(operator, shift):
    hessians, best = quadratics(100, "f")
    given = {"operator": operator, "record": lambda x, *_: x}
    runs = solve(quadratic, 5 + best, 8000, hessians, shift * best, **given)
    assert abs(runs.records[:, 500:] - runs.params[:, None]).max() < 1e-3
    assert np.median(runs.grad_norm[:, -1]) < 1e-5
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(runs.state))


def test_a_start_where_the_gradient_is_zero_but_the_penalty_pulls():
    _, best = quadratics(1, "f")
    scales = np.geomspace(1e-9, 1e9, RUNS, dtype="f")
    loss = lambda x, best, scale: scale * jnp.sum((x - best) ** 2) / 2
    operator = lambda best, scale: prox.l1(scale / 2)
    runs = solve(loss, best, 100, best, scales, operator=operator)
    np.testing.assert_allclose(runs.params, soft_threshold(best, 0.5), atol=1e-5)


def test_a_start_outside_the_set_and_the_domain():
    """The gradient at the start is NaN."""
    _, best = quadratics(1, "f")
    loss = lambda x, best: jnp.sum((jnp.sqrt(x) - abs(best)) ** 2)
    operator = lambda best: prox.box(0.25, 4.0)
    runs = solve(loss, -abs(best) - 1, 300, best, operator=operator, tolerance=1e-5)
    assert not runs.diverged.any()
    np.testing.assert_allclose(runs.params, (best**2).clip(0.25, 4), atol=1e-3)


SHAPES = {
    "overflows": (lambda z: jnp.exp(z) - z, -200, 80),
    "steep both ways": (jnp.cosh, -80, 80),
    "flat far off": (lambda z: -jnp.exp(-(z**2) / 2), -5, 5),
    "linear far off": (lambda z: jnp.sqrt(1 + z**2), -1e4, 1e4),
    "has a domain": (lambda z: z - jnp.log(1 + z), -0.999, 1000),
    "has no gradient outside": (lambda z: z - 2 * jnp.sqrt(1 + z), -0.999, 1000),
}


@pytest.mark.parametrize(("shape", "low", "high"), SHAPES.values(), ids=SHAPES)
@pytest.mark.slow
def test_awkward_shapes_with_their_minimum_at_zero(shape, low, high):
    starts = np.linspace(low, high, RUNS, dtype="f")
    runs = solve(lambda x, _: shape(x), starts, 1000, starts, record_every=1)
    assert not runs.diverged.any()
    np.testing.assert_allclose(runs.params, 0, atol=1e-4)


def test_a_tolerance_does_not_take_an_undone_step_for_divergence():
    result = run(lambda x: x - jnp.log(x), 500.0, auto_agghb(), 999, tolerance=1e-5)
    assert np.isnan(result.loss).any() and not result.diverged
    assert result.params == pytest.approx(1, abs=1e-4)
    hopeless = run(jnp.sqrt, -1.0, auto_agghb(), 9, tolerance=1e-5)
    assert (hopeless.diverged, hopeless.params) == (True, -1)


def test_the_record_after_an_undone_step_is_finite():
    loss = lambda x: x - 2 * jnp.sqrt(x)
    result = run(loss, 50.0, auto_agghb(prox.l1(1.0)), 100, record=lambda x, _: x)
    assert np.any(result.records <= 0)
    np.testing.assert_array_equal(np.isfinite(result.grad_norm), result.records > 0)


def test_a_linear_loss_ends_in_a_corner_and_stays():
    _, slopes = quadratics(1, "f")
    operator = lambda slopes: prox.box(-1.0, 2.0)
    runs = solve(jnp.vdot, 0 * slopes, 2000, slopes, operator=operator)
    np.testing.assert_array_equal(runs.params, np.where(slopes > 0, -1, 2))


def test_it_does_not_cycle_where_a_tuned_heavy_ball_does(x64):
    """The slope is piecewise linear, as in Lessard, Recht and Packard's example."""
    rng = np.random.default_rng(0)
    knots = np.sort(rng.uniform(-5, 5, (RUNS, 6)))
    curvatures = rng.choice([0.01, 1, 25, 1000], (RUNS, 7))
    knots[0], curvatures[0] = [1, 2, 6, 7, 8, 9], [25, 1, 25, 25, 25, 25, 25]

    def loss(x, knots, curvatures):
        bends = jnp.diff(curvatures)
        kinks = jax.nn.relu(x - knots) ** 2 - 2 * x * jax.nn.relu(-knots)
        return (curvatures[0] * x**2 + bends @ kinks) / 2

    runs = solve(loss, np.full(RUNS, 3.3), 1000, knots, curvatures)
    np.testing.assert_allclose(runs.params, 0, atol=1e-6)


SHARP_BENDS = {
    "rounded abs": lambda z: jnp.sum(jnp.sqrt(1 + z**2)),
    "rounded max": lambda z: jax.nn.logsumexp(jnp.concatenate([z, -z])),
}


@pytest.mark.parametrize("shape", SHARP_BENDS.values(), ids=SHARP_BENDS)
@pytest.mark.slow
def test_it_does_not_leap_over_sharp_bends_for_ever(shape, x64):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(RUNS, 12, 5)) * rng.lognormal(size=(RUNS, 1, 5))
    starts = 1000 * rng.normal(size=(RUNS, 5))
    loss = lambda x, matrix: shape(matrix @ x)
    runs = solve(loss, starts, 5000, matrices, record_every=5000)
    np.testing.assert_allclose(runs.params, 0, atol=1e-6)


@pytest.mark.slow
def test_non_convex_losses_end_where_scipy_finds_nothing_lower(x64):
    def loss(x, phases):
        valley = jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return valley + jnp.sum(jnp.sin(5 * x + phases))

    _, phases = quadratics(1, size=4)
    runs = solve(loss, 2 * phases[::-1], 3000, phases, tolerance=1e-7)
    value_and_grad = jax.jit(jax.value_and_grad(loss))
    for x, own_phases, value in zip(runs.params, phases, runs.loss[:, -1], strict=True):
        polished = optimize.minimize(value_and_grad, x + 1e-3, (own_phases,), jac=True)
        assert value <= polished.fun + 1e-9


@pytest.mark.parametrize("noise", [{"key": jax.random.key(0)}, {"batches": np.ones(9)}])
def test_minibatches_are_refused(noise):
    optimizer = optax.chain(optax.zero_nans(), auto_agghb())
    with pytest.raises(ValueError, match=r"exact gradients.*proximal_agghb"):
        run(lambda x, **_: x**2, 1.0, optimizer, 9, **noise)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_a_derivative_is_refused(transform):
    end = lambda strength: run(jnp.square, 1.0, auto_agghb(prox.l1(strength)), 3).params
    with pytest.raises(TypeError, match="Use minimize"):
        transform(end)(0.1)


@pytest.mark.parametrize(("chosen", "used"), [(None, "highest"), ("bfloat16",) * 2])
def test_the_loss_is_traced_at_full_precision_unless_one_is_chosen(chosen, used):
    seen = set()
    loss = lambda x: seen.add(jax.config.jax_default_matmul_precision) or x**2
    with jax.default_matmul_precision(chosen):
        run(loss, 1.0, auto_agghb(), 3)
    assert seen == {used}


def test_under_apply_if_finite_a_run_still_undoes_a_step():
    optimizer = optax.apply_if_finite(auto_agghb(), max_consecutive_errors=1000)
    result = run(lambda x: x - 2 * jnp.sqrt(x), 50.0, optimizer, 200)
    assert np.isnan(result.loss).any()
    assert float(result.params) == pytest.approx(1, abs=1e-4)


def test_with_no_value_a_leap_over_a_logarithms_pole_is_undone():
    def end(start):
        def step(carry, _):
            x, state = carry
            return make_step(auto_agghb())(x, state, 1 - 1 / x), None

        return jax.lax.scan(step, (start, auto_agghb().init(start)), length=300)[0][0]

    np.testing.assert_allclose(jax.vmap(end)(jnp.geomspace(0.01, 1000, RUNS)), 1, 1e-3)

"""The lemmas, each step of the proofs, and the bounds, along real trajectories."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend, make_step, numpy_iterates

from agghb_optax import agghb, run, theory

pytestmark = pytest.mark.usefixtures("x64")
K = 300
SEEDS = range(12)


def loss(x, matrix, mu, wave):
    """Zero at x = 0, its minimum. Convex if ``wave`` is 0."""
    z = matrix @ x
    convex = jnp.logaddexp(z, -z) - np.log(2)
    return jnp.sum((1 - wave) * convex + wave * (1 - jnp.cos(z))) + mu * x @ x / 2


@jax.jit
def simulate(x0, problem, rate, betas, weights, average):
    optimizer = optax.chain(
        agghb(rate, betas, weights=weights), theory.average_iterates(*average)
    )

    def record(x, state, *problem):
        return {
            "x": x,
            "g": jax.grad(loss)(x, *problem),
            "V": state[0][0].momentum,
            "virtual": theory.virtual_iterate(x, state, rate, betas, weights),
            "mean_loss": loss(state[1].average, *problem),
        }

    result = run(loss, x0, optimizer, K, args=problem, record=record)
    return {"f": result.loss, **result.records}


def random_run(seed, pick_rate, mu=0.0, wave=0.0, weighted=False):
    """A run with unequal step sizes, at the rate that ``pick_rate`` finds for it."""
    rng = np.random.default_rng(seed)
    m, matrix = 1 + seed % 3, rng.normal(size=(8, 5))
    betas, weights = rng.choice([0, 0.2, 0.5, 0.9], m), rng.uniform(0.2, 1, m)
    betas[0] = rng.uniform(0.05, 0.95)
    L, x0 = np.linalg.norm(matrix, 2) ** 2 + mu, 2 * rng.normal(size=5)
    setting = (L, pick_rate(rng, L, betas, weights), betas, weights)
    c = theory.constants(*setting[1:])
    records = simulate(x0, (matrix, mu, wave), *setting[1:], (mu * weighted, c.F))
    shares = setting[1] * weights / m
    return SimpleNamespace(
        **jax.device_get(records),
        **vars(c),
        L=L,
        betas=betas,
        c=shares,
        setting=setting,
    )


def safe_rate(rng, L, betas, weights):
    return rng.choice([0.3, 1, 1.98]) * theory.safe_stepsize(L, betas, weights)


def squares(vectors):
    return np.sum(vectors**2, axis=-1)


def at_most(left, right):
    return np.all(left <= right + 1e-11)


def assert_bounded(errors, guarantee):
    """errors[k] is the error after k + 1 steps."""
    assert at_most(errors, np.array([guarantee.bound(k + 1) for k in range(K)]))


@pytest.mark.parametrize("seed", SEEDS)
def test_virtual_iterate_descends_by_the_effective_step(seed):
    r = random_run(seed, safe_rate, wave=1.0)
    np.testing.assert_array_equal(r.virtual[0], r.x[0])
    np.testing.assert_allclose(np.diff(r.virtual, axis=0), -r.F * r.g[:-1], atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mu", [0.0, 2.0])
def test_the_papers_lemmas_and_convex_theorem(seed, mu):
    pick = lambda rng, L, betas, weights: theory.convex_stepsize(L, betas, mu)
    r = random_run(seed, pick, mu, weighted=True)
    decay, lag = 1 - r.F * mu / 2, 3 * r.L * r.F * squares(r.x - r.virtual)
    progress = decay * squares(r.virtual[:-1]) - squares(r.virtual[1:])
    assert at_most(r.F / 2 * r.f[:-1], progress + lag[:-1])
    w = decay ** -np.arange(1.0, K + 2)
    assert at_most(np.cumsum(w * lag), r.F / 4 * np.cumsum(w * r.f))
    R = np.linalg.norm(r.x[0])
    guarantee = theory.convex_guarantee(*r.setting, distance=R, mu=mu, theorem="paper")
    assert_bounded(r.mean_loss[1:], guarantee)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("theorem", ["safe", "paper", "repaired"])
def test_nonconvex_bounds(seed, theorem):
    paper_rate = lambda rng, L, betas, weights: theory.nonconvex_stepsize(L, betas)
    r = random_run(seed, safe_rate if theorem == "safe" else paper_rate, wave=1.0)
    guarantee = theory.nonconvex_guarantee(*r.setting, gap=r.f[0], theorem=theorem)
    # The proofs bound the mean, which is more than the minimum.
    assert_bounded(np.cumsum(squares(r.g[:-1])) / np.arange(1, K + 1), guarantee)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("wave", [0.0, 1.0], ids=["convex", "nonconvex"])
def test_each_step_of_the_safe_proof(seed, wave):
    r = random_run(seed, safe_rate, wave=wave)
    g, V = r.g[:-1], r.V[1:]
    each = np.cumsum(np.einsum("kn,kin->ki", g, V), axis=0)
    S, moves = each @ r.c, np.cumsum(squares(np.diff(r.x, axis=0)))
    assert at_most((1 - r.betas) * np.cumsum(squares(V), axis=0), each)  # (a)
    assert at_most(r.G * np.cumsum(squares(g)), S)  # (b)
    assert at_most(moves, r.F * S)  # (c)
    assert at_most(r.f[1:], r.f[0] - (1 - r.L * r.F / 2) * S)  # (d)
    assert at_most(r.f, r.f[0])
    if not wave:
        R = np.linalg.norm(r.x[0])
        right = R**2 + 2 * r.F * each @ (r.c / (1 - r.betas))
        assert at_most(2 * r.F * np.cumsum(r.f[:-1]), right)  # (e)
        guarantee = theory.convex_guarantee(*r.setting, distance=R, gap=r.f[0])
        assert_bounded(r.mean_loss[:-1], guarantee)
        assert_bounded(r.mean_loss[1:], guarantee)


@pytest.mark.parametrize("mu", [0.0, 1e-14, 0.5])
def test_average_matches_the_explicit_weights(mu):
    optimizer = optax.chain(agghb(0.05), theory.average_iterates(mu, 0.4))
    _, state = descend(optimizer, {"x": np.ones(2), "n": 3}, 40)
    xs = numpy_iterates(lambda x: x, np.ones(2), 40, 0.05, (0, 0.9, 0.99))
    expected = np.average(xs, 0, (1 - mu * 0.2) ** -np.arange(1.0, 42))
    np.testing.assert_allclose(state[1].average["x"], expected, rtol=1e-11)
    assert state[1].average["n"] == 3


@pytest.mark.parametrize("unit", [1, -1 + 1j])
def test_average_does_not_stall_far_from_the_origin(unit):
    """x jumps from 998 to 1000. Rounding to nearest leaves the mean 0.008 short."""
    start, steps = (
        jnp.asarray(998 * unit, "complex64" if unit != 1 else "float32"),
        200_000,
    )
    average = theory.average_iterates()
    step = lambda state, _: (
        average.update(0 * start, state, start + 2 * unit)[1],
        None,
    )
    state, _ = jax.lax.scan(step, average.init(start), length=steps)
    expected = (1000 - 2 / (steps + 1)) * unit
    assert complex(state.average) == pytest.approx(expected, abs=3e-4)  # Five units.


def test_average_can_be_differentiated():
    optimizer = optax.chain(optax.sgd(0.5), theory.average_iterates())
    slope = jax.grad(lambda x: descend(optimizer, x, 2)[1][1].average)(jnp.float32(0.7))
    assert slope == pytest.approx((1 + 0.5 + 0.25) / 3)


def test_average_does_not_overflow():
    optimizer = optax.chain(optax.sgd(1.0), theory.average_iterates(1.0, 1.0))
    result = run(lambda x: -x, 0.0, optimizer, 5000, record_every=5000)
    # The weights double each step, up to 2**5001, so the mean trails x by one step.
    assert result.state[1].average == pytest.approx(4999, rel=1e-12)


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_average_can_be_donated_and_is_float32(dtype):
    optimizer = optax.chain(agghb(1.0), theory.average_iterates())
    x, step = jnp.ones(2, dtype), jax.jit(make_step(optimizer), donate_argnums=(0, 1))
    _, state = step(x, optimizer.init(x), jnp.ones_like(x))
    np.testing.assert_array_equal(state[1].average, np.full(2, 0.5, "f"), strict=True)


def test_bad_arguments():
    x, average = jnp.ones(2), theory.average_iterates()
    with pytest.raises(ValueError, match="needs params"):
        average.update(x, average.init(x))
    with pytest.raises(ValueError, match=r"^F is needed"):
        theory.average_iterates(0.1)
    with pytest.raises(ValueError, match="below 2"):
        theory.average_iterates(1, 2)
    with pytest.raises(ValueError, match="one ScaleByAggHBState, got 0"):
        theory.virtual_iterate(x, optax.sgd(0.1, 0.9).init(x), 0.1, (0.9,))
    with pytest.raises(ValueError, match=r"\(1, 2\).*\(3, 2\)"):
        theory.virtual_iterate(x, agghb(0.1).init(x), 0.1, (0.9,))

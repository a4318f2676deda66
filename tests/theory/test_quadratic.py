import numpy as np
import pytest

from agghb_optax import agghb, run, sweep, theory

BUFFERS = [
    ((0.0, 0.9, 0.99), None),
    ((0.9, 0.95, 0.99), None),
    ((0.3, 0.8), (2.0, 0.5)),
    ((0.0, 0.9, 0.9), (4.0, 1.0, 1.0)),
    ((0.5, 0.999), (1.0, 0.0)),
]


def quadratic(x, curvatures):
    return x @ (curvatures * x) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("betas", "weights"), BUFFERS)
@pytest.mark.parametrize("fraction", [0.05, 0.6])
def test_rate_is_the_decay_of_a_run(x64, betas, weights, fraction):
    curvatures = np.geomspace(0.02, 2, 200)
    rate = fraction * theory.stability_limit(2, betas, weights)
    expected = theory.quadratic_rate(2, rate, betas, weights, mu=0.02)
    K = int(np.log(1e-120) / np.log(expected))
    optimizer = agghb(rate, betas, weights=weights)
    norms = run(quadratic, np.ones(200), optimizer, K, args=(curvatures,)).grad_norm
    slope = np.polyfit(np.arange(K // 2, K + 1), np.log(norms[K // 2 :]), 1)[0]
    assert slope == pytest.approx(np.log(expected), rel=0.01)


@pytest.mark.parametrize(("betas", "weights"), BUFFERS)
def test_stability_limit_is_sharp(x64, betas, weights):
    rates = theory.stability_limit(3, betas, weights) * np.array([0.999, 1.001])
    make = lambda rate: agghb(rate, betas, weights=weights)
    result = sweep(
        quadratic, np.ones(2), make, rates, 20_000, args=(np.array([1.0, 3]),)
    )
    assert result.loss[0, -1] < 1e-20
    assert result.diverged.tolist() == [False, True]
    for mu in (0, 1):
        inside, outside = (
            theory.quadratic_rate(3, r, betas, weights, mu=mu) for r in rates
        )
        assert inside <= 1 < outside
        assert (inside == 1) == (mu == 0)


@pytest.mark.parametrize("kappa", [4, 1e3, 1e8])
def test_polyaks_rate(kappa):
    best = (kappa**0.5 - 1) / (kappa**0.5 + 1)
    rate = theory.quadratic_rate(kappa, 4 / (kappa**0.5 + 1) ** 2, (best**2,), mu=1)
    assert 1 - rate == pytest.approx(1 - best, rel=1e-3)


def test_accurate_near_beta_one():
    beta = 1 - 1e-9
    rate = theory.quadratic_rate(1, 1e-9, (beta,), mu=1e-3)
    assert 1 - rate == pytest.approx((1 - beta) / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_no_curvature_inside_the_interval_is_worse_than_its_ends(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 6)
    betas, gammas = 1 - 10 ** rng.uniform(-3, 0, m), 10 ** rng.uniform(-3, 0, m)
    limit = theory.stability_limit(1, betas, gammas)
    mu, L = np.sort(limit * 10 ** rng.uniform(-5, 0.2, 2))

    def radius(curvature):  # Of the step as a matrix on (x, V_1 ... V_m).
        buffers = np.column_stack([np.full(m, curvature), np.diag(betas)])
        x = np.eye(m + 1)[0] - gammas @ buffers / m
        return np.abs(np.linalg.eigvals(np.vstack([x, buffers]))).max()

    expected = max(map(radius, np.geomspace(mu, L, 500)))
    found = theory.quadratic_rate(L, 1, betas, gammas, mu=mu)
    assert found == pytest.approx(expected, rel=1e-10)

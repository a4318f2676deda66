"""Steps 1 to 5 of the proofs along NumPy runs, and exact noisy expectations."""

from types import SimpleNamespace

import numpy as np
import pytest

from agghb_optax import theory

K = 200


def squares(vectors):
    return np.sum(vectors**2, axis=-1)


def setting(rng, L, LF):
    m = rng.integers(1, 4)
    betas, weights = rng.choice([0, 0.3, 0.7, 0.9], m), rng.uniform(0.2, 1, m)
    return L, LF * theory.safe_stepsize(L, betas, weights), betas, weights


def simulate(seed, noise=0.0, mu=0.3, wave=0.0):
    """The minimum is 0 at x = 0. Index k of V is the buffer before step k."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 4))
    given = setting(rng, np.linalg.norm(A, 2) ** 2 + mu, rng.choice([0.1, 0.9, 1.9]))
    L, rate, beta, weights = given
    c, si = rate * weights / len(beta), 1 - beta

    def f(x):
        z = x @ A.T
        each = (1 - wave) * (np.logaddexp(z, -z) - np.log(2)) + wave * (1 - np.cos(z))
        return each.sum(-1) + mu * squares(x) / 2

    def gradient(x):
        z = x @ A.T
        return ((1 - wave) * np.tanh(z) + wave * np.sin(z)) @ A + mu * x

    errors = noise * rng.normal(size=(K, 4))
    x, V = [rng.normal(size=4)], [np.zeros((len(beta), 4))]
    for error in errors:
        V.append(beta[:, None] * V[-1] + gradient(x[-1]) + error)
        x.append(x[-1] - c @ V[-1])
    x, V, F = np.array(x), np.array(V), sum(c / si)
    q, exact, virtual = 1 - L * F / 2, gradient(x[:-1]), x - (c * beta / si) @ V
    turn, size = beta / 2 * squares(np.diff(V, axis=0)), squares(V)
    E = f(x) + size @ (c * beta / 2)
    Z = squares(virtual) / (2 * F) - size @ (c * beta / (2 * si))
    D, sq, g = (q * si * size[1:] + turn) @ c, si.min() * q, exact + errors
    return SimpleNamespace(**locals())


def identity(r):
    right = r.si * r.size[1:] + r.turn + r.beta / 2 * np.diff(r.size, axis=0)
    return abs(np.einsum("kn,kin->ki", r.g, r.V[1:]) - right), 1e-9


def energy_falls(r):
    """The last term's mean is c times the variance."""
    return r.D, -np.diff(r.E) + np.einsum("kn,kn->k", r.errors, r.c @ r.V[1:])


def loss_to_buffers(r):
    return (r.si * r.size[1:] + r.turn) @ (r.c / r.si)


def distance_falls(r):
    right = np.sum(r.g * r.x[:-1], -1) + r.F / 2 * squares(r.g) - loss_to_buffers(r)
    return abs(-np.diff(r.Z) - right), 1e-8


def energy_pays_for_the_buffers(r):
    return loss_to_buffers(r), r.D / r.sq


def convex_sum_falls(r):
    from_noise = np.sum(r.errors * (r.c @ r.V[1:] / r.sq - r.x[:-1]), -1)
    return r.f(r.x[:-1]), -np.diff(r.Z + r.E / r.sq) + from_noise


def potential(r):
    return r.Z + 2 * r.E / r.sq, r.size @ (r.c * r.beta / 2 * (2 / r.sq - 1 / r.si))


def potential_falls(r):
    phi, P = potential(r)
    return (r.f(r.x) + r.mu / 2 * squares(r.x) + r.sq * P)[:-1], -np.diff(phi)


def potential_is_small(r):
    phi, P = potential(r)
    return phi, squares(r.x) / r.F + 2 / r.sq * r.f(r.x) + 3 * P


def potential_bounds_the_loss(r):
    return 2 / r.sq * r.f(r.x), potential(r)[0]


def linear_rate(r):
    start = {"distance": np.linalg.norm(r.x[0]), "gap": r.f(r.x[0])}
    guarantee = theory.strongly_convex_guarantee(*r.given, mu=r.mu, **start)
    return r.f(r.x[1:]), np.array([guarantee.bound(k + 1) for k in range(K)])


def virtual_loss_falls(r):
    """Terms that are linear in the error, whose mean is 0, are kept."""
    linear = np.sum(r.errors * (r.L * r.F * r.exact - r.gradient(r.virtual[:-1])), -1)
    right = (
        -np.diff(r.f(r.virtual)) + r.F * linear + r.L * r.F**2 / 2 * squares(r.errors)
    )
    lag = r.F * r.L**2 / 2 * squares(r.x - r.virtual)[:-1]
    return r.F / 2 * squares(r.exact), right + lag + r.L * r.F**2 / 2 * squares(r.exact)


def lag_is_small(r):
    return squares(r.x - r.virtual)[1:], sum(r.c * r.beta**2 / r.si**3) * r.D / r.q


NOISY, WAVY = {"noise": 0.5}, {"noise": 0.5, "wave": 1.0}
STEPS = {
    energy_falls: WAVY,
    energy_pays_for_the_buffers: WAVY,
    convex_sum_falls: NOISY,
    potential_falls: {},
    potential_is_small: {},
    potential_bounds_the_loss: {},
    linear_rate: {},
    virtual_loss_falls: WAVY,
    lag_is_small: WAVY,
}


@pytest.mark.parametrize(
    "equality", [identity, distance_falls], ids=lambda f: f.__name__
)
def test_equality_holds(equality):
    for seed in range(20):
        difference, rounding = equality(simulate(seed, **WAVY))
        assert difference.max() < rounding


@pytest.mark.parametrize("step", STEPS, ids=lambda f: f.__name__)
def test_step_holds_and_would_not_at_three_times_the_strength(step):
    sides = [step(simulate(seed, **STEPS[step])) for seed in range(40)]
    holds = lambda factor: all(np.all(factor * a <= b + 1e-10) for a, b in sides)
    assert holds(1)
    assert not holds(3)


def expectations(curvature, noise, steps, L, rate, betas, weights):
    """E f(mean of x_0 ... x_{K-1}), and the mean of E |gradient|^2, from x_0 = 1.

    The second moments of (x, V_1 ... V_m, the sum of past x) obey a linear recursion.
    """
    m, c = len(betas), rate * weights / len(betas)
    A = np.eye(m + 2)
    A[1:-1] = np.column_stack([np.full(m, curvature), np.diag(betas), np.zeros(m)])
    A[0] -= c @ A[1:-1]
    A[-1, 0] = 1
    b, moments, found = noise * np.r_[-c.sum(), np.ones(m), 0], np.zeros_like(A), []
    moments[0, 0] = 1
    for _ in range(steps):
        square = moments[0, 0]
        moments = A @ moments @ A.T + np.outer(b, b)
        found.append((moments[-1, -1], square))
    sums, each = np.transpose(found)
    k = np.arange(1, steps + 1)
    return curvature / 2 * sums / k**2, curvature**2 * np.cumsum(each) / k


def test_noisy_bounds_hold_in_exact_expectation_and_need_their_floors():
    rng, steps, tightest = (
        np.random.default_rng(0),
        np.array([1, 3, 10, 30, 100, 1000]),
        [],
    )
    for _ in range(60):
        given = setting(rng, 2.0, rng.choice([0.05, 0.3, 0.9]))
        curvature, noise = rng.choice([0.02, 0.5, 2.0]), rng.choice([0.1, 30])
        known = {"gap": curvature / 2, "noise": noise}
        guarantees = (
            theory.convex_guarantee(*given, distance=1, **known),
            theory.nonconvex_guarantee(*given, **known),
        )
        pairs = zip(
            expectations(curvature, noise, 1000, *given), guarantees, strict=True
        )
        for errors, guarantee in pairs:
            falling = np.array([guarantee.bound(k) for k in steps]) - guarantee.floor
            tightest.append(np.max(errors[steps - 1] - falling) / guarantee.floor)
    # The share of the floor that some run needs: all is enough, a twentieth is not.
    assert 0.05 < max(tightest[0::2]) <= 1
    assert 0.05 < max(tightest[1::2]) <= 1

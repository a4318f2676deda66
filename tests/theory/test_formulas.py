"""Constants, step sizes and bounds, against the paper's formulas in 60 digits."""

import decimal
import math
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import numpy_iterates

from agghb_optax import theory

PAPER = (0.9, 0.95, 0.99)
BETAS = [PAPER, (0.9,), (0.0,), (0.0, 0.0), (1e-12,), (1 - 1e-9,), (0.0, 0.5, 1 - 1e-9)]


@pytest.fixture(autouse=True)
def sixty_digits():
    with decimal.localcontext(prec=60):
        yield


def close(expected, rel=1e-13):
    return pytest.approx(float(expected), rel=rel, abs=0)


def averaged_betas(betas):
    """beta_tilde by bisection and beta_hat, from their definitions."""
    betas = [Decimal(b) for b in betas]
    target = sum(b / (1 - b) ** 2 for b in betas) / len(betas)
    low, high = Decimal(0), Decimal(1)
    for _ in range(180):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if middle / (1 - middle) ** 2 < target else (low, middle)
        )
    return low, 1 - len(betas) / sum(1 / (1 - b) for b in betas)


def test_constants_by_hand():
    c = theory.constants(0.5, (0.5, 0.75), (2, 4))  # The step sizes are 1 and 2.
    assert (c.A, c.B, c.C, c.D, c.E, c.F) == (3.5, 13, 36, 8, 6, 5)
    assert close(c.G) == 19 / 21


@pytest.mark.parametrize("betas", BETAS, ids=str)
@pytest.mark.parametrize("mu", [0, 1e-3, 3])
def test_corollaries(betas, mu):
    L, (tilde, hat), slack = 3, averaged_betas(betas), 1 - Decimal(max(betas))
    c = theory.constants(1, betas)
    assert (c.beta_tilde, c.beta_hat) == (close(tilde), close(hat))

    inner = 2 * (tilde / (1 - tilde) ** 2 + 1 / (1 - hat)) / (slack * (1 - hat))
    rate = theory.nonconvex_stepsize(L, betas)
    assert rate == close(1 / (L * (2 * hat / (1 - hat) + inner.sqrt())))
    assert theory.nonconvex_guarantee(L, rate, betas, gap=1, theorem="repaired").holds
    printed = theory.nonconvex_guarantee(L, rate, betas, gap=1, theorem="paper")
    assert printed.holds == (max(betas) > 0)

    terms = [(1 - hat) / (4 * L)]
    if mu:
        terms.append(slack**2 / (2 * Decimal(mu)))
    if tilde:
        terms.append((1 - tilde) * ((1 - hat) * slack / (3 * tilde)).sqrt() / (4 * L))
    rate = theory.convex_stepsize(L, betas, mu)
    assert rate == close(min(terms))
    for factor in (1, 1 + 1e-9):
        guarantee = theory.convex_guarantee(
            L, factor * rate, betas, distance=1, mu=mu, theorem="paper"
        )
        assert guarantee.holds == (factor == 1)


def test_the_papers_rates_and_bounds_beside_the_safe_ones():
    L, K = 7.0, 10**9
    safe = theory.safe_stepsize(L, PAPER)
    nonconvex, convex = (
        theory.nonconvex_stepsize(L, PAPER),
        theory.convex_stepsize(L, PAPER),
    )
    guarantees = [
        theory.nonconvex_guarantee(L, nonconvex, PAPER, gap=1, theorem="paper"),
        theory.nonconvex_guarantee(L, safe, PAPER, gap=1),
        theory.convex_guarantee(L, convex, PAPER, distance=1, theorem="paper"),
        theory.convex_guarantee(L, safe, PAPER, distance=1),
    ]
    rates = [f"{rate * L:.3e}" for rate in (nonconvex, convex, safe)]
    assert rates == ["1.788e-04", "3.729e-05", "2.308e-02"]
    assert (round(safe / nonconvex), round(safe / convex)) == (129, 619)
    bounds = [f"{guarantee.bound(K) * K / L:.4g}" for guarantee in guarantees]
    assert bounds == ["520.6", "168.7", "2475", "100.5"]


@pytest.mark.parametrize("betas", [(0.0,), PAPER, (1 - 1e-9,)], ids=str)
@pytest.mark.parametrize("mu", [0, 1e-20, 1e-7])
@pytest.mark.parametrize("K", [1, 30, 1e9])
def test_strongly_convex_bound_is_accurate(betas, mu, K):
    rate = theory.convex_stepsize(1, betas, mu)
    F = sum(Decimal(rate) / (1 - Decimal(b)) for b in betas) / len(betas)
    ratio = 1 / (1 - Decimal(mu) * F / 2)
    total = ratio * (ratio ** int(K + 1) - 1) / (ratio - 1) if mu else int(K + 1)
    guarantee = theory.convex_guarantee(
        1, rate, betas, distance=3, mu=mu, theorem="paper"
    )
    assert guarantee.bound(K) == close(36 / (F * total), rel=1e-12)


@pytest.mark.parametrize("accuracy", [1e9, 1.0, 1e-6, 1e-30])
@pytest.mark.parametrize(
    "guarantee",
    [
        theory.nonconvex_guarantee(1, 0.01, PAPER, gap=2),
        theory.convex_guarantee(1, 0.01, PAPER, distance=2),
        theory.convex_guarantee(1, 1e-5, PAPER, distance=2, theorem="paper"),
        theory.convex_guarantee(1, 1e-5, PAPER, distance=2, mu=0.1, theorem="paper"),
    ],
)
def test_steps_invert_the_bound(guarantee, accuracy):
    K = guarantee.steps(accuracy)
    assert guarantee.bound(K) <= accuracy
    assert K == 1 or guarantee.bound(K - 1) > accuracy


def nonconvex(rate, betas, theorem):
    return theory.nonconvex_guarantee(1, rate, betas, gap=1, theorem=theorem)


def convex(rate, betas, theorem, mu=0):
    return theory.convex_guarantee(1, rate, betas, distance=1, mu=mu, theorem=theorem)


@pytest.mark.parametrize(
    ("guarantee", "reason"),
    [
        (nonconvex(0.01, (0.9,), "paper"), "C*D*E"),  # Meets the printed condition.
        (nonconvex(0.01, (0.0,), "paper"), "A > 0"),
        (nonconvex(0.02, (0.9,), "repaired"), "B**2"),
        (nonconvex(1.0, (0.5,), "safe"), "L*F/2"),
        (nonconvex(1e300, (0.5,), "paper"), "inf"),
        (convex(1.0, (0.5,), "safe"), "L*F/2"),
        (convex(0.3, (0.0,), "paper"), "4*L*F"),
        (convex(0.01, (0.9,), "paper"), "B*F"),
        (theory.nonconvex_guarantee(1, 0.5, (0.5,), gap=1, noise=1), "L*F < 1"),
        (theory.convex_guarantee(1, 1, (0.5,), distance=1, noise=1), "L*F/2"),
        (theory.strongly_convex_guarantee(1, 1, (0.5,), mu=1, distance=1), "L*F/2"),
    ],
)
def test_refusal_names_the_one_condition_that_fails(guarantee, reason):
    assert not guarantee.holds
    (violation,) = guarantee.violations
    for method in (guarantee.bound, guarantee.steps):
        with pytest.raises(ValueError, match="no guarantee") as error:
            method(10)
        assert reason in violation in str(error.value)


def test_condition_on_mu():
    setting = 1, 0.1, (0.0, 0.99), (1, 0)
    (violation,) = theory.convex_guarantee(
        *setting, distance=1, mu=0.5, theorem="paper"
    ).violations
    assert "mu" in violation


def test_repaired_bound_implies_the_printed_one():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(500):
        m = rng.integers(1, 5)
        betas, weights = rng.uniform(size=m) ** 2, rng.uniform(size=m)
        rate = rng.uniform() ** 2 * theory.safe_stepsize(1, betas, weights)
        printed, repaired = (
            theory.nonconvex_guarantee(1, rate, betas, weights, gap=1, theorem=name)
            for name in ("paper", "repaired")
        )
        if printed.holds:
            compared += 1
            assert repaired.bound(1) <= printed.bound(1)
    assert compared > 100


def test_stepsize_from_sgd_keeps_the_speed_on_a_slope():
    rate = theory.stepsize_from_sgd(0.1, 0.9, (0, 0.5, 0.95), (1, 2, 3))
    xs = numpy_iterates(lambda _: 1, 0, 1000, rate, (0, 0.5, 0.95), (1, 2, 3))
    assert xs[-2] - xs[-1] == close(0.1 / (1 - 0.9), rel=1e-10)


def test_float64_whatever_jax_uses():
    rate = theory.safe_stepsize(jnp.float32(3), jnp.array([0.5, 0.75]))
    assert type(rate) is float
    assert rate == close(1 / 9)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.safe_stepsize(0, PAPER), "L"),
        (lambda: theory.safe_stepsize(math.inf, PAPER), "L"),
        (lambda: theory.safe_stepsize(1, (1.0,)), "betas"),
        (lambda: theory.safe_stepsize(1, PAPER, (1,)), "weights"),
        (lambda: jax.jit(lambda b: theory.safe_stepsize(1, (b,)))(0.5), "betas"),
        (lambda: theory.nonconvex_stepsize(math.nan, PAPER), "L"),
        (lambda: theory.convex_stepsize(1, PAPER, 2), "mu"),
        (lambda: theory.convex_stepsize(1, PAPER, -1), "mu"),
        (lambda: theory.constants(-1, PAPER), "learning_rate"),
        (lambda: theory.stepsize_from_sgd(0.1, 1, PAPER), "momentum"),
        (lambda: theory.nonconvex_guarantee(1, 0.01, PAPER, gap=-1), "gap"),
        (lambda: theory.convex_guarantee(1, 0.01, PAPER, distance=-1), "distance"),
        (
            lambda: theory.convex_guarantee(1, 0.01, PAPER, distance=1, noise=-1),
            "noise",
        ),
        (
            lambda: theory.convex_guarantee(
                1, 0.01, PAPER, distance=1, noise=1, theorem="paper"
            ),
            "noise",
        ),
        (
            lambda: theory.nonconvex_guarantee(
                1, 0.01, PAPER, gap=1, noise=1, theorem="repaired"
            ),
            "noise",
        ),
        (
            lambda: theory.strongly_convex_guarantee(1, 0.01, PAPER, mu=0, distance=1),
            "mu",
        ),
        (lambda: nonconvex(0.01, PAPER, "best"), "theorem"),
        (lambda: convex(0.01, PAPER, "repaired"), "theorem"),
        (lambda: convex(0.01, PAPER, "safe").bound(0), "num_steps"),
        (lambda: convex(0.01, PAPER, "safe").steps(0), "accuracy"),
        (lambda: convex(0.01, PAPER, "safe").steps(1e-320), "accuracy"),
    ],
)
def test_bad_argument_is_named(call, name):
    with pytest.raises(ValueError, match=f"^{name}"):
        call()


def test_further_bounds_by_hand():
    setting = 0.5, 0.5, (0.5, 0.75), (0.5, 0.25)  # F = 0.5, c = 3/16 and J = 2.5.
    sq, H = 0.25 * 0.875, 0.25 * 2.5 / 0.875
    convex = theory.convex_guarantee(*setting, distance=2, gap=3, noise=4)
    assert convex.floor == close(3 / sq)
    assert convex.bound(10) == close((4 + 3 / sq) / 10 + 3 / sq)
    nonconvex = theory.nonconvex_guarantee(*setting, gap=3, noise=4)
    assert nonconvex.floor == close((4 + 3 * H) / 0.75)
    assert nonconvex.bound(10) == close((4 + H) * 0.3 / 0.75 + nonconvex.floor)
    for mu, rho in ((0.1, 0.025), (0.5, sq / 3)):
        linear = theory.strongly_convex_guarantee(*setting, mu=mu, distance=2)
        assert linear.bound(10) == close((1 - rho) ** 10 * (1 + 2 * sq))
        assert linear.floor == 0


def test_the_steps_that_the_papers_and_the_safe_linear_rate_need():
    paper = 1, theory.convex_stepsize(1, PAPER, 1e-3), PAPER
    safe, known = (
        (1, theory.safe_stepsize(1, PAPER), PAPER),
        {"mu": 1e-3, "distance": 1},
    )
    assert (
        theory.convex_guarantee(*paper, **known, theorem="paper").steps(1e-6)
        == 9_407_232
    )
    assert theory.strongly_convex_guarantee(*safe, **known).steps(1e-6) == 26_244


def test_no_steps_reach_the_floor():
    guarantee = theory.convex_guarantee(1, 0.01, PAPER, distance=1, noise=0.1)
    K = guarantee.steps(1.5 * guarantee.floor)
    assert guarantee.bound(K) <= 1.5 * guarantee.floor < guarantee.bound(K - 1)
    for share in (1, 0.5):
        with pytest.raises(ValueError, match=r"floor.*smaller learning rate"):
            guarantee.steps(share * guarantee.floor)


def test_conditions_and_arguments_at_their_edges():
    setting = 1, 1 / 64, (0.0, 0.9375), (1, 0)  # 2 * mu * D / (1 - max beta) = mu / 2.
    known = {"distance": 1, "theorem": "paper"}
    assert theory.convex_guarantee(*setting, mu=1, **known).holds
    (violation,) = theory.convex_guarantee(
        1, 3 / 64, *setting[2:], mu=1, **known
    ).violations
    assert violation.endswith("it is 1.5")
    guarantee = theory.convex_guarantee(1, 0.01, PAPER, distance=1)
    assert [guarantee.steps(guarantee.bound(K)) for K in (4, 5, 6)] == [4, 5, 6]
    assert theory.stepsize_from_sgd(0.1, 0, (0.5,)) == close(0.05)

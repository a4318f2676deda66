"""Every bound lies above the exact worst case, which PEPit finds by an SDP."""

import pytest
from worst_case import L, worst_gradient, worst_loss

from agghb_optax import theory

# Clarabel stops a little short of its 1e-8 target on some of these programs.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

BUFFERS = [
    ((0.0,), (1.0,)),
    ((0.7,), (1.0,)),
    ((0.1, 0.6), (1.0, 0.3)),
    ((0.0, 0.5, 0.9), (0.2, 1.0, 0.6)),
]
settings = pytest.mark.parametrize("buffers", BUFFERS, ids=str)
horizons = pytest.mark.parametrize("K", [1, 4, 9])


def check(worst, bound):
    assert 0 < worst <= bound * (1 + 1e-5), f"worst case {worst} exceeds {bound}"


@pytest.mark.slow
@settings
@horizons
@pytest.mark.parametrize("LF", [0.3, 1.0, 1.98])
def test_safe_bounds(buffers, K, LF):
    setting = LF * theory.safe_stepsize(L, *buffers), *buffers
    nonconvex = theory.nonconvex_guarantee(L, *setting, gap=1)
    check(worst_gradient(K, *setting), nonconvex.bound(K))
    convex = theory.convex_guarantee(L, *setting, distance=1)
    check(worst_loss(K, *setting, 0.0, "safe"), convex.bound(K))


@settings
@horizons
def test_the_papers_nonconvex_bounds(buffers, K):
    setting = theory.nonconvex_stepsize(L, buffers[0]), *buffers
    for theorem in ("repaired", "paper") if max(buffers[0]) else ("repaired",):
        guarantee = theory.nonconvex_guarantee(L, *setting, gap=1, theorem=theorem)
        check(worst_gradient(K, *setting), guarantee.bound(K))


@settings
@horizons
@pytest.mark.parametrize("mu", [0.0, 0.5])
def test_the_papers_convex_bounds(buffers, K, mu):
    setting = theory.convex_stepsize(L, buffers[0], mu), *buffers
    guarantee = theory.convex_guarantee(L, *setting, distance=1, mu=mu, theorem="paper")
    check(worst_loss(K, *setting, mu, "paper"), guarantee.bound(K))


def test_the_programs_give_known_worst_cases():
    descent = 1 / L, (0.0,), (1.0,)
    assert worst_gradient(1, *descent) == pytest.approx(2 * L, rel=1e-5)
    assert worst_loss(1, *descent, 0.0, "safe") == pytest.approx(L / 2, rel=1e-5)


def test_the_check_rejects_a_bound_that_is_too_small():
    setting = (
        0.3 * theory.safe_stepsize(L, (0.1, 0.6), (1.0, 0.3)),
        (0.1, 0.6),
        (1.0, 0.3),
    )
    nonconvex = theory.nonconvex_guarantee(L, *setting, gap=1)
    with pytest.raises(AssertionError, match="exceeds"):
        check(worst_gradient(9, *setting), nonconvex.bound(9) / 2)
    convex = theory.convex_guarantee(L, *setting, distance=1)
    with pytest.raises(AssertionError, match="exceeds"):
        check(worst_loss(9, *setting, 0.0, "safe"), convex.bound(9) / 4)


@settings
@pytest.mark.parametrize("K", [1, 9])
@pytest.mark.parametrize(("LF", "mu"), [(0.3, 0.1), (1.0, 1.0), (1.98, 0.5)])
def test_linear_rate(buffers, K, LF, mu):
    setting = LF * theory.safe_stepsize(L, *buffers), *buffers
    guarantee = theory.strongly_convex_guarantee(L, *setting, mu=mu, distance=1)
    check(worst_loss(K, *setting, mu, "last"), guarantee.bound(K))


def test_the_check_rejects_a_linear_bound_that_is_too_strong():
    setting = 1.98 / L, (0.0,), (1.0,)
    guarantee = theory.strongly_convex_guarantee(L, *setting, mu=0.5, distance=1)
    worst = worst_loss(9, *setting, 0.5, "last")
    assert worst == pytest.approx(0.98**18, rel=1e-5)  # On the steepest quadratic.
    with pytest.raises(AssertionError, match="exceeds"):
        check(worst, guarantee.bound(9) / 2)


@settings
@pytest.mark.parametrize(("LF", "noise"), [(0.1, 30.0), (0.8, 1.0)])
@pytest.mark.slow
def test_noisy_bounds(buffers, LF, noise):
    setting = LF * theory.safe_stepsize(L, *buffers), *buffers
    nonconvex = theory.nonconvex_guarantee(L, *setting, gap=1, noise=noise)
    check(worst_gradient(4, *setting, noise), nonconvex.bound(4))
    convex = theory.convex_guarantee(L, *setting, distance=1, noise=noise)
    check(worst_loss(4, *setting, 0.0, "safe", noise), convex.bound(4))


def test_the_check_rejects_noisy_bounds_with_too_low_a_floor():
    setting = 0.5 / L, (0.0,), (1.0,)
    nonconvex = theory.nonconvex_guarantee(L, *setting, gap=1, noise=30)
    with pytest.raises(AssertionError, match="exceeds"):
        check(
            worst_gradient(4, *setting, 30), nonconvex.bound(4) - 0.9 * nonconvex.floor
        )
    convex = theory.convex_guarantee(L, *setting, distance=1, noise=30)
    with pytest.raises(AssertionError, match="exceeds"):
        check(
            worst_loss(4, *setting, 0.0, "safe", 30),
            convex.bound(4) - 0.9 * convex.floor,
        )

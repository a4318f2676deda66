"""The safe bounds hold for `proximal_agghb`, above the worst cases that PEPit finds."""

import pytest
from PEPit import PEP
from PEPit.functions import ConvexFunction, SmoothFunction, SmoothStronglyConvexFunction
from PEPit.primitive_steps import proximal_step
from worst_case import L, mean, solve

from agghb_optax import theory

# Clarabel stops a little short of its 1e-8 target on some of these programs.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

BUFFERS = [
    ((0.1, 0.6), (1.0, 0.3)),
    pytest.param(((0.0,), (1.0,)), marks=pytest.mark.slow),
    pytest.param(((0.0, 0.5, 0.9), (0.2, 1.0, 0.6)), marks=pytest.mark.slow),
]


def path(f, h, x, K, rate, betas, weights):
    """x_0 ... x_K, and each step's gradient plus subgradient."""
    xs, slopes, buffers = [x], [], [0 * x for _ in betas]
    for _ in range(K):
        g = f.gradient(x)
        buffers = [beta * v + g for beta, v in zip(betas, buffers, strict=True)]
        step_size = rate * sum(weights) / len(betas)
        x, u, _ = proximal_step(x - step_size * mean(buffers, weights), h, step_size)
        buffers = [v + u for v in buffers]
        xs.append(x)
        slopes.append(g + u)
    return xs, slopes


def worst_slope(K, *setting):
    """The least squared slope, if the objective never falls more than 1."""
    problem = PEP()
    f = problem.declare_function(SmoothFunction, L=L)
    h = problem.declare_function(ConvexFunction)
    xs, slopes = path(f, h, problem.set_initial_point(), K, *setting)
    for x, slope in zip(xs[1:], slopes, strict=True):
        problem.add_constraint(f(xs[0]) + h(xs[0]) - f(x) - h(x) <= 1)
        problem.set_performance_metric(slope**2)
    return solve(problem)


def worst_gap(K, *setting, mu, gap, at):
    problem = PEP()
    f = problem.declare_function(SmoothStronglyConvexFunction, L=L, mu=mu)
    h = problem.declare_function(ConvexFunction)
    objective = f + h
    best, start = objective.stationary_point(), problem.set_initial_point()
    problem.set_initial_condition((start - best) ** 2 <= 1)
    problem.set_initial_condition(objective(start) - objective(best) <= gap)
    xs, _ = path(f, h, start, K, *setting)
    problem.set_performance_metric(objective(at(xs)) - objective(best))
    return solve(problem)


def last(xs):
    return xs[-1]


@pytest.mark.parametrize("buffers", BUFFERS, ids=str)
@pytest.mark.parametrize(("LF", "K"), [(0.3, 6), (1.0, 2), (1.0, 6), (1.9, 4)])
@pytest.mark.slow
def test_the_three_safe_bounds(buffers, LF, K):
    setting = LF * theory.safe_stepsize(L, *buffers), *buffers
    bound = theory.nonconvex_guarantee(L, *setting, gap=1).bound(K)
    assert 0 < worst_slope(K, *setting) <= bound * (1 + 1e-5)
    for gap in (0.1, 10):
        given = {"distance": 1, "gap": gap}
        bound = theory.convex_guarantee(L, *setting, **given).bound(K)
        assert 0 < worst_gap(K - 1, *setting, mu=0, gap=gap, at=mean) <= bound
        bound = theory.strongly_convex_guarantee(L, *setting, mu=1, **given).bound(K)
        assert 0 < worst_gap(K, *setting, mu=1, gap=gap, at=last) <= bound


def test_the_programs_give_known_worst_cases():
    """Proximal gradient descent at 1 / L has 4L / (3K - 1), and L / 4K."""
    descent = 1 / L, (0.0,), (1.0,)
    assert worst_slope(3, *descent) == pytest.approx(L / 2, rel=1e-4)
    assert worst_gap(3, *descent, mu=0, gap=99, at=last) == pytest.approx(L / 12, 1e-4)


def test_the_default_gap_is_too_small_with_a_penalty():
    setting = 1 / L, (0.0,), (1.0,)
    bound = theory.convex_guarantee(L, *setting, distance=1).bound(2)
    assert worst_gap(1, *setting, mu=0, gap=10, at=mean) > bound

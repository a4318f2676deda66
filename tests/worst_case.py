"""Exact worst cases from PEPit. As a script, it prints how loose each bound is."""

import functools
import itertools
import sys

from PEPit import PEP, Point
from PEPit.functions import SmoothFunction, SmoothStronglyConvexFunction

from agghb_optax import theory

L = 2.0


def paths(problem, f, start, K, rate, betas, weights, noise=0.0):
    """x_0 ... x_K for each of the equally likely sequences of errors.

    An error is plus or minus a vector of norm <= noise, which depends on the past.
    """
    found = [([start], [0 * start for _ in betas])]
    for _ in range(K):
        branches, found = found, []
        for xs, buffers in branches:
            gradients = [f.gradient(xs[-1])]
            if noise:
                problem.add_constraint((error := Point()) ** 2 <= noise**2)
                gradients = [gradients[0] + error, gradients[0] - error]
            for g in gradients:
                x, new = (
                    xs[-1],
                    [b * v + g for b, v in zip(betas, buffers, strict=True)],
                )
                for weight, v in zip(weights, new, strict=True):
                    x = x - rate * weight / len(betas) * v
                found.append(([*xs, x], new))
    return [xs for xs, _ in found]


def mean(items, weights=None):
    weights = weights or [1] * len(items)
    terms = [w / sum(weights) * item for w, item in zip(weights, items, strict=True)]
    return sum(terms[1:], terms[0])


def solve(problem):
    return problem.solve(solver="CLARABEL", verbose=0, return_primal_or_dual="primal")


@functools.cache
def worst_gradient(K, rate, betas, weights, noise=0.0):
    """Over L-smooth functions with f(x_0) - inf f <= 1.

    The least squared norm, or with noise the expected mean one.
    """
    problem = PEP()
    f, start = (
        problem.declare_function(SmoothFunction, L=L),
        problem.set_initial_point(),
    )
    runs = paths(problem, f, start, K - 1, rate, betas, weights, noise)
    squares = {}
    for x in dict.fromkeys(itertools.chain(*runs)):
        g, value = f.oracle(x)
        # Exactly the data that some function with inf f >= 0 interpolates.
        problem.add_constraint(value - g**2 / (2 * L) >= 0)
        squares[x] = g**2
    every = [squares[x] for x in itertools.chain(*runs)]
    for metric in [mean(every)] if noise else every:
        problem.set_performance_metric(metric)
    problem.set_initial_condition(f(start) <= 1)
    return solve(problem)


@functools.cache
def worst_loss(K, rate, betas, weights, mu, theorem, noise=0.0):
    """Over L-smooth, mu-strongly convex functions with a minimiser within 1.

    At the "last" iterate, or at the mean that the "safe" or "paper" theorem is about.
    """
    problem = PEP()
    f = problem.declare_function(SmoothStronglyConvexFunction, L=L, mu=mu)
    best, start = f.stationary_point(), problem.set_initial_point()
    problem.set_initial_condition((start - best) ** 2 <= 1)
    steps = K - (theorem == "safe")
    F = theory.constants(rate, betas, weights).F
    w = [(1 - mu * F / 2) ** -(k + 1) for k in range(steps + 1)]
    runs = paths(problem, f, start, steps, rate, betas, weights, noise)
    ends = [xs[-1] if theorem == "last" else mean(xs, w) for xs in runs]
    problem.set_performance_metric(mean([f(x) for x in ends]) - f(best))
    return solve(problem)


def looseness(betas, K, noisy_K):
    """Each bound over its worst case, at F = 1/L. Noise is 1, at F = 1/(2L)."""
    rest = betas, (1.0,) * len(betas)
    safe, half = ((share * theory.safe_stepsize(L, betas), *rest) for share in (1, 0.5))
    repaired = theory.nonconvex_stepsize(L, betas), *rest
    nonconvex = functools.partial(theory.nonconvex_guarantee, L, gap=1)
    convex = functools.partial(theory.convex_guarantee, L, distance=1)
    linear = functools.partial(
        theory.strongly_convex_guarantee, L, mu=L / 10, distance=1
    )
    for theorem in ("safe", "certified"):
        bound = nonconvex(*safe, theorem=theorem).bound(K)
        yield f"non-convex, {theorem}", bound / worst_gradient(K, *safe)
        bound = convex(*safe, theorem=theorem).bound(K)
        yield f"convex, {theorem}", bound / worst_loss(K, *safe, 0.0, "safe")
        bound = linear(*safe, theorem=theorem).bound(K)
        yield f"L/mu = 10, {theorem}", bound / worst_loss(K, *safe, L / 10, "last")
    bound = nonconvex(*repaired, theorem="repaired").bound(K)
    yield "repaired", bound / worst_gradient(K, *repaired)
    K = noisy_K
    yield (
        "noisy non-convex",
        nonconvex(*half, noise=1).bound(K) / worst_gradient(K, *half, 1),
    )
    yield (
        "noisy convex",
        convex(*half, noise=1).bound(K) / worst_loss(K, *half, 0.0, "safe", 1),
    )


if __name__ == "__main__":  # Arguments: the steps without noise, and with it.
    for betas in ((0.9, 0.95, 0.99), (0.0, 0.9, 0.99)):
        for name, ratio in looseness(betas, *map(int, sys.argv[1:])):
            print(betas, name, f"{ratio:.3g}", flush=True)

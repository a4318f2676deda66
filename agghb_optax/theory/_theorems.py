"""Worst-case bounds with their conditions. The proofs are in docs/results/proofs.md."""

import math
from typing import Literal

import numpy as np

from agghb_optax._checks import (
    check_non_negative,
    check_positive,
)
from agghb_optax._types import Vector
from agghb_optax.theory._certified import Problem, certify
from agghb_optax.theory._constants import (
    betas_and_gammas,
    check_curvatures,
    constants,
)
from agghb_optax.theory._guarantees import Guarantee, LinearGuarantee, NoisyGuarantee

# The corollaries' step sizes meet a condition with equality, up to rounding.
_ROUNDING = 1 + 1e-13


def nonconvex_guarantee(
    L: float,
    learning_rate: float,
    betas: Vector,
    weights: Vector | None = None,
    *,
    gap: float,
    theorem: Literal["safe", "certified", "paper", "repaired"] = "safe",
    noise: float = 0.0,
) -> Guarantee:
    """Bounds the least squared gradient norm among ``x_0 ... x_{K-1}``.

    For exact gradients of an L-smooth f that is bounded below, the bound is
    ``gap / (K * descent)``. The condition is that ``descent`` is positive. A to G are
    from `constants`::

        safe       descent = G * (1 - L*F/2)
        paper      descent = A * (1 - C*D*E*L**2/m**2 - L*A) / 2
        repaired   descent = F * (1 - L*F - L**2*B**2) / 2

    With noise the condition is ``L*F < 1``, and the bound is on the expected mean of
    those squared norms::

        c     = mean(gamma)
        J     = mean(gamma * beta**2 / (1 - beta)**3)
        lag   = L**2 * J / (1 - L*F/2)
        bound = ((2/F + lag) * gap / K + (L*F + lag*c) * noise**2) / (1 - L*F)

    Args:
        L: The smoothness constant.
        learning_rate, betas, weights: As for `agghb`.
        gap: ``f(x_0) - inf f``, or an upper bound on it.
        theorem: "safe" needs only ``F < 2/L``. "paper" is the printed bound.
            "repaired" is what the paper's proof gives once it is corrected: never
            worse than the printed one, and it covers betas that are all zero.
            "certified" is ``scale / K``. Its scale comes from a Lyapunov function
            that a solver finds and exact arithmetic checks. It needs the extra
            ``certify``, and is never worse than "safe".
        noise: The sigma of gradients that are unbiased given the past, and have
            ``E|error|**2 <= sigma**2``. Only "safe" allows it.

    Examples:
        >>> from agghb_optax.theory import safe_stepsize
        >>> betas = (0.9, 0.95, 0.99)
        >>> guarantee = nonconvex_guarantee(1, safe_stepsize(1, betas), betas, gap=1)
        >>> guarantee.steps(1e-2)
        16866
    """
    L = check_positive("L", L)
    gap = check_non_negative("gap", gap)
    c = constants(learning_rate, betas, weights)
    variance = _check_noise(noise, theorem)
    if variance > 0:
        return _noisy_nonconvex(L, learning_rate, betas, weights, gap, variance)
    if theorem == "certified":
        safe = nonconvex_guarantee(L, learning_rate, betas, weights, gap=gap)
        problem = Problem("nonconvex", L, 0.0, learning_rate, betas, weights)
        return certify(problem, safe, gap)

    # Each theorem's descent is step * (1 - load). L multiplies each constant before
    # the constants multiply each other, so that no product overflows or underflows.
    if theorem == "safe":
        step = c.G
        load = L * c.F / 2
        violations = _need_below_one("L*F/2", load)
    elif theorem == "paper":
        step = c.A / 2
        load = (L * c.C) * (L * c.D) * c.E / len(betas) ** 2 + L * c.A
        violations = _need_below_one("C*D*E*L**2/m**2 + L*A", load)
    elif theorem == "repaired":
        step = c.F / 2
        load = L * c.F + (L * c.B) * (L * c.B)
        violations = _need_below_one("L*F + L**2*B**2", load)
    else:
        raise ValueError(
            "theorem must be 'safe', 'certified', 'paper' or 'repaired', "
            f"got {theorem!r}"
        )
    if step == 0:
        violations += ("needs A > 0, but every beta is 0: use theorem='repaired'",)
    if violations:
        return Guarantee(violations, math.nan)
    return Guarantee((), gap / step / (1 - load))


def _noisy_nonconvex(
    L: float,
    learning_rate: float,
    betas: Vector,
    weights: Vector | None,
    gap: float,
    variance: float,
) -> NoisyGuarantee:
    """Returns the bound with noise that `nonconvex_guarantee` states."""
    F = constants(learning_rate, betas, weights).F
    violations = _need_below_one("L*F", L * F)
    if violations:
        return NoisyGuarantee(violations, math.nan)
    beta, gamma = betas_and_gammas(learning_rate, betas, weights)
    # L**2 is never formed, because it could overflow or underflow.
    L_times_J = float(np.mean(L * gamma * beta**2 / (1 - beta) ** 3))
    lag = L * L_times_J / (1 - L * F / 2)
    scale = (2 / F + lag) * gap / (1 - L * F)
    floor = (L * F + lag * float(gamma.mean())) * variance / (1 - L * F)
    return NoisyGuarantee((), scale, _floor=floor)


def convex_guarantee(
    L: float,
    learning_rate: float,
    betas: Vector,
    weights: Vector | None = None,
    *,
    distance: float,
    mu: float = 0.0,
    gap: float | None = None,
    theorem: Literal["safe", "certified", "paper"] = "safe",
    noise: float = 0.0,
) -> Guarantee:
    """Bounds ``f(average) - min f``, for the average from `average_iterates`.

    For exact gradients of an L-smooth, mu-strongly convex f, with ``R = distance``
    and ``s = 1 - max(betas)``::

        safe    (R**2/(2*F) + gap/(s * (1 - L*F/2))) / K      if F < 2/L
        paper   4*R**2 / (F * sum((1 - mu*F/2)**-(k+1) for k in 0..K))
                if F <= 1/(4*L), B*F <= s/(48*L**2), gamma <= s*(1 - beta)/(2*mu)

    With noise the safe bound holds in expectation, once
    ``mean(gamma) * noise**2 / (s * (1 - L*F/2))`` is added to it.

    Args:
        L: The smoothness constant.
        learning_rate, betas, weights: As for `agghb`.
        distance: The distance from ``x_0`` to a minimiser, or an upper bound on it.
        mu: The strong convexity constant. Only "paper" gains from it.
        gap: ``f(x_0) - min f``, by default ``L * distance**2 / 2``. "paper" does not
            gain from it. With a prox that default is no bound, so give it.
        theorem: "safe" is about the plain mean, ``average_iterates()``. "paper" is
            about the weighted one, ``average_iterates(mu, F)``. "certified" is as in
            `nonconvex_guarantee`, and about the plain mean.
        noise: As in `nonconvex_guarantee`. Only "safe" allows it.

    Examples:
        >>> convex_guarantee(1, 0.01, (0.9,), distance=1, theorem="paper").violations
        ('needs 48*L**2*B*F / (1 - max beta) <= 1, but it is 43.2',)
    """
    L, mu = check_curvatures(L, mu)
    R, gap = _check_distance_and_gap(L, distance, gap)
    c = constants(learning_rate, betas, weights)
    beta, gamma = betas_and_gammas(learning_rate, betas, weights)
    s = 1 - float(beta.max())
    variance = _check_noise(noise, theorem)
    if theorem == "certified":
        safe = convex_guarantee(L, learning_rate, betas, weights, distance=R, gap=gap)
        problem = Problem("convex", L, 0.0, learning_rate, betas, weights)
        return certify(problem, safe, gap, R)
    if theorem == "paper":
        violations = (
            *_need_at_most_one("4*L*F", 4 * L * c.F),
            *_need_at_most_one(
                "48*L**2*B*F / (1 - max beta)", 48 * (L * c.B) * (L * c.F) / s
            ),
            *_need_at_most_one("2*mu*D / (1 - max beta)", 2 * mu * c.D / s),
        )
        return Guarantee(violations, 4 * R * R / c.F, _contraction=mu * c.F / 2)
    if theorem != "safe":
        raise ValueError(
            f"theorem must be 'safe', 'certified' or 'paper', got {theorem!r}"
        )

    violations = _need_below_one("L*F/2", L * c.F / 2)
    if violations:
        guarantee_type = NoisyGuarantee if variance > 0 else Guarantee
        return guarantee_type(violations, math.nan)
    damping = s * (1 - L * c.F / 2)
    scale = R * R / (2 * c.F) + gap / damping
    if variance > 0:
        floor = float(gamma.mean()) * variance / damping
        return NoisyGuarantee((), scale, _floor=floor)
    return Guarantee((), scale)


def strongly_convex_guarantee(
    L: float,
    learning_rate: float,
    betas: Vector,
    weights: Vector | None = None,
    *,
    mu: float,
    distance: float,
    gap: float | None = None,
    theorem: Literal["safe", "certified"] = "safe",
) -> Guarantee:
    """Bounds ``f(x_K) - min f`` at the last iterate, with a linear rate.

    For exact gradients of an L-smooth, mu-strongly convex f and ``F < 2/L``, with
    ``d = (1 - max(betas)) * (1 - L*F/2)``, the safe bound is::

        (1 - min(mu*F/2, d/3))**K * (gap + d * distance**2 / (4*F))

    The certified one is the least of that and of several ``scale * rate**K``. Each
    comes from a Lyapunov function that a solver finds and exact arithmetic checks. It
    covers far larger learning rates, and needs the extra ``certify``.

    The arguments are those of `convex_guarantee`, but ``mu`` must be positive.

    Examples:
        >>> from agghb_optax.theory import safe_stepsize
        >>> betas = (0.9, 0.95, 0.99)
        >>> rate = safe_stepsize(1, betas)
        >>> strongly_convex_guarantee(1, rate, betas, mu=1e-3, distance=1).steps(1e-6)
        26244
    """
    L, mu = check_curvatures(L, check_positive("mu", mu))
    R, gap = _check_distance_and_gap(L, distance, gap)
    if theorem == "certified":
        safe = strongly_convex_guarantee(
            L, learning_rate, betas, weights, mu=mu, distance=R, gap=gap
        )
        problem = Problem("strongly convex", L, mu, learning_rate, betas, weights)
        return certify(problem, safe, gap, R)
    if theorem != "safe":
        raise ValueError(f"theorem must be 'safe' or 'certified', got {theorem!r}")

    F = constants(learning_rate, betas, weights).F
    violations = _need_below_one("L*F/2", L * F / 2)
    if violations:
        return LinearGuarantee(violations, math.nan)
    beta, _ = betas_and_gammas(learning_rate, betas, weights)
    damping = (1 - float(beta.max())) * (1 - L * F / 2)
    scale = gap + damping * R * R / (4 * F)
    return LinearGuarantee((), scale, _contraction=min(mu * F / 2, damping / 3))


def _check_distance_and_gap(
    L: float, distance: float, gap: float | None
) -> tuple[float, float]:
    """Returns both. A gap of None becomes the most that smoothness allows."""
    distance = check_non_negative("distance", distance)
    if gap is None:
        return distance, L * distance * distance / 2
    return distance, check_non_negative("gap", gap)


def _check_noise(noise: float, theorem: str) -> float:
    """Returns the noise's variance, if this theorem covers it."""
    sigma = check_non_negative("noise", noise)
    if sigma > 0 and theorem != "safe":
        raise ValueError(f"noise is covered only by theorem='safe', got {theorem!r}")
    return sigma * sigma


def _need_below_one(formula: str, value: float) -> tuple[str, ...]:
    """Returns the violations of the condition ``value < 1``: one or none.

    A value within rounding of 1 violates it too, as the bounds divide by ``1 - value``.
    """
    if value * _ROUNDING < 1:
        return ()
    return (f"needs {formula} < 1, but it is {value:.10g}",)


def _need_at_most_one(formula: str, value: float) -> tuple[str, ...]:
    """Returns the violations of the condition ``value <= 1``, up to rounding."""
    if value <= _ROUNDING:
        return ()
    return (f"needs {formula} <= 1, but it is {value:.10g}",)

"""Learning rates for `agghb`."""

import math
from typing import NamedTuple

from agghb_optax._checks import (
    check_number,
    check_positive,
)
from agghb_optax._types import Vector
from agghb_optax.theory._constants import betas_and_gammas, check_curvatures, constants


class Setting(NamedTuple):
    """The arguments of `agghb`, in the order in which the guarantees take them."""

    learning_rate: float
    betas: tuple[float, ...]
    weights: tuple[float, ...]


def accelerated(L: float, mu: float) -> Setting:
    """Returns the setting with the best linear rate that any first-order method has.

    On every L-smooth, mu-strongly convex function the loss then falls like
    ``(1 - sqrt(mu / L))**(2 * K)``. It is the triple momentum method of Van Scoy,
    Freeman and Lynch (2018). This needs no solver, though its guarantee does:
    ``strongly_convex_guarantee(L, *setting, ..., theorem="certified")``.

    ``L`` must be a true upper bound. At ``L / mu = 1000``, one that is 1% too low makes
    the method diverge. Multiply an estimate by 1.1 or more.

    Returns:
        A named tuple of ``learning_rate``, ``betas`` and ``weights``.

    Examples:
        >>> from agghb_optax import agghb
        >>> optimizer = agghb(**accelerated(1.0, 0.25)._asdict())
        >>> "{:.3f} {:.3f}".format(*accelerated(1.0, 0.25).betas)
        '0.000 0.167'
    """
    L, mu = check_curvatures(L, check_positive("mu", mu))
    rho = 1 - math.sqrt(mu / L)  # Each step shrinks the distance by this factor.
    beta = rho**2 / (2 - rho)
    if beta == 1:
        raise ValueError(f"mu={mu} is so far below L={L} that a beta rounds to 1")
    return Setting(2 / L, (0.0, beta), (1.0, 2 * rho / (2 - rho)))


def safe_stepsize(L: float, betas: Vector, weights: Vector | None = None) -> float:
    """Returns the learning rate with effective step ``F = 1 / L``.

    On any L-smooth function the loss then never exceeds its first value, and with
    exact gradients each of the three guarantees holds for its class of functions.

    All of that is true of `proximal_agghb` too, with a convex penalty added to the
    loss. ``L`` is then still the loss's alone.

    Examples:
        >>> f"{safe_stepsize(1.0, (0.9, 0.95, 0.99)):.3e}"
        '2.308e-02'
    """
    return 1 / check_positive("L", L) / constants(1, betas, weights).F


def nonconvex_stepsize(L: float, betas: Vector) -> float:
    """Returns the learning rate of the paper's non-convex corollary.

    It is meant for equal weights and ``nonconvex_guarantee(..., theorem="paper")``.
    `safe_stepsize` is far larger and has a smaller bound at the paper's betas.
    """
    c = constants(1, betas)
    m = len(betas)
    return 1 / check_positive("L", L) / (2 * c.A + math.sqrt(2 * c.C * c.D * c.E) / m)


def convex_stepsize(L: float, betas: Vector, mu: float = 0.0) -> float:
    """Returns the learning rate of the paper's (mu-strongly) convex corollary.

    It is the largest one that meets the conditions of
    ``convex_guarantee(..., theorem="paper")`` with equal weights.
    """
    L, mu = check_curvatures(L, mu)
    c = constants(1, betas)
    beta, _ = betas_and_gammas(1, betas, None)
    slack = 1 - float(beta.max())
    # Each of the theorem's three conditions limits the rate, unless its divisor is 0.
    limits = [1 / (4 * c.F) / L]
    if c.B > 0:
        limits.append(math.sqrt(slack / (48 * c.B * c.F)) / L)
    if mu > 0:
        limits.append(slack**2 / (2 * mu))
    return min(limits)


def stepsize_from_sgd(
    learning_rate: float, momentum: float, betas: Vector, weights: Vector | None = None
) -> float:
    """Carries a tuned ``optax.sgd(learning_rate, momentum)`` over to these betas.

    The result has the same effective step ``F = learning_rate / (1 - momentum)``,
    with or without Nesterov. It is a starting point, with no guarantee of its own.

    Examples:
        >>> f"{stepsize_from_sgd(0.1, 0.9, (0.0, 0.9, 0.99)):.4f}"
        '0.0270'
    """
    beta = check_number("momentum", momentum)
    if not 0 <= beta < 1:
        raise ValueError(f"momentum must be in [0, 1), got {momentum!r}")
    return constants(learning_rate, (beta,)).F / constants(1, betas, weights).F

"""The least value of a convex logistic problem, from SciPy and without JAX."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from experiments.problems.logistic import Problem

_NEWTON_FEATURES = 1000  # Past this, one Newton step can take minutes.
_MAX_ITERATIONS = {"trust-ncg": 200, "L-BFGS-B": 2000}


class Optimum(NamedTuple):
    """The infimum, the solver's last point, and the gradient's norm there."""

    value: float
    x: np.ndarray
    grad_norm: float
    solver: str


def solve(problem: Problem) -> Optimum:
    """Minimises a problem with no non-convex penalty, in float64."""
    rows, columns = problem.A.shape
    # Work in u = x / scale, where the Hessian at 0 has a diagonal of ones.
    diagonal = problem.A.power(2).sum(axis=0) / (4 * rows) + problem.l2
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    A, ridge = problem.A @ sparse.diags_array(scale), problem.l2 * scale**2

    def value_and_gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
        z = A @ u
        value = np.logaddexp(0, -z).mean() + ridge @ u**2 / 2
        return value, ridge * u - A.T @ special.expit(-z) / rows

    @functools.lru_cache(maxsize=1)
    def curvatures(point: bytes) -> np.ndarray:
        z = A @ np.frombuffer(point)
        return special.expit(z) * special.expit(-z) / rows

    def separates(u: np.ndarray) -> bool:
        """Then scaling u up takes the loss to 0, which no solver would reach."""
        return problem.l2 == 0 and bool(np.all(A @ u > 0))

    def stop_if_separated(u: np.ndarray) -> None:
        if separates(u):
            raise StopIteration

    extra: dict[str, Any]
    if columns <= _NEWTON_FEATURES:
        method, options = "trust-ncg", {"max_trust_radius": 1e9}
        extra = {
            "hessp": lambda u, v: A.T @ (curvatures(u.tobytes()) * (A @ v)) + ridge * v
        }
    else:
        method, options, extra = "L-BFGS-B", {"ftol": 0.0}, {}
    found = optimize.minimize(
        value_and_gradient,
        np.zeros(columns),
        jac=True,
        method=method,
        callback=stop_if_separated,
        options={"gtol": 1e-13, "maxiter": _MAX_ITERATIONS[method], **options},
        **extra,
    )
    value, gradient = value_and_gradient(found.x)
    if separates(found.x):
        return Optimum(
            0.0, found.x * scale, 0.0, f"SciPy {method}; separable, so a limit"
        )
    norm = float(np.linalg.norm(gradient / scale))
    return Optimum(float(value), found.x * scale, norm, f"SciPy {method}")

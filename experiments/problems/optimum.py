"""The least value of a convex logistic problem: damped Newton, within a budget."""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, cg

from experiments.problems.logistic import Problem
from experiments.results.job import Progress, silent

SECONDS, STEPS = 60.0, 200  # The budget. It is checked between steps.

_FACTORISED = 1000  # Up to so many features. More get conjugate gradients.
_CG_STEPS = 250
_DAMPING = 1e-13  # Beside a diagonal of ones. Features may depend on each other.
_DONE = 2e-16  # The loss is below 1, so a smaller gain is lost to rounding.


class Optimum(NamedTuple):
    """The least value found, its point, and the gradient's norm there.

    Attributes:
        accuracy: How far above the infimum the value may be. With no ridge it is an
            estimate, since then no gradient is small enough to prove it.
    """

    value: float
    x: np.ndarray
    grad_norm: float
    accuracy: float
    solver: str


def solve(problem: Problem, progress: Progress = silent) -> Optimum:
    """Minimises a problem with no non-convex penalty, in float64."""
    A, l2, began = problem.A, problem.l2, time.monotonic()
    x, outcome, gain = np.zeros(A.shape[1]), "out of budget", np.inf
    values = [_value(problem, x)]
    for step in range(STEPS):
        spent = max(step / STEPS, (time.monotonic() - began) / SECONDS)
        if spent >= 1:
            break
        progress(int(1000 * spent), 1000, f"f*, {spent:.0%} of its budget")
        if l2 == 0 and np.all(A @ x > 0):  # Scaling x up takes the loss to 0.
            return Optimum(0.0, x, 0.0, 0.0, "damped Newton; separable, so a limit")
        try:
            gradient = _gradient(problem, x)
            direction = _newton(problem, x, gradient)
        except (linalg.LinAlgError, MemoryError) as error:
            outcome = f"stopped by {type(error).__name__}"
            break
        gain = float(-gradient @ direction)  # About twice what is left, near the end.
        if gain <= _DONE or not (length := _length(problem, x, direction, gain)):
            outcome = ""
            break
        x += length * direction
        values.append(_value(problem, x))

    norm = float(np.linalg.norm(_gradient(problem, x)))
    recent = values[len(values) // 2] - values[-1] if outcome else 0
    proven = norm**2 / (2 * l2) if l2 else np.inf
    accuracy = proven if l2 and outcome else min(proven, max(gain, recent))
    solver = "; ".join(filter(None, ("damped Newton", outcome)))
    return Optimum(values[-1], x, norm, min(accuracy, values[-1]), solver)


def _value(problem: Problem, x: np.ndarray) -> float:
    return float(np.logaddexp(0, -(problem.A @ x)).mean() + problem.l2 / 2 * (x @ x))


def _gradient(problem: Problem, x: np.ndarray) -> np.ndarray:
    A = problem.A
    return problem.l2 * x - A.T @ special.expit(-(A @ x)) / A.shape[0]


def _newton(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Solves with the Hessian's diagonal scaled to 1, so that rare features count."""
    (rows, columns), z = problem.A.shape, problem.A @ x
    root: Any = sparse.diags_array(np.sqrt(special.expit(z) * special.expit(-z) / rows))
    root = root @ problem.A
    scale = 1 / np.sqrt(root.power(2).sum(axis=0) + problem.l2 + 1e-200)
    root, ridge = root @ sparse.diags_array(scale), problem.l2 * scale**2 + _DAMPING
    if columns > _FACTORISED:
        product = lambda v: root.T @ (root @ v) + ridge * v
        hessian = LinearOperator((columns, columns), product, dtype=float)
        return -scale * cg(hessian, scale * gradient, rtol=1e-4, maxiter=_CG_STEPS)[0]
    if root.nnz > 0.15 * rows * columns:
        root = root.toarray()
    curvatures, axes = linalg.eigh(
        sparse.csr_array(root.T @ root).toarray() + np.diag(ridge)
    )
    return -scale * (
        axes @ (axes.T @ (scale * gradient) / np.maximum(curvatures, _DAMPING))
    )


def _length(
    problem: Problem, x: np.ndarray, direction: np.ndarray, gain: float
) -> float:
    """The longest of 1, 1/2, ... that lowers the loss enough, or else 0."""
    value, length = _value(problem, x), 1.0
    while length * gain > _DONE / 4:
        if _value(problem, x + length * direction) < value - 1e-4 * length * gain:
            return length
        length /= 2
    return 0.0

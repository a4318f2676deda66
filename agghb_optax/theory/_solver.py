"""Searching for a certificate with Clarabel, a solver for semidefinite programs.

Nothing that is found here is trusted: the caller checks it in exact arithmetic. An
answer on the very edge of a condition would fail that check by rounding. So the search
asks for matrices that are definite by a small margin.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from agghb_optax.theory._lyapunov import Kind, Method, program

# The least eigenvalue to ask for. Each is tried in turn, until the answer is definite.
_MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


def require_solver() -> ModuleType:
    """Returns the module ``clarabel``, or says how to install it."""
    try:
        import clarabel
    except ImportError as error:
        raise ImportError(
            "a certificate needs the solver Clarabel: run pip install "
            "'agghb-optax[certify]', or in a clone pip install '.[certify]'"
        ) from error
    return clarabel


class _Condition(NamedTuple):
    """The matrix ``constant + sum(u * coefficients)``, which must be semidefinite."""

    constant: np.ndarray
    coefficients: np.ndarray

    def least_eigenvalue(self, u: np.ndarray) -> float:
        matrix = self.constant + np.tensordot(u, self.coefficients, axes=1)
        return np.linalg.eigvalsh(matrix)[0]


class Search:
    """Searches for certificates of one method, at any contraction."""

    def __init__(self, method: Method, kind: Kind, relative_gap: float = 0.5) -> None:
        """``relative_gap`` is ``f(x_0) - f*`` over ``L * distance**2``."""
        self.method = method.rounded()
        self.kind = kind
        self.program = program(self.method, kind)
        # The cost is the start's bound, C1 + C2 * relative_gap.
        self.cost = np.zeros(len(self.program.coefficients))
        self.cost[:2] = 1, relative_gap

    def solve(self, contraction: float = 0.0) -> np.ndarray | None:
        """Returns the unknowns of least cost, or None if they seem not to exist."""
        conditions, unknown_scales = self._scaled_conditions(contraction)
        cost = self.cost * unknown_scales
        is_non_negative = self.program.is_non_negative
        for margin in _MARGINS:
            u = _minimise(cost / cost.max(), conditions, is_non_negative, margin)
            if u is None:
                return None
            u = np.where(is_non_negative, np.maximum(u, 0), u)
            if all(condition.least_eigenvalue(u) > 0 for condition in conditions):
                return u * unknown_scales
        return None

    def _scaled_conditions(
        self, contraction: float
    ) -> tuple[list[_Condition], np.ndarray]:
        """Returns the conditions with entries near 1, and each unknown's scale.

        A solution of these, times the scales, solves the original conditions.
        Without this scaling the solver would not reach an L/mu of millions.
        """
        constant = self.program.constant
        coefficients = self.program.coefficients_at(contraction)
        conditions = [
            _Condition(
                _scale_rows_and_columns(constant[i], diagonal),
                _scale_rows_and_columns(coefficients[:, i], diagonal),
            )
            for i, diagonal in enumerate(self._expected_diagonals(contraction))
        ]
        squares = [(c.coefficients**2).sum(axis=(1, 2)) for c in conditions]
        norms = np.sqrt(sum(squares))
        unknown_scales = 1 / np.where(norms > 0, norms, 1)
        conditions = [
            _Condition(c.constant, c.coefficients * unknown_scales[:, None, None])
            for c in conditions
        ]
        return conditions, unknown_scales

    def _expected_diagonals(self, contraction: float) -> "_Diagonals":
        if self.kind == "strongly convex":
            return _strongly_convex_diagonals(self.method, contraction)
        if self.kind == "convex":
            return _convex_diagonals(self.method)
        return _nonconvex_diagonals(self.method)


# The expected size of each diagonal entry of the three conditions' slacks.
#
# These are the sizes in the closed-form Lyapunov functions of docs/results/proofs.md:
# Psi for a non-convex f, and Z + Psi / (s q) for a convex one. There a buffer enters
# Phi with about its step size, and a step takes the share 1 - beta off that term.
#
# A size need only be roughly right. A wrong one can lose a certificate, but cannot
# admit a false one. An entry that is left out marks a row that is zero whatever the
# unknowns, and that row is dropped.


class _Diagonals(NamedTuple):
    floor: list[float]
    decrease: list[float]
    start: list[float]


def _diagonal(
    buffers: np.ndarray,
    x: float = 0,
    g: float = 0,
    next_g: float = 0,
    f: float = 0,
    next_f: float = 0,
) -> list[float]:
    """Returns the sizes in the order of the variables."""
    return [x, *buffers, g, next_g, f, next_f]


def _strongly_convex_diagonals(method: Method, contraction: float) -> _Diagonals:
    steps = method.buffer_steps
    step = _total_step(method)
    return _Diagonals(
        floor=_diagonal(buffers=steps, x=method.mu, g=1, f=1),
        decrease=_diagonal(
            buffers=steps * (1 - method.betas),
            x=method.mu * contraction,
            g=step,
            next_g=step,
            f=contraction,
            next_f=contraction,
        ),
        start=_diagonal(buffers=np.zeros_like(steps), x=1, g=1, f=1),
    )


def _convex_diagonals(method: Method) -> _Diagonals:
    steps = method.buffer_steps
    step = _total_step(method)
    horizon = 1 / (1 - method.betas.max(initial=0))
    F = method.effective_step
    bound = 1 / F + horizon  # About the constant of the safe convex bound.
    return _Diagonals(
        floor=_diagonal(buffers=steps * horizon, x=1 / F, g=bound, f=bound),
        decrease=_diagonal(
            buffers=steps * (1 - method.betas) * horizon,
            g=step * horizon,
            next_g=step * horizon,
            f=1,
            next_f=1,
        ),
        start=_diagonal(buffers=np.zeros_like(steps), x=bound, g=bound, f=bound),
    )


def _nonconvex_diagonals(method: Method) -> _Diagonals:
    steps = method.buffer_steps
    step = _total_step(method)  # Phi is about Psi / step, so that it drops by |g|**2.
    return _Diagonals(
        floor=_diagonal(buffers=steps / step, g=1 / step, f=1 / step),
        decrease=_diagonal(buffers=steps * (1 - method.betas) / step, g=1, next_g=1),
        start=_diagonal(buffers=np.zeros_like(steps), g=1 / step, f=1 / step),
    )


def _total_step(method: Method) -> float:
    """Returns how far a gradient of 1 moves x from zero buffers, but at most 1."""
    return min(1, method.gradient_step + method.buffer_steps.sum())


def _scale_rows_and_columns(matrices: np.ndarray, diagonal: list[float]) -> np.ndarray:
    """Scales matrices so that this diagonal becomes ones, and drops its zero rows."""
    rows = np.flatnonzero(diagonal)
    roots = np.sqrt(diagonal)[rows]
    return matrices[..., rows, :][..., rows] / np.outer(roots, roots)


def _minimise(
    cost: np.ndarray,
    conditions: list[_Condition],
    is_non_negative: np.ndarray,
    margin: float,
) -> np.ndarray | None:
    """Minimises ``cost @ u``, with no condition's eigenvalue below ``margin``."""
    clarabel = require_solver()
    from scipy import sparse  # Clarabel depends on SciPy, and the library does not.

    # Clarabel wants b - A @ u to lie in a product of cones. The first cone keeps the
    # signs of the unknowns, and each of the others is one condition.
    sign_rows = np.eye(len(cost))[is_non_negative]
    A_blocks = [-sign_rows]
    b_blocks = [np.zeros(len(sign_rows))]
    cones = [clarabel.NonnegativeConeT(len(sign_rows))]
    for constant, coefficients in conditions:
        size = len(constant)
        A_blocks.append(-_as_triangle(coefficients).T)
        b_blocks.append(_as_triangle(constant - margin * np.eye(size)))
        cones.append(clarabel.PSDTriangleConeT(size))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.chordal_decomposition_enable = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    settings.max_iter = 60
    no_quadratic_cost = sparse.csc_matrix((len(cost), len(cost)))
    A = sparse.csc_matrix(np.vstack(A_blocks))
    b = np.concatenate(b_blocks)
    solver = clarabel.DefaultSolver(no_quadratic_cost, cost, A, b, cones, settings)
    solution = solver.solve()
    if "Infeasible" in str(solution.status) or not np.isfinite(solution.x).all():
        return None
    return np.array(solution.x)


def _as_triangle(matrices: np.ndarray) -> np.ndarray:
    """Packs symmetric matrices into vectors of the same norm, for Clarabel."""
    i, j = np.tril_indices(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2))

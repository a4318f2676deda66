"""Looking for a certificate with Clarabel. Nothing that is found here is trusted."""

from typing import Any

import numpy as np

from agghb_optax.theory._lyapunov import Kind, Method, program

# The least eigenvalues to ask for in turn, until the solver's error leaves it positive.
_MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


def require_solver() -> Any:
    try:
        import clarabel
    except ImportError as error:
        raise ImportError(
            "a certificate needs the solver Clarabel: run pip install "
            "'agghb-optax[certify]', or in a clone pip install '.[certify]'"
        ) from error
    return clarabel


class Search:
    """The semidefinite programs of one method, at any rate."""

    def __init__(self, method: Method, kind: Kind, gap: float = 0.5) -> None:
        """``gap`` is the first gap over the squared distance."""
        self.method, self.kind = method.rounded(), kind
        self.program = program(self.method, kind)
        self.cost = np.zeros(len(self.program.terms))
        self.cost[:2] = 1, gap

    def solve(self, contraction: float = 0.0) -> np.ndarray | None:
        """The unknowns with the least start, or None if they seem not to exist."""
        fixed, is_signed = self.program.fixed, self.program.is_signed
        terms = self.program.at(contraction)
        blocks = [
            (_scaled(fixed[i], sizes), _scaled(terms[:, i], sizes))
            for i, sizes in enumerate(self._diagonals(contraction))
        ]
        norms = np.sqrt(sum((own**2).sum(axis=(1, 2)) for _, own in blocks))
        units = 1 / np.where(norms > 0, norms, 1)
        blocks = [(first, own * units[:, None, None]) for first, own in blocks]
        cost = self.cost * units
        for margin in _MARGINS:
            found = _minimise(cost / cost.max(), blocks, is_signed, margin)
            if found is None:
                break
            found = np.where(is_signed, np.maximum(found, 0), found)
            matrices = (first + np.tensordot(found, own, 1) for first, own in blocks)
            if all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in matrices):
                return found * units
        return None

    def _diagonals(self, contraction: float) -> list[list[float]]:
        """For each condition, about what its diagonal will be.

        Dividing by that lets the solver reach an L/mu of millions. A zero marks a row
        that is zero whatever the unknowns.
        """
        direct, betas, shares, mu = self.method
        fading, absent = shares * (1 - betas), 0 * betas
        step = min(1, direct + shares.sum())
        if self.kind == "strongly convex":
            return [
                [mu, *shares, 1, 0, 1, 0],
                [mu * contraction, *fading, step, step, contraction, contraction],
                [1, *absent, 1, 0, 1, 0],
            ]
        if self.kind == "nonconvex":
            return [
                [0, *shares / step, 1 / step, 0, 1 / step, 0],
                [0, *fading / step, 1, 1, 0, 0],
                [0, *absent, 1 / step, 0, 1 / step, 0],
            ]
        memory, F = 1 / (1 - betas.max(initial=0)), self.method.effective_step
        C = 1 / F + memory  # The size of the safe bound.
        return [
            [1 / F, *shares * memory, C, 0, C, 0],
            [0, *fading * memory, step * memory, step * memory, 1, 1],
            [C, *absent, C, 0, C, 0],
        ]


def _scaled(matrices: np.ndarray, diagonal: list[float]) -> np.ndarray:
    rows = np.flatnonzero(diagonal)
    roots = np.sqrt(diagonal)[rows]
    return matrices[..., rows, :][..., rows] / np.outer(roots, roots)


def _minimise(cost: Any, blocks: Any, is_signed: Any, margin: float) -> Any:
    """``cost @ u``, with each ``fixed + u @ terms`` at least ``margin`` times I."""
    clarabel = require_solver()
    from scipy import sparse  # Which Clarabel brings.

    def packed(matrices: np.ndarray) -> np.ndarray:
        i, j = np.tril_indices(matrices.shape[-1])
        return matrices[..., i, j] * np.where(i == j, 1, np.sqrt(2))

    signs = np.eye(len(cost))[is_signed]
    A = np.vstack([signs, *(packed(terms).T for _, terms in blocks)])
    slack = (packed(fixed - margin * np.eye(len(fixed))) for fixed, _ in blocks)
    cones = [clarabel.PSDTriangleConeT(len(fixed)) for fixed, _ in blocks]
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    settings.max_iter = 60
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((len(cost), len(cost))),
        cost,
        sparse.csc_matrix(-A),
        np.concatenate([np.zeros(len(signs)), *slack]),
        [clarabel.NonnegativeConeT(len(signs)), *cones],
        settings,
    )
    solution = solver.solve()
    is_usable = (
        "Infeasible" not in str(solution.status) and np.isfinite(solution.x).all()
    )
    return np.array(solution.x) if is_usable else None

"""What a Lyapunov function must satisfy, as matrices that must be semidefinite.

The method is that of Taylor, Van Scoy and Lessard (arXiv:1803.06073), and
docs/proofs.md derives it. Everything is scaled to L = 1 and f* = 0, with x* = 0.

A quadratic form is a matrix over the basis (x, V_1 ... V_n, g, next g, sqrt(f),
sqrt(next f)). The code runs on floats for the search, and on fractions for the proof.
"""

import itertools
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

Kind = Literal["strongly convex", "convex", "nonconvex"]


class Method(NamedTuple):
    """A step is ``-direct * g - sum(shares * V)``, for distinct betas above zero."""

    direct: Any
    betas: np.ndarray
    shares: np.ndarray
    mu: Any

    @property
    def effective_step(self) -> Any:
        return self.direct + sum(self.shares / (1 - self.betas))

    def rounded(self) -> "Method":
        betas, shares = self.betas.astype(float), self.shares.astype(float)
        return Method(float(self.direct), betas, shares, float(self.mu))


def exact_method(
    L: float, mu: float, learning_rate: float, betas: Any, weights: Any
) -> Method:
    """Equal betas act as one buffer, and a weight of zero as none."""
    unit, shares = (
        Fraction(L) * Fraction(learning_rate) / len(betas),
        {Fraction(0): Fraction(0)},
    )
    for beta, weight in zip(map(Fraction, betas), map(Fraction, weights), strict=True):
        if weight:
            shares[beta] = shares.get(beta, 0) + unit * weight
    direct = shares.pop(Fraction(0))
    kept, steps = (np.array(list(x), object) for x in (shares, shares.values()))
    return Method(direct, kept, steps, Fraction(mu) / Fraction(L))


class Program(NamedTuple):
    """A certificate is a u for which each ``fixed + u @ terms`` is semidefinite.

    The three matrices say that the function Phi is at least its floor, that a step
    lowers it, and that it starts at ``u[0] * distance**2 + u[1] * gap`` or less.

    Attributes:
        terms: Has the axes (unknown, condition, row, column).
        memory: What ``-(1 - r)`` multiplies in ``terms``, at a linear rate r.
        is_signed: Whether each unknown must be zero or more.
    """

    fixed: np.ndarray
    terms: np.ndarray
    memory: np.ndarray
    is_signed: np.ndarray

    def at(self, contraction: Any) -> np.ndarray:
        return self.terms - contraction * self.memory


class _Point(NamedTuple):
    """Vectors in the basis, and the form of the value."""

    x: np.ndarray
    buffers: np.ndarray
    g: np.ndarray
    f: np.ndarray


def program(method: Method, kind: Kind) -> Program:
    now, after, best = points = _points(method)
    mu = {"strongly convex": method.mu, "convex": 0 * method.mu}.get(
        kind, 0 * method.mu - 1
    )
    zero, unknowns = best.f, []

    def add(
        phi: Any = lambda _: zero,
        lower: Any = zero,
        step: Any = zero,
        start: Any = zero,
        signed: bool = True,
    ) -> None:
        """An unknown, with its part in Phi and in what each condition may use."""
        here = phi(now)
        unknowns.append(
            ([here - lower, here - phi(after) - step, -here - start], here, signed)
        )

    add(start=zero if kind == "nonconvex" else -_dot(now.x, now.x))
    add(start=-now.f)
    known = [_interpolation(now, best, mu), _interpolation(best, now, mu)]
    for fact in [now.f - _dot(now.g, now.g) / 2] if kind == "nonconvex" else known:
        add(lower=fact)
        add(start=fact)

    vectors = lambda p: [*[p.x] * (kind == "strongly convex"), *p.buffers, p.g]
    for i, j in itertools.combinations_with_replacement(range(len(vectors(now))), 2):
        add(lambda p, i=i, j=j: _dot(vectors(p)[i], vectors(p)[j]), signed=False)

    # Without strong convexity, a step cannot lower Phi at another minimiser, nor on a
    # plateau. So Phi's terms in x, or in f, are tied to the inequalities that they
    # cancel, and those rows of the second condition are exactly zero.
    if kind == "nonconvex":
        add(lambda p: p.f, step=_interpolation(now, after, mu))
        add(lambda p: -p.f, step=_interpolation(after, now, mu))
    else:
        add(lambda p: p.f, signed=False)
        for a, b in itertools.permutations(points, 2):
            is_tied = kind == "convex" and a is best
            phi = _tied(method, b is after) if is_tied else lambda _: zero
            add(phi, step=_interpolation(a, b, mu))

    floor, gain = {
        "strongly convex": (now.f, zero),
        "convex": (zero, now.f),
        "nonconvex": (zero, _dot(now.g, now.g)),
    }[kind]
    terms, memory, is_signed = map(np.array, zip(*unknowns, strict=True))
    buffers = slice(1, 1 + len(method.betas))  # They start at zero.
    terms[:, 2, buffers], terms[:, 2, :, buffers] = 0, 0
    memory = np.stack([0 * memory, memory, 0 * memory], axis=1)
    return Program(np.array([-floor, -gain, zero]), terms, memory, is_signed)


def is_certificate(exact: Program, contraction: float, unknowns: np.ndarray) -> bool:
    """Checks a solver's answer in rational arithmetic, so with no tolerance."""
    if not np.isfinite(unknowns).all() or np.any(unknowns[exact.is_signed] < 0):
        return False
    u = np.array(list(map(Fraction, unknowns)))
    total = lambda terms: sum(x * term for x, term in zip(u, terms, strict=True))
    matrices = (
        exact.fixed + total(exact.terms) - Fraction(contraction) * total(exact.memory)
    )
    return all(map(_is_semidefinite, matrices))


def _is_semidefinite(matrix: np.ndarray) -> bool:
    """By symmetric elimination."""
    while len(matrix):
        pivot, row, matrix = matrix[0, 0], matrix[0, 1:], matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and row.any()):
            return False
        if pivot > 0:
            matrix = matrix - np.outer(row, row) / pivot
    return True


def _points(method: Method) -> tuple[_Point, _Point, _Point]:
    """An iterate, the next one, and the minimiser."""
    basis = np.eye(len(method.betas) + 5, dtype=int) * (0 * method.mu + 1)
    x, buffers, (g, next_g, root, next_root) = basis[0], basis[1:-4], basis[-4:]
    advanced = method.betas[:, None] * buffers + g
    next_x = x - method.direct * g - method.shares @ advanced
    return (
        _Point(x, buffers, g, _dot(root, root)),
        _Point(next_x, advanced, next_g, _dot(next_root, next_root)),
        _Point(0 * x, 0 * buffers, 0 * g, 0 * _dot(x, x)),
    )


def _interpolation(i: _Point, j: _Point, mu: Any) -> np.ndarray:
    """Not negative for any function with curvatures in [mu, 1], where mu may be -1."""
    dx, dg = i.x - j.x, i.g - j.g
    excess = dg - mu * dx
    curved = mu * _dot(dx, dx) + _dot(excess, excess) / (1 - mu)
    return i.f - j.f - _dot(j.g, dx) - curved / 2


def _tied(method: Method, is_next: bool) -> Any:
    """The part of Phi that cancels x in the inequality from x* to either iterate."""
    lags = method.shares * method.betas / (1 - method.betas)
    F = method.effective_step

    def phi(point: _Point) -> np.ndarray:
        virtual = point.x - lags @ point.buffers  # It moves by -F * g.
        return _dot(virtual, virtual) / (2 * F) - is_next * _dot(virtual, point.g)

    return phi


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (np.outer(u, v) + np.outer(v, u)) / 2

"""What a Lyapunov function must satisfy, as matrices that must be semidefinite.

This file follows the section "Certificates" of docs/results/proofs.md, and uses its
names. The approach is that of Taylor, Van Scoy and Lessard (arXiv:1803.06073).
Everything is scaled to L = 1, and shifted so that the minimiser is x* = 0 with f* = 0.

A Lyapunov function Phi proves a guarantee if it meets three conditions:

=========  =======================  =====================  =====================
condition  strongly convex          convex                 nonconvex
=========  =======================  =====================  =====================
floor      Phi >= f                 Phi >= 0               Phi >= 0
decrease   next Phi <= (1 - a) Phi  next Phi <= Phi - f    next Phi <= Phi - g*g
start      Phi <= C1 x*x + C2 f     Phi <= C1 x*x + C2 f   Phi <= C2 f
=========  =======================  =====================  =====================

Here a is the *contraction*, and the start holds at zero buffers. Each quantity in the
table is a quadratic form in these variables, in this order::

    x, V_1 ... V_n, g, next g, sqrt(f), sqrt(next f)

The V are the buffers before g is added to them. The forms use only inner products of
x, V and g, so one entry serves for any number of dimensions. The loss enters linearly,
and its root gives it a diagonal entry of its own.

A *vector* is an array of coefficients of the variables, and a *form* is a symmetric
matrix. A condition holds if its slack is a semidefinite form, once multiples of known
inequalities are taken off. The unknowns are C1, C2, the coefficients of Phi, and those
multiples.

The same code runs on floats for the search, and on fractions for the proof.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

Kind: TypeAlias = Literal["strongly convex", "convex", "nonconvex"]
# A float or a Fraction. NumPy takes both, though its type hints allow no Fraction.
Number: TypeAlias = Any
Form: TypeAlias = np.ndarray


# The method


class Method(NamedTuple):
    """AggHB at L = 1. A step is ``-gradient_step * g - sum(buffer_steps * next V)``.

    Attributes:
        gradient_step: The step size of the betas that are zero, whose buffer is g.
        betas: The distinct betas above zero.
        buffer_steps: Their step sizes, the c_i of docs/results/proofs.md.
        mu: The least curvature.
    """

    gradient_step: Number
    betas: np.ndarray
    buffer_steps: np.ndarray
    mu: Number

    @property
    def effective_step(self) -> Number:
        """F, the length of a step under a constant gradient of 1."""
        return self.gradient_step + sum(self.buffer_steps / (1 - self.betas))

    @property
    def one(self) -> Number:
        """The number 1, as a fraction if the method is exact."""
        return Fraction(1) if isinstance(self.mu, Fraction) else 1.0

    def rounded(self) -> "Method":
        """Returns the method in floats."""
        return Method(
            float(self.gradient_step),
            self.betas.astype(float),
            self.buffer_steps.astype(float),
            float(self.mu),
        )


def exact_method(
    L: float,
    mu: float,
    learning_rate: float,
    betas: Iterable[float],
    weights: Iterable[float],
) -> Method:
    """Returns the method in fractions, with equal betas merged into one buffer."""
    pairs = list(zip(map(Fraction, betas), map(Fraction, weights), strict=True))
    step_per_weight = Fraction(L) * Fraction(learning_rate) / len(pairs)
    step_of_beta: dict[Fraction, Fraction] = {}
    for beta, weight in pairs:
        if weight > 0:
            step_so_far = step_of_beta.get(beta, Fraction(0))
            step_of_beta[beta] = step_so_far + step_per_weight * weight
    gradient_step = step_of_beta.pop(Fraction(0), Fraction(0))
    return Method(
        gradient_step=gradient_step,
        betas=np.array(list(step_of_beta.keys()), object),
        buffer_steps=np.array(list(step_of_beta.values()), object),
        mu=Fraction(mu) / Fraction(L),
    )


class _Point(NamedTuple):
    """A position, its buffers and its gradient as vectors, and its loss as a form."""

    x: np.ndarray
    buffers: np.ndarray
    g: np.ndarray
    f: Form


class _Points(NamedTuple):
    """An iterate, the one after it, and the minimiser."""

    current: _Point
    next: _Point
    minimiser: _Point


def _points(method: Method) -> _Points:
    """Takes one step of the method, from an iterate about which nothing is known."""
    variables = np.eye(len(method.betas) + 5, dtype=int) * method.one
    x = variables[0]
    buffers = variables[1:-4]
    g, next_g, root_f, next_root_f = variables[-4:]

    next_buffers = method.betas[:, None] * buffers + g
    next_x = x - method.gradient_step * g - method.buffer_steps @ next_buffers
    zero = 0 * x
    return _Points(
        current=_Point(x, buffers, g, _square(root_f)),
        next=_Point(next_x, next_buffers, next_g, _square(next_root_f)),
        minimiser=_Point(zero, 0 * buffers, zero, _square(zero)),
    )


def _dot(u: np.ndarray, v: np.ndarray) -> Form:
    """Returns the form of the inner product of two vectors."""
    return (np.outer(u, v) + np.outer(v, u)) / 2


def _square(v: np.ndarray) -> Form:
    """Returns the form of a vector's squared norm."""
    return _dot(v, v)


# What is known about f. Each of these forms is never negative.


def _interpolation_inequality(point: _Point, base: _Point, mu: Number) -> Form:
    """Bounds f at a point by its tangent at a base, if its curvature is in [mu, 1]."""
    dx = point.x - base.x
    excess_gradient = point.g - base.g - mu * dx
    curvature_term = mu * _square(dx) + _square(excess_gradient) / (1 - mu)
    return point.f - base.f - _dot(base.g, dx) - curvature_term / 2


def _gradient_inequality(point: _Point) -> Form:
    """Holds for any smooth function, as a gradient step lowers f by ``|g|**2 / 2``."""
    return point.f - _square(point.g) / 2


def _least_curvature(method: Method, kind: Kind) -> Number:
    if kind == "strongly convex":
        return method.mu
    if kind == "convex":
        return 0 * method.one
    return -method.one


# The unknowns


@dataclasses.dataclass(frozen=True)
class _Unknown:
    """One unknown number, described by the forms that it multiplies.

    It adds itself, times the following, to each condition's slack::

        floor       phi_term(current) - floor_inequality
        decrease    phi_term(current) - phi_term(next) - decrease_inequality
        start       start_bound - phi_term(current) - start_inequality

    Most unknowns have only one of these parts. A 0 stands for a part that is absent.

    Attributes:
        is_non_negative: True unless it is a free coefficient of Phi.
    """

    phi_term: Callable[[_Point], Form] | None = None
    start_bound: Form | int = 0
    floor_inequality: Form | int = 0
    decrease_inequality: Form | int = 0
    start_inequality: Form | int = 0
    is_non_negative: bool = True


def _start_constants(points: _Points, kind: Kind) -> list[_Unknown]:
    """Returns C1 and C2. A non-convex bound knows no distance, so its C1 is idle."""
    squared_distance = 0 if kind == "nonconvex" else _square(points.current.x)
    return [
        _Unknown(start_bound=squared_distance),
        _Unknown(start_bound=points.current.f),
    ]


def _multiples_at_one_iterate(
    points: _Points, kind: Kind, mu: Number
) -> list[_Unknown]:
    """Returns the multiples of inequalities that the floor and the start may use."""
    if kind == "nonconvex":
        inequalities = [_gradient_inequality(points.current)]
    else:
        inequalities = [
            _interpolation_inequality(points.current, points.minimiser, mu),
            _interpolation_inequality(points.minimiser, points.current, mu),
        ]
    unknowns = []
    for inequality in inequalities:
        unknowns.append(_Unknown(floor_inequality=inequality))
        unknowns.append(_Unknown(start_inequality=inequality))
    return unknowns


def _quadratic_coefficients(points: _Points, kind: Kind) -> list[_Unknown]:
    """Returns Phi's free coefficient for each product of two of a point's vectors."""

    def vectors(point: _Point) -> list[np.ndarray]:
        if kind == "strongly convex":
            return [point.x, *point.buffers, point.g]
        return [*point.buffers, point.g]  # The next two functions deal with x and f.

    def product(row: int, column: int, point: _Point) -> Form:
        return _dot(vectors(point)[row], vectors(point)[column])

    indices = range(len(vectors(points.current)))
    return [
        _Unknown(
            phi_term=functools.partial(product, row, column), is_non_negative=False
        )
        for row, column in itertools.combinations_with_replacement(indices, 2)
    ]


def _convex_step_unknowns(
    points: _Points, kind: Kind, mu: Number, method: Method
) -> list[_Unknown]:
    """Returns Phi's coefficient of f, and the multiples that the decrease may use.

    Without strong convexity f may have other minimisers, where a step cannot lower
    Phi. The decrease's row for x must then be exactly zero, which no search in floats
    would hit. So the inequalities that bring in x are *tied* to terms of Phi that
    cancel it.
    """
    unknowns = [_Unknown(phi_term=_loss, is_non_negative=False)]
    for point, base in itertools.permutations(points, 2):
        tied_term = None
        if kind == "convex" and point is points.minimiser:
            term = _term_for_current if base is points.current else _term_for_next
            tied_term = functools.partial(term, method)
        inequality = _interpolation_inequality(point, base, mu)
        unknowns.append(_Unknown(phi_term=tied_term, decrease_inequality=inequality))
    return unknowns


def _term_for_current(method: Method, point: _Point) -> Form:
    """Returns the term of Phi that is tied to the inequality from x* to the iterate.

    That inequality holds x only in ``<x, g>``. A step moves the virtual iterate z by
    ``-F * g``, so it lowers ``|z|**2 / (2 * F)`` by ``<z, g> - F * |g|**2 / 2``. As z
    is x less a sum of buffers, the two products with x cancel.
    """
    return _square(_virtual_iterate(method, point)) / (2 * method.effective_step)


def _term_for_next(method: Method, point: _Point) -> Form:
    """Returns the term that is tied to the inequality from x* to the next iterate.

    That inequality holds x only in ``<x, next g>``. A step lowers ``-<z, g>`` by
    ``<next z, next g> - <z, g>``, which trades the product above for this one.
    """
    z = _virtual_iterate(method, point)
    return _term_for_current(method, point) - _dot(z, point.g)


def _virtual_iterate(method: Method, point: _Point) -> np.ndarray:
    """Returns where x would come to rest if all later gradients were zero."""
    lags = method.buffer_steps * method.betas / (1 - method.betas)
    return point.x - lags @ point.buffers


def _nonconvex_step_unknowns(points: _Points, mu: Number) -> list[_Unknown]:
    """Returns the multiples that the decrease may use, each tied to a term in f.

    A non-convex f may have a plateau at any height, where a step cannot lower Phi. The
    decrease's rows for f must then be exactly zero, and these terms cancel them.
    """
    forward = _interpolation_inequality(points.current, points.next, mu)
    backward = _interpolation_inequality(points.next, points.current, mu)
    return [
        _Unknown(phi_term=_loss, decrease_inequality=forward),
        _Unknown(phi_term=_minus_loss, decrease_inequality=backward),
    ]


def _loss(point: _Point) -> Form:
    return point.f


def _minus_loss(point: _Point) -> Form:
    return -point.f


# The three conditions


class Program(NamedTuple):
    """The three conditions' slacks, as linear functions of the unknowns u.

    A certificate is a u for which each of the three matrices in
    ``constant + sum(u * coefficients_at(contraction))`` is semidefinite. Its first two
    entries are the start's constants C1 and C2. The conditions are in the order floor,
    decrease, start.

    Attributes:
        constant: Has the axes (condition, row, column).
        coefficients: Has the axes (unknown, condition, row, column).
        phi_in_decrease: Like ``coefficients``, with Phi as the decrease's matrix and
            zeros as the others. The contraction multiplies it.
        is_non_negative: Whether each unknown must be zero or more.
    """

    constant: np.ndarray
    coefficients: np.ndarray
    phi_in_decrease: np.ndarray
    is_non_negative: np.ndarray

    def coefficients_at(self, contraction: Number) -> np.ndarray:
        """Returns the coefficients if each step must take this share off Phi."""
        return self.coefficients - contraction * self.phi_in_decrease


def program(method: Method, kind: Kind) -> Program:
    """Returns the conditions for this method, on this kind of function."""
    points = _points(method)
    mu = _least_curvature(method, kind)
    unknowns = [
        *_start_constants(points, kind),
        *_multiples_at_one_iterate(points, kind, mu),
        *_quadratic_coefficients(points, kind),
    ]
    if kind == "nonconvex":
        unknowns += _nonconvex_step_unknowns(points, mu)
    else:
        unknowns += _convex_step_unknowns(points, kind, mu, method)

    zero = points.minimiser.f
    buffer_rows = slice(1, 1 + len(method.betas))
    coefficients = []
    phi_in_decrease = []
    for unknown in unknowns:
        phi = next_phi = zero
        if unknown.phi_term is not None:
            phi = unknown.phi_term(points.current)
            next_phi = unknown.phi_term(points.next)
        floor_slack = phi - unknown.floor_inequality
        decrease_slack = phi - next_phi - unknown.decrease_inequality
        start_slack = unknown.start_bound - phi - unknown.start_inequality
        start_slack[buffer_rows, :] = 0  # The buffers start at zero.
        start_slack[:, buffer_rows] = 0
        coefficients.append([floor_slack, decrease_slack, start_slack])
        phi_in_decrease.append([zero, phi, zero])

    # These are the parts of the conditions that no unknown multiplies.
    least_phi, least_drop = {
        "strongly convex": (points.current.f, zero),
        "convex": (zero, points.current.f),
        "nonconvex": (zero, _square(points.current.g)),
    }[kind]
    return Program(
        constant=np.array([-least_phi, -least_drop, zero]),
        coefficients=np.array(coefficients),
        phi_in_decrease=np.array(phi_in_decrease),
        is_non_negative=np.array([unknown.is_non_negative for unknown in unknowns]),
    )


# The exact check


def is_certificate(exact: Program, contraction: float, unknowns: np.ndarray) -> bool:
    """Checks a solver's answer in rational arithmetic, so with no tolerance."""
    if not np.isfinite(unknowns).all() or np.any(unknowns[exact.is_non_negative] < 0):
        return False
    u = np.array([Fraction(unknown) for unknown in unknowns])
    phi = np.tensordot(u, exact.phi_in_decrease, axes=1)
    slacks = exact.constant + np.tensordot(u, exact.coefficients, axes=1)
    exact_contraction: Number = Fraction(contraction)
    slacks -= exact_contraction * phi
    return all(_is_semidefinite(slack) for slack in slacks)


def _is_semidefinite(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix has no negative eigenvalue, by exact elimination."""
    while len(matrix) > 0:
        pivot = matrix[0, 0]
        row = matrix[0, 1:]
        matrix = matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and row.any()):
            return False
        if pivot > 0:
            matrix = matrix - np.outer(row, row) / pivot
    return True

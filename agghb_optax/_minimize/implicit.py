"""The derivative of a solution, by the implicit function theorem.

A solution is a fixed point of ``x = prox(x - gradient(x))``, in the scaled variables.
With the prox's Jacobian J and the loss's Hessian H, its change δ solves::

    δ - J (I - H) δ = b

where b is the change of the right side at a fixed x. That matrix is not symmetric. But
δ = b + J w if ``(J - J² + J H J) w = J (I - H) b``, and this matrix is symmetric and
positive semi-definite at a minimum. So conjugate gradients can solve it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero

from agghb_optax._compile import with_full_precision
from agghb_optax._dtypes import cast
from agghb_optax._minimize.arrays import coarsest_eps, times
from agghb_optax._minimize.problem import Problem, linearize_gradient
from agghb_optax._minimize.solution import Status
from agghb_optax._minimize.solve import Found
from agghb_optax._norm import inner, norm
from agghb_optax._transform.trees.trainable import Arrays

_Linear: TypeAlias = Callable[[Arrays], Arrays]

# These are powers of the dtype's precision.
_CG_TOLERANCE = 3 / 4  # Conjugate gradients stop at this relative residual.
_FAILS_ABOVE = 1 / 3  # They have failed if the true residual is then above this.


class _Iteration(NamedTuple):
    """A step of conjugate gradients. ``square`` is the residual's squared length."""

    x: Arrays
    residual: Arrays
    square: jax.Array
    direction: Arrays
    steps: jax.Array


@jax.custom_jvp
def with_derivative(
    problem: Problem, found: Found, max_steps: jax.Array
) -> tuple[Arrays, jax.Array]:
    """Returns the solution and its value, as functions of the problem."""
    return found.params, found.value


def _changes(
    primals: tuple[Problem, Found, jax.Array], tangents: tuple[Problem, Any, Any]
) -> tuple[tuple[Arrays, jax.Array], tuple[Arrays, jax.Array]]:
    problem, found, max_steps = primals
    if problem.times_hessian is None:
        raise TypeError(
            "the solution of minimize has a derivative only if the loss has a second "
            "derivative, and JAX cannot differentiate this loss's gradient"
        )
    # Unlike found.params, this x has a derivative, which second derivatives need.
    x, value = with_derivative(*primals)
    with with_full_precision():
        step_change, value_change = _directional_derivative(
            lambda changed: (
                _step(changed, found, x),
                _envelope(changed, problem, found, x),
            ),
            problem,
            tangents[0],
        )
        x_change = _solution_change(problem, found, x, step_change, max_steps)
    changes = x_change, value_change
    return (x, value), _nan_unless(found.status == Status.CONVERGED, changes)


with_derivative.defjvp(_changes, symbolic_zeros=True)


def _before_prox(found: Found, x: Arrays, grads: Arrays) -> Arrays:
    centred = found.centring.centre_gradient(grads)
    return optax.tree.sub(x, times(found.step_sizes, centred))


def _step(problem: Problem, found: Found, x: Arrays) -> Arrays:
    """Returns the proximal gradient step from ``x``, whose change is the b above.

    The pivot of the centring is free, but a strength of 0 on it has a derivative too.
    So what the prox does to the pivot is counted as a part of the gradient.
    """
    pivot, step_sizes = found.centring.pivot, found.step_sizes
    _, grads = problem.value_and_grad(x, problem.args)
    shrinkage = optax.tree.sub(x, problem.prox(x, step_sizes))
    on_pivot = times(
        [e.real / w for e, w in zip(pivot, step_sizes, strict=True)], shrinkage
    )
    before = _before_prox(found, x, optax.tree.add(grads, on_pivot))
    after = problem.prox(before, step_sizes)
    return jax.tree.map(lambda e, a, b: jnp.where(e == 0, a, b), pivot, after, before)


def _envelope(changed: Problem, problem: Problem, found: Found, x: Arrays) -> jax.Array:
    """Returns a value whose change is that of the least objective.

    By the envelope theorem, that needs no linear system. Only the prox's own response
    moves x, as when a bound shifts.
    """
    before = _before_prox(found, x, problem.value_and_grad(x, problem.args)[1])
    response = optax.tree.sub(
        changed.prox(before, found.step_sizes), problem.prox(before, found.step_sizes)
    )
    moved = optax.tree.add(x, response)  # The response is 0, but its derivative is not.
    return changed.with_penalty(changed.loss(moved, changed.args)[0], moved)


def _solution_change(
    problem: Problem, found: Found, x: Arrays, step_change: Arrays, max_steps: jax.Array
) -> Arrays:
    """Solves for δ in the solver's variables, and returns it in the user's."""
    centring = found.centring
    scales = [jnp.sqrt(w) for w in found.step_sizes]
    times_hessian = linearize_gradient(problem.value_and_grad, x, problem.args)
    before = _before_prox(found, x, problem.value_and_grad(x, problem.args)[1])
    # The prox mixes only entries of one scale, so scaling leaves J as it is.
    _, J = jax.linearize(lambda v: problem.prox(v, found.step_sizes), before)

    def to_users(v: Arrays) -> Arrays:
        return centring.uncentre(times(scales, v))

    def H(v: Arrays) -> Arrays:
        return times(scales, centring.centre_gradient(times_hessian(to_users(v))))

    b = times([1 / d for d in scales], step_change)
    return to_users(_solve(J, H, b, max_steps))


def _directional_derivative(
    function: Callable[[Problem], Any], problem: Problem, direction: Problem
) -> Any:  # noqa: ANN401
    """Like ``jax.jvp``, but it spends nothing on the arrays that do not change."""
    arrays, structure = jax.tree.flatten(problem)
    changes = {
        place: change
        for place, change in enumerate(jax.tree.leaves(direction))
        if not isinstance(change, SymbolicZero)
    }

    def of_changing(changing: dict[int, jax.Array]) -> object:
        all_arrays = [changing.get(place, x) for place, x in enumerate(arrays)]
        return function(jax.tree.unflatten(structure, all_arrays))

    changing = {place: arrays[place] for place in changes}
    return jax.jvp(of_changing, (changing,), (changes,))[1]


def _solve(J: _Linear, H: _Linear, b: Arrays, max_steps: jax.Array) -> Arrays:
    """Returns the δ of the module's docstring, or NaNs."""
    add, sub, conj = optax.tree.add, optax.tree.sub, optax.tree.conj
    eps = coarsest_eps(b)

    def I_minus_H(v: Arrays) -> Arrays:
        return sub(v, H(v))

    def symmetric(w: Arrays) -> Arrays:
        return J(sub(w, I_minus_H(J(w))))

    def J_w(right_side: Arrays) -> Arrays:
        return J(_conjugate_gradients(symmetric, right_side, max_steps))

    def checked(matrix: _Linear, right_side: Arrays, result: Arrays) -> Arrays:
        residual = norm(sub(matrix(result), right_side))
        return _nan_unless(residual <= eps**_FAILS_ABOVE * norm(right_side), result)

    def forwards(matrix: _Linear, b: Arrays) -> Arrays:
        return checked(matrix, b, add(b, J_w(J(I_minus_H(b)))))

    def backwards(transposed: _Linear, c: Arrays) -> Arrays:
        # JAX's transpose of a complex map is its adjoint between two conjugations.
        return checked(transposed, c, add(c, conj(I_minus_H(J_w(J(conj(c)))))))

    # JAX can transpose the solve only if every array of b depends on what changes. That
    # of an intercept does not depend on a strength, so each gets a zero that does.
    zero = 0 * inner(optax.tree.ones_like(b), b)
    b = [x + cast(zero, x.dtype) for x in b]
    return jax.lax.custom_linear_solve(
        lambda delta: sub(delta, J(I_minus_H(delta))), b, forwards, backwards
    )


def _conjugate_gradients(matrix: _Linear, b: Arrays, max_steps: jax.Array) -> Arrays:
    """JAX's own hides a failure, and refuses explicitly sharded arrays."""
    length = norm(b)
    unit = times(1 / jnp.where(length == 0, 1, length), b)  # No square can overflow.
    small_square = coarsest_eps(b) ** (2 * _CG_TOLERANCE)

    def step(old: _Iteration) -> _Iteration:
        product = matrix(old.direction)
        step_size = old.square / inner(old.direction, product)
        x = optax.tree.add(old.x, times(step_size, old.direction))
        residual = optax.tree.sub(old.residual, times(step_size, product))
        square = inner(residual, residual)
        direction = optax.tree.add(residual, times(square / old.square, old.direction))
        return _Iteration(x, residual, square, direction, old.steps + 1)

    last = jax.lax.while_loop(
        lambda now: (now.square > small_square) & (now.steps < max_steps),
        step,
        _Iteration(
            optax.tree.zeros_like(b), unit, inner(unit, unit), unit, jnp.int32(0)
        ),
    )
    return _nan_unless(last.square <= small_square, times(length, last.x))


def _nan_unless(condition: jax.Array, tree: Any) -> Any:  # noqa: ANN401
    """It multiplies, so that the NaN also reaches a derivative that runs backwards."""
    factor = jnp.where(condition, 1.0, jnp.nan)
    return jax.tree.map(lambda x: cast(factor, x.dtype) * x, tree)

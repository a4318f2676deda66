"""The public function: its arguments, and the one program that it runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._checks import (
    check_args,
    check_count,
    check_leaves,
    check_non_negative_or_traced,
    is_traced,
    warn,
)
from agghb_optax._compile import compiled, is_inside_jit, with_full_precision
from agghb_optax._dtypes import cast, dtype_of, is_inexact, working_dtype
from agghb_optax._minimize import implicit
from agghb_optax._minimize.problem import Problem, trace_problem
from agghb_optax._minimize.solution import Solution, Status
from agghb_optax._minimize.solve import Limits, solve
from agghb_optax._transform.operators import check_prox
from agghb_optax._transform.trees.trainable import Arrays
from agghb_optax._types import Prox, Scalar

_MOST_STEPS = 2**30  # Steps are counted in int32, and that count is doubled.


def minimize(
    loss: Callable[..., Any],
    params: optax.Params,
    prox: Prox | None = None,
    *,
    args: tuple[object, ...] = (),
    has_aux: bool = False,
    tolerance: Scalar | None = None,
    max_steps: Scalar = 10_000,
) -> Solution:
    """Minimises a smooth loss plus a penalty, or within a constraint, in any units.

    It measures a scale for each parameter from products with the Hessian, and takes the
    steps of `auto_agghb` in those scales. Entries that the prox mixes share one scale,
    so give them like units. The loss is never evaluated outside the constraint, and its
    matrix products have full precision unless you have set another.

    A solution is a stationary point at which the curvature has settled. If the problem
    is not convex, it may be a local minimum, or a saddle that the probes have missed. A
    call that does not converge warns, unless it is under a transformation.

    The solution's ``params``, ``value`` and ``aux`` have their implicit derivative with
    respect to ``args``, the prox, and all that the functions close over. It is NaN if
    the solver or the derivative's linear system has failed.

    Args:
        loss: ``loss(params, *args)`` returns a real scalar. Its gradient must be exact
            and continuous, so put a term such as ``abs(x)`` into the prox.
        params: The start, a pytree of real or complex arrays or numbers. It may lie
            outside the constraint. Half precision is raised to float32.
        prox: A penalty or a constraint, from ``agghb_optax.prox`` or as for
            `proximal_agghb`.
        args: A tuple of data for the loss.
        has_aux: Whether the loss returns ``(value, aux)``.
        tolerance: The relative accuracy of the scaled parameters. It has converged once
            a gradient step is within this share of them, and the best point has stayed
            within it for the last 24 steps or more. By default it goes on until
            rounding ends its progress.
        max_steps: The most gradients, with the products that measure the scales. It
            also bounds the steps of the derivative's linear system.

    Returns:
        A `Solution`.

    Examples:
        >>> from agghb_optax import prox
        >>> loss = lambda x: (1e6 * x[0] - 3) ** 2 + (1e-3 * x[1] + 1) ** 2
        >>> solution = minimize(loss, jnp.ones(2), prox.box(lower=0.0))
        >>> print(f"{solution.params[0]:.1e}", solution.params[1], solution.converged)
        3.0e-06 0.0 True
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {loss!r}")
    if prox is not None:
        check_prox(prox)
    params = _check_start(params)
    limits = _check_limits(tolerance, max_steps)
    with with_full_precision():
        problem, aux_structure = trace_problem(
            loss, params, prox, check_args(args), has_aux
        )
        solution = _launch(problem, jax.tree.leaves(params), limits)

    if not is_traced(solution) and not jax.device_get(solution.converged):
        warn(f"minimize has not converged. {solution.message}")
    return dataclasses.replace(
        solution,
        params=jax.tree.unflatten(jax.tree.structure(params), solution.params),
        aux=jax.tree.unflatten(aux_structure, solution.aux),
    )


def _launch(problem: Problem, start: Arrays, limits: Limits) -> Solution:
    arrays = jax.tree.leaves((problem, start, limits))
    structure: Any = jax.tree.structure((problem, start, limits))
    if is_inside_jit() or is_traced(arrays):
        # JAX caches the structure of a jit's arguments, which would keep the traces.
        return jax.jit(lambda arrays: _solution(*structure.unflatten(arrays)))(arrays)

    # Several traces close over the same data, which is put on its device only once.
    on_device = jax.device_put({id(x): x for x in arrays})
    args = structure.unflatten([on_device[id(x)] for x in arrays])
    program = compiled(
        "agghb_minimize",
        _solution,
        args,
        stand_in=lambda problem, start, limits: problem.call_each_function(start),
    )
    return program(*args)


def _solution(problem: Problem, start: Arrays, limits: Limits) -> Solution:
    """Returns the solution, with lists of arrays as its ``params`` and ``aux``."""
    found = solve(*jax.lax.stop_gradient((problem, start, limits)))
    params, value = implicit.with_derivative(problem, found, limits.max_steps)
    _, aux = problem.loss(params, problem.args)
    return Solution(
        params=params,
        value=None if problem.penalty is None else value,
        aux=aux,
        converged=found.status == Status.CONVERGED,
        status=found.status,
        num_gradients=found.num_gradients,
    )


def _check_start(params: optax.Params) -> optax.Params:
    """Returns the start in floating point, with at least the precision of float32."""
    check_leaves("params", params, "Close over it in the loss instead")
    if not any(np.size(leaf) for leaf in jax.tree.leaves(params)):
        raise ValueError(f"params must hold at least one number, got {params!r}")

    def convert(path: KeyPath, leaf: jax.typing.ArrayLike) -> jax.Array:
        array = jax.device_put(leaf)
        if is_inexact(array):
            return cast(array, working_dtype(array))
        if array.weak_type:  # It was a Python int, such as a start of 0 or 1.
            return cast(array, float)
        raise TypeError(
            f"params{keystr(path)} has the dtype {dtype_of(leaf)}, and so no gradient. "
            "Convert it with astype(float), or pass it in args if it is fixed"
        )

    return jax.tree.map_with_path(convert, params)


def _check_limits(tolerance: Scalar | None, max_steps: Scalar) -> Limits:
    if tolerance is not None:
        tolerance = check_non_negative_or_traced("tolerance", tolerance)
    if is_traced(max_steps):
        max_steps = cast(jnp.minimum(max_steps, _MOST_STEPS), jnp.int32)
    else:
        count = check_count("max_steps", max_steps, minimum=1)
        max_steps = np.int32(min(count, _MOST_STEPS))
    return Limits(*jax.device_put((tolerance, max_steps)))

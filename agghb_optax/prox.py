"""Ready-made penalties and constraints, for `proximal_agghb` and `auto_agghb`.

Each function returns a *prox*. For the penalty h, ``prox(params, step_size)`` is the z
that minimises ``h(z) + |z - params|**2 / (2 * step_size)``. ``prox.penalty(params)`` is
h itself. A constraint's ``penalty`` is always 0.

A strength or a bound is a number or an array that broadcasts to each parameter. It may
also be a tree of those, like the parameters or a prefix of them, in which None leaves a
parameter free. It may be traced, so `sweep` can vary it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import keystr

from agghb_optax._checks import is_traced, known_entries
from agghb_optax._dtypes import cast, is_inexact, real_working_dtype, working_dtype
from agghb_optax._norm import safe_sqrt
from agghb_optax._transform.trees import align
from agghb_optax._types import Array, Prox

__all__ = ["box", "from_projection", "group_lasso", "l1"]

# One parameter's strength or bound. None leaves it free.
_Option: TypeAlias = Array | float | None


def l1(strength: chex.ArrayTree) -> Prox:
    """The lasso's penalty, ``sum(strength * abs(x))``. It sets small entries to zero.

    Examples:
        >>> lasso = l1({"w": 1.0, "intercept": None})
        >>> params = {"w": jnp.array([3.0, -0.5]), "intercept": jnp.array(0.25)}
        >>> shrunk = lasso(params, 0.5)
        >>> print(shrunk["w"], shrunk["intercept"], lasso.penalty(params))
        [2.5 0. ] 0.25 3.5
    """
    return group_lasso(strength, axis=())


def group_lasso(
    strength: chex.ArrayTree, axis: int | tuple[int, ...] | None = -1
) -> Prox:
    """The penalty ``sum(strength * norm(x, axis))``. It sets whole groups to zero.

    Args:
        strength: At least 0. An array broadcasts to the norms, in which ``axis`` is
            kept with length 1.
        axis: The axes along which a group lies. By default each row of a matrix is a
            group. With None each parameter is one, so groups can have any size.

    Examples:
        >>> print(group_lasso(1.0)(jnp.array([[6.0, 8.0], [0.3, 0.4]]), 5.0))
        [[3. 4.]
         [0. 0.]]
    """
    for leaf in jax.tree.leaves(strength):
        known = known_entries("strength", leaf)
        if not np.all(np.isfinite(known) & (known >= 0)):
            raise ValueError(f"strength must be finite and not negative, got {leaf!r}")
    return _GroupLasso(strength, axis)


def box(lower: chex.ArrayTree = None, upper: chex.ArrayTree = None) -> Prox:
    """The constraint ``lower <= x <= upper``. None or an infinity is no bound.

    Examples:
        >>> print(box(lower=0.0)(jnp.array([-1.0, 2.0]), 0.1))
        [0. 2.]
    """
    for name, bound in (("lower", lower), ("upper", upper)):
        for leaf in jax.tree.leaves(bound):
            if np.isnan(known_entries(name, leaf)).any():
                raise ValueError(f"{name} must not be NaN, got {leaf!r}")
    return from_projection(_clip, lower, upper)


def from_projection(
    projection: Callable[..., optax.Params], *args: object, **kwargs: object
) -> Prox:
    """The constraint onto which ``projection(params, *args, **kwargs)`` projects.

    Any function of ``optax.projections`` will do. Those take the whole tree for one
    vector.

    Examples:
        >>> ball = from_projection(optax.projections.projection_l2_ball, scale=2.5)
        >>> print(ball(jnp.array([3.0, -4.0]), 0.1))
        [ 1.5 -2. ]
    """
    if not callable(projection):
        raise TypeError(f"projection must be a function, got {projection!r}")
    return _Constraint(projection, args, kwargs)


@dataclasses.dataclass(frozen=True, eq=False)
class _GroupLasso:
    strength: chex.ArrayTree
    axis: int | tuple[int, ...] | None

    def __call__(self, params: optax.Params, step_size: jax.Array) -> optax.Params:
        def shrink(name: str, x: jax.Array, strength: _Option) -> jax.Array:
            if strength is None:
                return x
            norms, strength = self._norms_and_strengths(name, x, strength)
            threshold = cast(step_size, norms.dtype) * strength
            direction = x / cast(jnp.where(norms == 0, 1, norms), x.dtype)
            shrunk = x - cast(threshold, x.dtype) * direction
            return jnp.where(norms <= threshold, 0, shrunk)  # A NaN stays a NaN.

        return _map_with_options(shrink, params, strength=self.strength)

    def penalty(self, params: optax.Params) -> jax.Array:
        terms = [jnp.zeros((), real_working_dtype(*jax.tree.leaves(params)))]

        def add_term(name: str, x: jax.Array, strength: _Option) -> None:
            if strength is not None:
                norms, strength = self._norms_and_strengths(name, x, strength)
                terms.append(cast(jnp.sum(strength * norms), terms[0].dtype))

        _map_with_options(add_term, params, strength=self.strength)
        return functools.reduce(jnp.add, terms)

    def _norms_and_strengths(
        self, name: str, x: jax.Array, strength: jax.typing.ArrayLike
    ) -> tuple[jax.Array, jax.Array]:
        sizes = abs(cast(x, working_dtype(x)))
        if self.axis != () and x.ndim > 0:
            squares = jnp.sum(sizes**2, self.axis, keepdims=True)
            sizes = safe_sqrt(squares)  # A sparse solution is full of zeros.
        return sizes, _fit(f"strength for {name}", strength, like=sizes)


@dataclasses.dataclass(frozen=True, eq=False)
class _Constraint:
    projection: Callable[..., optax.Params]
    args: tuple[object, ...]
    kwargs: dict[str, object]

    def __call__(self, params: optax.Params, step_size: jax.Array) -> optax.Params:
        return self.projection(params, *self.args, **self.kwargs)

    def penalty(self, params: optax.Params) -> jax.Array:
        return jnp.zeros((), real_working_dtype(*jax.tree.leaves(params)))


def _clip(
    params: optax.Params, lower: chex.ArrayTree, upper: chex.ArrayTree
) -> optax.Params:
    def clip(name: str, x: jax.Array, lower: _Option, upper: _Option) -> jax.Array:
        if lower is None and upper is None:
            return x
        if jnp.iscomplexobj(x):
            raise ValueError(f"{name} is complex, so its bounds must be None")
        lower = -np.inf if lower is None else lower
        upper = np.inf if upper is None else upper
        lowest = _fit(f"lower for {name}", lower, like=x)
        highest = _fit(f"upper for {name}", upper, like=x)
        if not is_traced((lower, upper)) and np.any(np.greater(lower, upper)):
            raise ValueError(f"lower must not exceed upper, but it does for {name}")
        return jnp.clip(x, lowest, highest)

    return _map_with_options(clip, params, lower=lower, upper=upper)


def _map_with_options(
    function: Callable[..., jax.Array | None],
    params: optax.Params,
    **options: chex.ArrayTree,
) -> optax.Params:
    """Calls ``function(name, x, **its options)`` on each floating-point parameter."""
    expanded = {
        name: align.expand_option(name, option, params, leaf_type=jax.Array)
        for name, option in options.items()
    }
    results = [
        function(
            f"params{keystr(path)}",
            jnp.asarray(x),
            **{name: values[path] for name, values in expanded.items()},
        )
        if is_inexact(x)
        else x
        for path, x in align.by_path(params).items()
        if x is not None
    ]
    return jax.tree.unflatten(jax.tree.structure(params), results)


def _fit(name: str, value: jax.typing.ArrayLike, like: jax.Array) -> jax.Array:
    """Returns an option in an array's dtype and with its number of axes."""
    shape = np.shape(value)
    sides = zip(shape[::-1], like.shape[::-1], strict=False)
    if len(shape) > like.ndim or any(side not in (1, full) for side, full in sides):
        raise ValueError(
            f"{name} must broadcast to the shape {like.shape}, got the shape {shape}"
        )
    return jax.lax.broadcast_to_rank(cast(value, like.dtype), like.ndim)

"""The penalties and bounds that treat each entry by itself."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced
from agghb_optax._dtypes import cast
from agghb_optax._types import Prox
from agghb_optax.prox._leafwise import MAY_OMIT, Leafwise, shorten, shrink, stretch
from agghb_optax.prox._options import check_bound, check_strength, fit, fit_strength


def l1(
    strength: chex.ArrayTree,
    *,
    lower: chex.ArrayTree = None,
    upper: chex.ArrayTree = None,
) -> Prox:
    """The lasso's penalty, ``sum(strength * abs(x))``. It sets small entries to zero.

    It may have the bounds of `box` too. With ``lower=0`` it is a non-negative lasso.

    Examples:
        >>> lasso = l1({"w": 1.0, "intercept": None})
        >>> params = {"w": jnp.array([3.0, -0.5]), "intercept": jnp.array(0.25)}
        >>> shrunk = lasso(params, 0.5)
        >>> print(shrunk["w"], shrunk["intercept"], lasso.penalty(params))
        [2.5 0. ] 0.25 3.5
    """
    return elastic_net(strength, None, lower=lower, upper=upper)


def elastic_net(
    strength: chex.ArrayTree,
    ridge: chex.ArrayTree,
    *,
    lower: chex.ArrayTree = None,
    upper: chex.ArrayTree = None,
) -> Prox:
    """The penalty ``sum(strength * abs(x) + ridge * abs(x)**2 / 2)``.

    It may have the bounds of `box` too. For scikit-learn's ``ElasticNet``, pass
    ``alpha * l1_ratio`` and ``alpha * (1 - l1_ratio)``.

    Examples:
        >>> print(elastic_net(1.0, 3.0, lower=0.0)(jnp.array([5.0, -5.0]), 1.0))
        [1. 0.]
    """
    return _Entrywise(
        strength=check_strength("strength", strength),
        ridge=check_strength("ridge", ridge),
        lower=check_bound("lower", lower),
        upper=check_bound("upper", upper),
    )


def box(lower: chex.ArrayTree = None, upper: chex.ArrayTree = None) -> Prox:
    """The constraint ``lower <= x <= upper``. None or an infinity is no bound.

    Examples:
        >>> params = {"rate": jnp.array(-1.0), "offset": jnp.array(-1.0)}
        >>> clipped = box(lower={"rate": 0.0})(params, 0.1)
        >>> print(clipped["rate"], clipped["offset"])
        0.0 -1.0
    """
    return elastic_net(None, None, lower=lower, upper=upper)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Entrywise(Leafwise):
    """In one dimension, the bounded minimum is the free one, clipped."""

    strength: chex.ArrayTree
    ridge: chex.ArrayTree
    lower: chex.ArrayTree = dataclasses.field(metadata=MAY_OMIT)
    upper: chex.ArrayTree = dataclasses.field(metadata=MAY_OMIT)

    def _prox(self, name: str, x: jax.Array, step_size: jax.Array) -> jax.Array:
        if self.strength is not None:
            strength = fit_strength(f"strength for {name}", self.strength, like=x)
            x = shrink(x, abs(x), step_size * strength)
        if self.ridge is not None:
            ridge = fit_strength(f"ridge for {name}", self.ridge, like=x)
            x = x / cast(1 + step_size * ridge, x.dtype)
        return self._clip(name, x)

    def _nearest_subgradient(
        self, name: str, x: jax.Array, target: jax.Array
    ) -> jax.Array:
        nearest = jnp.zeros_like(x)
        if self.strength is not None:
            strength = fit_strength(f"strength for {name}", self.strength, like=x)
            at_zero = shorten(target, abs(target), strength)
            nearest = jnp.where(x == 0, at_zero, stretch(x, abs(x), strength))
        if self.ridge is not None:
            ridge = fit_strength(f"ridge for {name}", self.ridge, like=x)
            nearest += cast(ridge, x.dtype) * x
        # A bound can push back with any force.
        if self.lower is not None:
            is_at_bound = x <= fit(f"lower for {name}", self.lower, like=x)
            nearest = jnp.where(is_at_bound & (target < nearest), target, nearest)
        if self.upper is not None:
            is_at_bound = x >= fit(f"upper for {name}", self.upper, like=x)
            nearest = jnp.where(is_at_bound & (target > nearest), target, nearest)
        return nearest

    def _clip(self, name: str, x: jax.Array) -> jax.Array:
        if self.lower is None and self.upper is None:
            return x
        if jnp.iscomplexobj(x):
            raise ValueError(f"{name} is complex, so its bounds must be None")
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        lowest = fit(f"lower for {name}", lower, like=x)
        highest = fit(f"upper for {name}", upper, like=x)
        clipped = jnp.where(x < lowest, lowest, jnp.where(x > highest, highest, x))
        if is_traced((lower, upper)):
            return jnp.where(lowest <= highest, clipped, jnp.nan)
        if np.any(np.greater(lower, upper)):
            raise ValueError(f"lower must not exceed upper, but it does for {name}")
        return clipped

    def _penalty(self, name: str, x: jax.Array) -> jax.Array:
        sizes = abs(x)
        total = jnp.zeros((), sizes.dtype)
        if self.strength is not None:
            strength = fit_strength(f"strength for {name}", self.strength, like=x)
            total += jnp.sum(strength * sizes)
        if self.ridge is not None:
            ridge = fit_strength(f"ridge for {name}", self.ridge, like=x)
            total += jnp.sum(ridge * sizes**2) / 2
        return total

    def _tie(self, name: str, step_sizes: jax.Array) -> jax.Array:
        return step_sizes

    def _is_free(self, name: str, x: jax.Array) -> jax.typing.ArrayLike:
        is_free = jnp.array(True)
        neutrals = {"strength": 0, "ridge": 0, "lower": -np.inf, "upper": np.inf}
        for option, neutral in neutrals.items():
            value = getattr(self, option)
            if value is not None:
                is_free &= fit(f"{option} for {name}", value, like=x) == neutral
        return is_free

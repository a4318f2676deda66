"""What the ready-made penalties share: each treats one parameter at a time."""

import abc
import dataclasses
import functools
from typing import Self

import chex
import jax
import jax.numpy as jnp
import optax
from jax.tree_util import keystr

from agghb_optax._boxes import unbox
from agghb_optax._dtypes import cast, is_inexact, real_working_dtype, working_dtype
from agghb_optax.prox import _options

# Marks a field whose tree may leave out parameters.
MAY_OMIT = {"may_omit": True}


@dataclasses.dataclass(frozen=True, eq=False)
class Leafwise(abc.ABC):
    """A prox whose penalty is a sum over the parameters.

    A subclass has its options as fields, and defines the abstract methods. Those
    are called on a copy whose fields hold the options of the one parameter ``x``.
    """

    @abc.abstractmethod
    def _prox(self, name: str, x: jax.Array, step_size: jax.Array) -> jax.Array:
        """Returns the prox at ``x``. An error calls it by its ``name``."""

    @abc.abstractmethod
    def _penalty(self, name: str, x: jax.Array) -> jax.Array:
        """Returns the penalty of ``x``."""

    @abc.abstractmethod
    def _nearest_subgradient(
        self, name: str, x: jax.Array, target: jax.Array
    ) -> jax.Array:
        """Returns that subgradient at ``x`` which is nearest to ``target``."""

    @abc.abstractmethod
    def _tie(self, name: str, step_sizes: jax.Array) -> jax.Array:
        """Gives the entries that the prox mixes the least of their step sizes."""

    @abc.abstractmethod
    def _is_free(self, name: str, x: jax.Array) -> jax.typing.ArrayLike:
        """Marks the entries that have neither a penalty nor a bound."""

    def _clip(self, name: str, x: jax.Array) -> jax.Array:
        """Returns the nearest point within the bounds, if there are any."""
        return x

    def __call__(self, params: optax.Params, step_size: chex.ArrayTree) -> optax.Params:
        """``step_size`` is a number, or a result of `tie_step_sizes`."""
        step_sizes = jax.tree.leaves(jax.tree.broadcast(step_size, params))

        def apply(own: Self, name: str, x: jax.Array, step: jax.Array) -> jax.Array:
            if not is_inexact(x):
                return x
            x = jnp.asarray(x)
            step = cast(step, real_working_dtype(x))
            return cast(own._prox(name, cast(x, working_dtype(x)), step), x.dtype)

        results = [
            apply(*part, step)
            for part, step in zip(self._split(params), step_sizes, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(params), results)

    def penalty(self, params: optax.Params) -> jax.Array:
        dtype = real_working_dtype(*jax.tree.leaves(params))
        terms = [
            cast(own._penalty(name, cast(x, working_dtype(x))), dtype)
            for own, name, x in self._split(params)
            if is_inexact(x)
        ]
        return functools.reduce(jnp.add, terms, jnp.zeros((), dtype))

    def project(self, params: optax.Params) -> optax.Params:
        """Moves the parameters within their bounds."""
        clipped = [own._clip(name, x) for own, name, x in self._split(params)]
        return jax.tree.unflatten(jax.tree.structure(params), clipped)

    def nearest_subgradient(
        self, params: optax.Params, target: optax.Updates
    ) -> optax.Updates:
        """Returns the subgradient that is nearest to ``target``, in closed form.

        The move of the prox shows one too, but rounding may swallow that.
        """
        parts = zip(self._split(params), jax.tree.leaves(target), strict=True)
        nearest = [own._nearest_subgradient(name, x, y) for (own, name, x), y in parts]
        return jax.tree.unflatten(jax.tree.structure(params), nearest)

    def tie_step_sizes(self, step_sizes: chex.ArrayTree) -> chex.ArrayTree:
        """Lowers a step size for each entry to sizes at which the prox is still right.

        This is how `minimize` learns which entries it may scale apart.
        """
        tied = [own._tie(name, x) for own, name, x in self._split(step_sizes)]
        return jax.tree.unflatten(jax.tree.structure(step_sizes), tied)

    def free_entries(self, params: optax.Params) -> list[jax.Array]:
        """Returns each parameter's mask of the entries that the prox never moves."""
        return [
            jnp.broadcast_to(own._is_free(name, x), x.shape)
            for own, name, x in self._split(params)
        ]

    def _split(self, params: optax.Params) -> list[tuple[Self, str, jax.Array]]:
        """Returns for each parameter its own operator, its name and its value."""
        options = {
            field.name: _options.for_each_parameter(
                field.name,
                getattr(self, field.name),
                params,
                field.metadata == MAY_OMIT,
            )
            for field in dataclasses.fields(self)
            if not field.metadata.get("static")
        }
        parts = []
        for i, (path, x) in enumerate(jax.tree.leaves_with_path(unbox(params))):
            own_options = {name: values[i] for name, values in options.items()}
            own = dataclasses.replace(self, **own_options)
            parts.append((own, f"params{keystr(path)}", x))
        return parts


def shrink(x: jax.Array, norms: jax.Array, threshold: jax.Array) -> jax.Array:
    """Moves ``x`` towards zero, so that these norms of it fall by the threshold."""
    shrunk = x - stretch(x, norms, threshold)
    # A NaN stays a NaN. At a threshold of zero, the derivative is the identity's.
    return jnp.where((norms <= threshold) & (threshold > 0), 0, shrunk)


def shorten(x: jax.Array, norms: jax.Array, limit: jax.Array) -> jax.Array:
    """Scales ``x`` down, so that these norms of it are at most the limit."""
    return jnp.where(norms <= limit, x, stretch(x, norms, limit))


def stretch(x: jax.Array, norms: jax.Array, length: jax.Array) -> jax.Array:
    """Scales ``x`` so that these norms of it are that length, unless they are zero."""
    direction = x / cast(jnp.where(norms == 0, 1, norms), x.dtype)
    return cast(length, x.dtype) * direction

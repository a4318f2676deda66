"""The group lasso, with groups along axes or by label."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import is_traced
from agghb_optax._norm import safe_sqrt
from agghb_optax._types import Prox
from agghb_optax.prox._leafwise import MAY_OMIT, Leafwise, shorten, shrink, stretch
from agghb_optax.prox._options import check_strength, fit_strength, require_broadcast


def group_lasso(
    strength: chex.ArrayTree,
    axis: int | tuple[int, ...] | None = -1,
    *,
    labels: chex.ArrayTree = None,
) -> Prox:
    """The penalty ``sum(strength * norm(group))``. It sets whole groups to zero.

    Args:
        strength: At least 0. An array broadcasts to the norms, in which ``axis`` is
            kept with length 1. With ``labels``, an array has an entry for each label,
            in sorted order.
        axis: The axes along which a group lies. By default each row of a matrix is a
            group. With None each parameter is one.
        labels: Integers or strings that broadcast to a parameter, or a tree of such
            arrays. The entries of that parameter with the same label are then a group.
            A parameter with no labels goes by ``axis``.

    Examples:
        >>> print(group_lasso(1.0)(jnp.array([[6.0, 8.0], [0.3, 0.4]]), 5.0))
        [[3. 4.]
         [0. 0.]]
        >>> by_label = group_lasso(1.0, labels=["region", "age", "region"])
        >>> print(by_label(jnp.array([6.0, 2.0, 8.0]), 5.0))
        [3. 0. 4.]
    """
    groups = jax.tree.map(_number_labels, labels, is_leaf=_is_list_of_labels)
    axes = tuple(axis) if isinstance(axis, list) else axis
    return _GroupLasso(check_strength("strength", strength), groups, axes)


def _is_list_of_labels(node: object) -> bool:
    return isinstance(node, list | tuple) and all(map(np.isscalar, node))


def _number_labels(labels: np.typing.ArrayLike) -> np.ndarray:
    """Replaces each label by its place among the distinct labels."""
    if is_traced(labels):
        raise ValueError(
            "labels must be concrete. Make the prox outside jit, and pass it in whole"
        )
    _, places = np.unique(np.asarray(labels), return_inverse=True)
    return places.reshape(np.shape(labels)).astype(np.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _GroupLasso(Leafwise):
    """Its ``labels`` number the groups from 0."""

    strength: chex.ArrayTree
    labels: chex.ArrayTree = dataclasses.field(metadata=MAY_OMIT)
    axis: int | tuple[int, ...] | None = dataclasses.field(metadata={"static": True})

    def _prox(self, name: str, x: jax.Array, step_size: jax.Array) -> jax.Array:
        if self.strength is None:
            return x
        norms, strengths = self._for_each_entry(name, x)
        return shrink(x, norms, step_size * strengths)

    def _nearest_subgradient(
        self, name: str, x: jax.Array, target: jax.Array
    ) -> jax.Array:
        if self.strength is None:
            return jnp.zeros_like(x)
        norms, strengths = self._for_each_entry(name, x)
        target_norms, _ = self._for_each_entry(name, target)
        at_zero = shorten(target, target_norms, strengths)
        return jnp.where(norms == 0, at_zero, stretch(x, norms, strengths))

    def _penalty(self, name: str, x: jax.Array) -> jax.Array:
        if self.strength is None:
            return jnp.zeros(())
        norms, strengths = self._norms_and_strengths(name, x)
        return jnp.sum(strengths * norms)

    def _tie(self, name: str, step_sizes: jax.Array) -> jax.Array:
        if self.strength is None or step_sizes.ndim == 0:
            return step_sizes
        if self.labels is None:
            return jnp.min(step_sizes, self.axis, keepdims=True, initial=jnp.inf)
        groups = self._groups(name, step_sizes)
        least = jnp.full(self._num_groups(), jnp.inf, step_sizes.dtype)
        return least.at[groups].min(step_sizes)[groups]

    def _is_free(self, name: str, x: jax.Array) -> jax.typing.ArrayLike:
        if self.strength is None:
            return True
        return self._for_each_entry(name, x)[1] == 0

    def _for_each_entry(self, name: str, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the groups' norms and strengths, which broadcast to ``x``."""
        norms, strengths = self._norms_and_strengths(name, x)
        if self.labels is None:
            return norms, strengths
        groups = self._groups(name, x)
        # With too few strengths for labels that are traced, this gives NaN.
        return norms.at[groups].get(mode="fill"), strengths[groups]

    def _norms_and_strengths(
        self, name: str, x: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Returns an entry for each group, in both arrays."""
        squares = abs(x) ** 2
        if self.labels is not None:
            zeros = jnp.zeros(self._num_groups(), squares.dtype)
            squares = zeros.at[self._groups(name, x)].add(squares)
        elif x.ndim > 0:
            squares = jnp.sum(squares, self.axis, keepdims=True)
        norms = safe_sqrt(squares)  # A sparse solution is full of zeros.
        strengths = fit_strength(f"strength for {name}", self.strength, like=norms)
        return norms, jnp.broadcast_to(strengths, norms.shape)

    def _groups(self, name: str, x: jax.Array) -> jax.Array:
        """Returns the number of each entry's group."""
        require_broadcast(f"labels for {name}", self.labels.shape, x.shape)
        return jnp.broadcast_to(self.labels, x.shape)

    def _num_groups(self) -> int:
        """Traced labels have no known maximum, so the strengths or the size tell."""
        if not is_traced(self.labels):
            return int(np.max(np.asarray(self.labels), initial=-1)) + 1
        num_strengths = np.size(self.strength)
        return num_strengths if num_strengths > 1 else self.labels.size

"""The nuclear norm, with a derivative that holds at equal singular values."""

import dataclasses

import chex
import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast
from agghb_optax._types import Prox
from agghb_optax.prox._leafwise import Leafwise
from agghb_optax.prox._options import check_strength, fit_strength


def nuclear_norm(strength: chex.ArrayTree) -> Prox:
    """The penalty ``strength * sum(singular values)``. It lowers a matrix's rank.

    The last two axes of a parameter are a matrix. An array of strengths broadcasts to
    the parameter's shape with those two axes of length 1.

    Examples:
        >>> print(abs(nuclear_norm(1.0)(jnp.diag(jnp.array([3.0, 0.5])), 1.0)))
        [[2. 0.]
         [0. 0.]]
    """
    return _NuclearNorm(check_strength("strength", strength))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _NuclearNorm(Leafwise):
    strength: chex.ArrayTree

    def _prox(self, name: str, x: jax.Array, step_size: jax.Array) -> jax.Array:
        if self.strength is None:
            return x
        threshold = step_size * self._strengths(name, x)
        with jax.default_matmul_precision("highest"):
            return _shrink_singular_values(x, threshold)

    @jax.default_matmul_precision("highest")
    def _nearest_subgradient(
        self, name: str, x: jax.Array, target: jax.Array
    ) -> jax.Array:
        """It is fixed in the singular directions of ``x``, and bounded in the rest."""
        if self.strength is None:
            return jnp.zeros_like(x)
        strengths = self._strengths(name, x)
        left, values, right = jnp.linalg.svd(x, full_matrices=False)
        rounding = 2 * sum(x.shape[-2:]) * jnp.finfo(x.dtype).eps * values[..., :1]
        left = jnp.where((values > rounding)[..., None, :], left, 0)
        right = jnp.where((values > rounding)[..., :, None], right, 0)
        fixed = cast(strengths, x.dtype) * (left @ right)

        rest = target - left @ (left.mT.conj() @ target)
        rest -= (rest @ right.mT.conj()) @ right
        left, values, right = jnp.linalg.svd(rest, full_matrices=False)
        bounded = jnp.minimum(values[..., None, :], strengths)
        return fixed + (left * cast(bounded, x.dtype)) @ right

    def _penalty(self, name: str, x: jax.Array) -> jax.Array:
        if self.strength is None:
            return jnp.zeros(())
        return jnp.sum(self._strengths(name, x)[..., 0] * jnp.linalg.svdvals(x))

    def _tie(self, name: str, step_sizes: jax.Array) -> jax.Array:
        if self.strength is None:
            return step_sizes
        _require_matrix(name, step_sizes)
        return jnp.min(step_sizes, axis=(-2, -1), keepdims=True)

    def _is_free(self, name: str, x: jax.Array) -> jax.typing.ArrayLike:
        return self.strength is None

    def _strengths(self, name: str, x: jax.Array) -> jax.Array:
        _require_matrix(name, x)
        one_for_each_matrix = jnp.zeros((*x.shape[:-2], 1, 1), x.dtype)
        return fit_strength(f"strength for {name}", self.strength, one_for_each_matrix)


def _require_matrix(name: str, x: jax.Array) -> None:
    if x.ndim < 2:
        raise ValueError(
            f"{name} has the shape {x.shape}, so is no matrix and has no nuclear norm. "
            "Give it a strength of None"
        )


@jax.custom_jvp
def _shrink_singular_values(x: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    shrunk = jnp.maximum(values[..., None, :] - threshold, 0)
    return (left * cast(shrunk, x.dtype)) @ right


@_shrink_singular_values.defjvp
@jax.default_matmul_precision("highest")
def _shrink_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """JAX's own rule divides by the gaps between singular values, which may be zero.

    With f(s) = max(s - threshold, 0), a change of x has three parts in the singular
    bases. The Hermitian part is scaled by (f(a) - f(b)) / (a - b) for each pair a, b of
    singular values, and the skew part by (f(a) + f(b)) / (a + b). The part outside the
    bases of a matrix that is not square is scaled by f(a) / a.
    """
    (x, threshold), (change, threshold_change) = primals, tangents
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    a, b = values[..., :, None], values[..., None, :]
    f_a, f_b = jnp.maximum(a - threshold, 0), jnp.maximum(b - threshold, 0)

    def ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
        quotient = top / jnp.where(bottom == 0, 1, bottom)
        return cast(jnp.where(threshold == 0, 1, quotient), x.dtype)  # f(s) = s.

    def adjoint(matrix: jax.Array) -> jax.Array:
        return matrix.mT.conj()

    inside = adjoint(left) @ change @ adjoint(right)
    both_are_kept = (a >= threshold) & (b >= threshold)
    slopes = jnp.where(both_are_kept, 1, ratio(f_a - f_b, a - b))
    hermitian = slopes * (inside + adjoint(inside)) / 2
    skew = ratio(f_a + f_b, a + b) * (inside - adjoint(inside)) / 2
    outside_left = (change @ adjoint(right) - left @ inside) * ratio(f_b, b)
    outside_right = ratio(f_a, a) * (adjoint(left) @ change - inside @ right)
    lowered = left * cast(jnp.where(b > threshold, threshold_change, 0), x.dtype)
    result_change = (
        left @ (hermitian + skew) + outside_left - lowered
    ) @ right + left @ outside_right
    return _shrink_singular_values(x, threshold), result_change

"""SOAP, which Optax lacks: Adam in the eigenbases of Shampoo's statistics.

Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam, arXiv:2409.11321.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_EPS = 1e-8


class _Leaf(NamedTuple):
    """``nu`` is in the bases. A vector has none, and so gets Adam's step."""

    mu: jax.Array
    nu: jax.Array
    statistics: list[jax.Array]
    bases: list[jax.Array]


def scale_by_soap(
    b1: Any = 0.95, b2: Any = 0.99, nesterov: Any = 0, frequency: int = 10
) -> optax.GradientTransformation:
    """The first gradient only sets the bases, which are renewed at that frequency.

    ``nesterov`` is 0 or 1, and may be traced. At 1 the momentum is NAdam's.
    """

    def init(params: optax.Params) -> Any:
        def leaf(x: jax.Array) -> _Leaf:
            sides = x.shape if x.ndim > 1 else ()
            squares = [jnp.zeros((n, n), x.dtype) for n in sides]
            return _Leaf(jnp.zeros_like(x), jnp.zeros_like(x), squares, squares)

        return jnp.int32(0), list(map(leaf, jax.tree.leaves(params)))

    def step(k: jax.Array, grad: jax.Array, old: _Leaf) -> tuple[jax.Array, _Leaf]:
        live, t = (k > 0).astype(grad.dtype), jnp.maximum(k, 1).astype(grad.dtype)
        mu = b1 * old.mu + (1 - b1) * live * grad
        nu = b2 * old.nu + (1 - b2) * live * _rotate(grad, old.bases) ** 2
        ahead = b1 * mu / (1 - b1 ** (t + 1)) + (1 - b1) * grad / (1 - b1**t)
        mean = live * (nesterov * ahead + (1 - nesterov) * mu / (1 - b1**t))
        scaled = _rotate(mean, old.bases) * jnp.sqrt(1 - b2**t) / (jnp.sqrt(nu) + _EPS)
        statistics = [
            b2 * square + (1 - b2) * _gram(grad, axis)
            for axis, square in enumerate(old.statistics)
        ]
        direction = _rotate(scaled, [basis.T for basis in old.bases])
        return direction, _Leaf(mu, nu, statistics, old.bases)

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        (k, leaves), (flat, structure) = state, jax.tree.flatten(grads)
        stepped = [step(k, *pair) for pair in zip(flat, leaves, strict=True)]
        leaves = jax.lax.switch(
            _shared(jnp.where(k == 0, 0, jnp.where(k % frequency == 0, 1, 2))),
            [lambda x: list(map(_decompose, x)), lambda x: list(map(_refine, x)), list],
            [leaf for _, leaf in stepped],
        )
        return jax.tree.unflatten(structure, [d for d, _ in stepped]), (k + 1, leaves)

    return optax.GradientTransformation(init, update)


@jax.custom_batching.custom_vmap
def _shared(branch: jax.Array) -> jax.Array:
    """Tells vmap that all runs take one branch, or each step would take all three."""
    return branch


_shared.def_vmap(lambda size, batched, branches: (_shared(branches[0]), False))


def _gram(x: jax.Array, axis: int) -> jax.Array:
    rows = jnp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
    return rows @ rows.T


def _rotate(x: jax.Array, bases: list[jax.Array]) -> jax.Array:
    for basis in bases:  # Each product moves the first axis to the end.
        x = jnp.tensordot(x, basis, axes=(0, 0))
    return x


def _decompose(leaf: _Leaf) -> _Leaf:
    bases = [jnp.linalg.eigh(square)[1][:, ::-1] for square in leaf.statistics]
    return leaf._replace(bases=bases)


def _refine(leaf: _Leaf) -> _Leaf:
    """One step of subspace iteration, with the largest eigenvalues first."""
    nu, bases = leaf.nu, []
    for axis, (square, basis) in enumerate(
        zip(leaf.statistics, leaf.bases, strict=True)
    ):
        image = square @ basis
        order = jnp.argsort(jnp.sum(basis * image, axis=0), descending=True)
        nu = jnp.take(nu, order, axis=axis)
        bases.append(jnp.linalg.qr(image[:, order])[0])
    return leaf._replace(nu=nu, bases=bases)

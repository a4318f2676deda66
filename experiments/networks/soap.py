"""SOAP, which Optax lacks: Adam in the eigenbases of Shampoo's statistics.

For each axis of a parameter, SOAP keeps a running mean of the gradient's Gram matrix
along that axis. The eigenvectors of those matrices are the bases.

Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam, arXiv:2409.11321.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

_EPS = 1e-8

# What a step does to the bases: the branches of a lax.switch.
_COMPUTE, _REFINE, _KEEP = range(3)


class _LeafState(NamedTuple):
    """One parameter's state. A vector has no Gram matrix, and so gets Adam's step.

    Attributes:
        mu: The first moment, in the parameter's own coordinates.
        nu: The second moment, in the bases.
    """

    mu: jax.Array
    nu: jax.Array
    grams: list[jax.Array]
    bases: list[jax.Array]


class _State(NamedTuple):
    step: jax.Array
    leaves: list[_LeafState]


def scale_by_soap(
    b1: jax.Array | float = 0.95,
    b2: jax.Array | float = 0.99,
    nesterov: jax.Array | int = 0,
    frequency: int = 10,
) -> optax.GradientTransformation:
    """Returns SOAP's direction. The first gradient only sets the bases.

    Args:
        b1, b2: As in Adam. b2 is also the decay of the Gram matrices.
        nesterov: 1 for NAdam's momentum and 0 for Adam's. It may be traced.
        frequency: The steps between two renewals of the bases.
    """

    def init(params: optax.Params) -> _State:
        return _State(jnp.int32(0), [_init_leaf(x) for x in jax.tree.leaves(params)])

    def step_leaf(
        step: jax.Array, grad: jax.Array, state: _LeafState
    ) -> tuple[jax.Array, _LeafState]:
        # Step 0 has no bases yet. This factor keeps it out of the moments.
        has_bases = (step > 0).astype(grad.dtype)
        t = jnp.maximum(step, 1).astype(grad.dtype)
        mu = b1 * state.mu + (1 - b1) * has_bases * grad
        nu = b2 * state.nu + (1 - b2) * has_bases * _rotate(grad, state.bases) ** 2

        nadam_momentum = b1 * mu / (1 - b1 ** (t + 1)) + (1 - b1) * grad / (1 - b1**t)
        momentum = nesterov * nadam_momentum + (1 - nesterov) * mu / (1 - b1**t)
        rotated = _rotate(has_bases * momentum, state.bases)
        rotated = rotated * jnp.sqrt(1 - b2**t) / (jnp.sqrt(nu) + _EPS)
        direction = _rotate(rotated, [basis.T for basis in state.bases])

        grams = [
            b2 * gram + (1 - b2) * _gram(grad, axis)
            for axis, gram in enumerate(state.grams)
        ]
        return direction, _LeafState(mu, nu, grams, state.bases)

    def update(
        grads: optax.Updates, state: _State, params: optax.Params | None = None
    ) -> tuple[optax.Updates, _State]:
        grad_leaves, structure = jax.tree.flatten(grads)
        directions = []
        leaves = []
        for grad, leaf in zip(grad_leaves, state.leaves, strict=True):
            direction, leaf = step_leaf(state.step, grad, leaf)
            directions.append(direction)
            leaves.append(leaf)

        is_due = state.step % frequency == 0
        branch = jnp.where(state.step == 0, _COMPUTE, jnp.where(is_due, _REFINE, _KEEP))
        leaves = jax.lax.switch(
            _same_for_all_runs(branch),
            [
                lambda leaves: [_compute_bases(leaf) for leaf in leaves],
                lambda leaves: [_refine_bases(leaf) for leaf in leaves],
                lambda leaves: leaves,
            ],
            leaves,
        )
        return jax.tree.unflatten(structure, directions), _State(state.step + 1, leaves)

    return optax.GradientTransformation(init, update)


def _init_leaf(param: jax.Array) -> _LeafState:
    lengths = param.shape if param.ndim > 1 else ()
    grams = [jnp.zeros((length, length), param.dtype) for length in lengths]
    bases = [jnp.zeros_like(gram) for gram in grams]  # Apart, so both can be donated.
    return _LeafState(jnp.zeros_like(param), jnp.zeros_like(param), grams, bases)


@jax.custom_batching.custom_vmap
def _same_for_all_runs(branch: jax.Array) -> jax.Array:
    """Tells vmap that all runs take one branch, or each step would take all three."""
    return branch


@_same_for_all_runs.def_vmap
def _take_first_runs_branch(
    num_runs: int, is_batched: list[bool], branches: jax.Array
) -> tuple[jax.Array, bool]:
    result_is_batched = False
    return _same_for_all_runs(branches[0]), result_is_batched


def _gram(x: jax.Array, axis: int) -> jax.Array:
    rows = jnp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
    return rows @ rows.T


def _rotate(x: jax.Array, bases: list[jax.Array]) -> jax.Array:
    """Multiplies each axis of ``x`` by its basis."""
    for basis in bases:  # Each product moves the first axis to the end.
        x = jnp.tensordot(x, basis, axes=(0, 0))
    return x


def _compute_bases(leaf: _LeafState) -> _LeafState:
    """Takes the exact eigenvectors, with the largest eigenvalue's first."""
    bases = [jnp.linalg.eigh(gram).eigenvectors[:, ::-1] for gram in leaf.grams]
    return leaf._replace(bases=bases)


def _refine_bases(leaf: _LeafState) -> _LeafState:
    """Takes one step of subspace iteration, and sorts ``nu`` along with the bases."""
    nu = leaf.nu
    bases = []
    for axis, (gram, basis) in enumerate(zip(leaf.grams, leaf.bases, strict=True)):
        image = gram @ basis
        eigenvalues = jnp.sum(basis * image, axis=0)
        order = jnp.argsort(eigenvalues, descending=True)
        nu = jnp.take(nu, order, axis=axis)
        bases.append(jnp.linalg.qr(image[:, order]).Q)
    return leaf._replace(nu=nu, bases=bases)

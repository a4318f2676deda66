"""The QR decompositions of one refresh of `aggsoap`.

Matrices of one shape are stacked, so that an accelerator takes them in one call. A CPU
takes them one by one. There a batched call waits for other threads of XLA's pool, so a
few such calls at once can block all threads for ever, as they do in jaxlib 0.10.
"""

import collections
from typing import TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def q_factors(tree: Tree) -> Tree:
    """Returns the Q of each matrix in a tree. A leaf may be a stack of matrices."""
    leaves, structure = jax.tree.flatten(tree)
    indices_by_type = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        indices_by_type[leaf.shape, leaf.dtype].append(index)
    for indices in indices_by_type.values():
        stack = jnp.stack([leaves[index] for index in indices])
        factors = jax.lax.platform_dependent(stack, cpu=_on_cpu, default=_q_factor)
        for index, factor in zip(indices, factors, strict=True):
            leaves[index] = factor
    return jax.tree.unflatten(structure, leaves)


def _q_factor(matrices: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrices).Q


def _one_by_one(stack: jax.Array) -> jax.Array:
    matrices = stack.reshape(-1, *stack.shape[-2:])
    return jax.lax.map(_q_factor, matrices).reshape(stack.shape)


# A vmap would batch each call of the loop. This makes the loop longer instead.
_one_by_one_under_vmap = jax.custom_batching.sequential_vmap(_one_by_one)

# That wrapper has no reverse derivative, so derivatives take the plain loop.
_on_cpu = jax.custom_jvp(_one_by_one_under_vmap)
_on_cpu.defjvp(lambda primals, tangents: jax.jvp(_one_by_one, primals, tangents))

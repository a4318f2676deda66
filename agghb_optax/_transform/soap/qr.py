"""A QR decomposition that is safe to batch.

On a CPU, a batched call of LAPACK waits for other threads of XLA's pool. A few such
calls at once can block all of those threads for ever, as they do in jaxlib 0.10. So a
CPU takes the matrices one by one.

On an NVIDIA GPU, jaxlib hands a stack of many matrices to a kernel of cuBLAS that is
meant for small ones. So it takes large matrices one by one too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_MAX_BATCHED_SIDE_ON_GPU = 256  # PyTorch draws the line here too.


def q_factor(matrices: jax.Array) -> jax.Array:
    """Returns the Q of an invertible matrix, or of each matrix of a stack."""
    on_gpu = _q if matrices.shape[-1] <= _MAX_BATCHED_SIDE_ON_GPU else _q_looped
    return jax.lax.platform_dependent(matrices, cpu=_q_looped, cuda=on_gpu, default=_q)


def _q(matrices: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrices).Q


def _one_by_one(
    function: Callable[[jax.Array], jax.Array], matrices: jax.Array
) -> jax.Array:
    """Loops over the axes of the stack, and over those of any enclosing vmap."""
    looped = jax.custom_batching.sequential_vmap(function)
    for _ in matrices.shape[:-2]:
        looped = jax.vmap(looped)
    return looped(matrices)


# Such a loop has no reverse derivative, so these two state theirs.


@jax.custom_jvp
def _q_looped(matrices: jax.Array) -> jax.Array:
    return _one_by_one(_q, matrices)


@_q_looped.defjvp
@jax.default_matmul_precision("highest")
def _q_and_change(
    args: tuple[jax.Array], changes: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Q.T dA inv(R) is the sum of Q.T dQ, which is skew, and of a triangular matrix."""
    (matrices,), (change,) = args, changes
    q = _q_looped(matrices)
    r = jnp.triu(q.conj().mT @ matrices)
    total = q.conj().mT @ change @ _inverse_looped(r)
    below = jnp.tril(total, -1)
    diagonal = jnp.triu(jnp.tril(total))
    skew = below - below.conj().mT + (diagonal - diagonal.conj()) / 2
    return q, q @ skew


@jax.custom_jvp
def _inverse_looped(matrices: jax.Array) -> jax.Array:
    return _one_by_one(jnp.linalg.inv, matrices)


@_inverse_looped.defjvp
@jax.default_matmul_precision("highest")
def _inverse_and_change(
    args: tuple[jax.Array], changes: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse_looped(*args)
    return inverse, -inverse @ changes[0] @ inverse

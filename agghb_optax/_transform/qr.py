"""A QR decomposition that is safe to batch.

On a CPU, a batched call of LAPACK waits for other threads of XLA's pool. A few such
calls at once can block all of those threads for ever, as they do in jaxlib 0.10. So a
CPU takes the matrices one by one.
"""

import jax
import jax.numpy as jnp


def q_factor(matrices: jax.Array) -> jax.Array:
    """Returns the Q of a matrix, or of each matrix of a stack."""
    return jax.lax.platform_dependent(matrices, cpu=_never_batched, default=_batched)


def _batched(matrices: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrices).Q


def _one_by_one(matrices: jax.Array) -> jax.Array:
    if matrices.ndim == 2:
        return _batched(matrices)
    return jax.lax.map(_one_by_one, matrices)


# A vmap would batch the calls again, so it must become one more loop. That wrapper has
# no reverse derivative, so derivatives do without it.
_never_batched = jax.custom_jvp(jax.custom_batching.sequential_vmap(_one_by_one))
_never_batched.defjvp(lambda args, tangents: jax.jvp(_one_by_one, args, tangents))

"""The method, for one parameter and in either layout."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax

from agghb_optax._dtypes import cast, working_dtype


def advance(beta: jax.Array, buffer: jax.Array, grad: jax.Array) -> jax.Array:
    return beta * buffer + grad


def aggregate(factors: Iterable[jax.Array], buffers: Iterable[jax.Array]) -> Any:
    # A sum of terms, since XLA's reduction over a first axis is slow on a CPU.
    return sum(c * buffer for c, buffer in zip(factors, buffers, strict=True))


# That is all of the method. The rest of this file decides its precision.


def advance_stored(beta: jax.Array, buffer: jax.Array, grad: jax.Array) -> jax.Array:
    """Advances in the gradient's dtype, and keeps the buffer's own."""
    return cast(advance(beta, cast(buffer, grad.dtype), grad), buffer.dtype)


# One dispatch a leaf for eager callers, one trace a shape for the rest.
@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    advance_all: Callable[[jax.Array, Any, jax.Array], Any],
    update_dtype: Any,
    betas: Any,
    factors: Any,
    buffers: Any,
    grad: jax.Array,
) -> tuple[jax.Array, Any]:
    """Returns the update and the new buffers. A buffer of None is the gradient."""
    dtype = working_dtype(grad, *jax.tree.leaves(buffers))
    betas, factors, grad = jax.tree.map(
        lambda x: cast(x, dtype), (betas, factors, grad)
    )

    buffers = advance_all(betas, buffers, grad)
    update = aggregate(
        factors, (grad if v is None else cast(v, dtype) for v in buffers)
    )

    return cast(update, update_dtype or dtype), buffers

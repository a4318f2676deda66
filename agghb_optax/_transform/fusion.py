"""The one place that steers XLA's CPU compiler, which would copy a stacked state."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import export

_MAX_STACK = 8  # XLA does not fuse a concatenation of more operands.
_MIN_STACK_SIZE = 2**16  # Below this, the stack costs more to compile than it saves.

Advance = Callable[[jax.Array, jax.Array], jax.Array]


def advance_in_place(advance: Advance, buffers: jax.Array, grad: jax.Array) -> Any:
    """Returns ``advance(buffers, grads)``, where grads is ``grad`` for each buffer."""
    plain = functools.partial(_plain, advance)
    # Every platform traces the hint, so it is offered only where it can be traced:
    # at a known size, and where the step leaves the buffers' sharding as it is.
    if any(map(export.is_symbolic_dim, buffers.shape)):
        return plain(buffers, grad)
    if jax.typeof(new := plain(buffers, grad)) != jax.typeof(buffers):
        return new
    hinted = functools.partial(_hinted, advance)
    return jax.lax.platform_dependent(buffers, grad, cpu=hinted, default=plain)


def _plain(advance: Advance, buffers: jax.Array, grad: jax.Array) -> jax.Array:
    return advance(buffers, jax.lax.broadcast(grad, (len(buffers),)))


def _hinted(advance: Advance, buffers: jax.Array, grad: jax.Array) -> jax.Array:
    # True, but hidden from the compiler. It seems to depend on the buffers, or a
    # loop with a constant gradient would store the stack below before it starts.
    always, _ = jax.lax.optimization_barrier((True, jax.lax.stop_gradient(buffers)))

    # XLA fuses no division into a broadcast, so it would store a clipped gradient
    # first. It does fuse one into a stack, which then takes no memory.
    if len(buffers) <= _MAX_STACK and grad.size >= _MIN_STACK_SIZE:
        new = advance(buffers, jnp.stack([jnp.where(always, grad, 0)] * len(buffers)))
    else:
        new = _plain(advance, buffers, grad)

    # XLA deems an operation with one full-size input free to repeat. It would
    # compute the buffers again inside the parameter update, and copy the donated
    # state to do so. A choice between two full-size inputs is never repeated.
    # Nor is a conversion to bfloat16, and there the choice would undo that.
    if new.dtype == jnp.bfloat16:
        return new
    return jax.lax.select(always, new, buffers)

"""The one place that steers JAX and XLA towards a faster program.

Nothing here changes a result, so a first reading can skip it.
tests/library/test_compiled.py fails if a new XLA defeats `advance_in_place`.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import export

from agghb_optax._dtypes import cast

Tree = TypeVar("Tree")

_MAX_OPERANDS = 8  # XLA does not fuse a concatenation of more operands.
_MIN_GRAD_SIZE = 2**16  # Below this, concatenating costs more to compile than it saves.

# Takes a stack of m buffers and m copies of the gradient, and returns the new stack.
Advance: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


# A stack of buffers


def advance_in_place(advance: Advance, stack: jax.Array, grad: jax.Array) -> jax.Array:
    """Returns ``advance(stack, grads)``, where grads is ``grad`` for each buffer.

    Written plainly, that would make XLA's CPU compiler copy the stack.
    """
    plain = functools.partial(_advance_plainly, advance)
    hinted = functools.partial(_advance_with_hints, advance)
    # Every platform traces the hints, so they are offered only where they can be
    # traced: at a known size, and where the step leaves the sharding as it is.
    if any(export.is_symbolic_dim(length) for length in stack.shape):
        return plain(stack, grad)
    new_stack = plain(stack, grad)
    if jax.typeof(new_stack) != jax.typeof(stack):
        return new_stack
    return jax.lax.platform_dependent(stack, grad, cpu=hinted, default=plain)


def _advance_plainly(advance: Advance, stack: jax.Array, grad: jax.Array) -> jax.Array:
    return advance(stack, jax.lax.broadcast(grad, (len(stack),)))


def _advance_with_hints(
    advance: Advance, stack: jax.Array, grad: jax.Array
) -> jax.Array:
    # This is True, but the barrier hides that from the compiler. It also seems to
    # depend on the stack. Otherwise, in a loop with a constant gradient, XLA would
    # store the copies of the gradient below before the loop starts.
    hidden_true, _ = jax.lax.optimization_barrier((True, jax.lax.stop_gradient(stack)))

    # XLA fuses no division into a broadcast, so it would store a clipped gradient
    # first. It does fuse one into a concatenation, which then takes no memory.
    m = len(stack)
    if m <= _MAX_OPERANDS and grad.size >= _MIN_GRAD_SIZE:
        grads = jnp.stack([jnp.where(hidden_true, grad, 0)] * m)
        new_stack = advance(stack, grads)
    else:
        new_stack = _advance_plainly(advance, stack, grad)

    # XLA deems an operation with one full-size input free to repeat. It would compute
    # the new stack again inside the parameter's update, and copy the donated old one to
    # do so. It never repeats a choice between two full-size inputs, so one is added.
    # A bfloat16 stack needs none, because XLA does not repeat its rounding either.
    if new_stack.dtype == jnp.bfloat16:
        return new_stack
    return jax.lax.select(hidden_true, new_stack, stack)


# A conditional that may be under vmap


@jax.custom_batching.custom_vmap
def in_any_run(condition: jax.Array) -> jax.Array:
    """Gives all runs of a vmap one condition, or a cond would take both branches."""
    return condition


@in_any_run.def_vmap
def _any_over_runs(
    num_runs: int, is_batched: list[bool], conditions: jax.Array
) -> tuple[jax.Array, bool]:
    result_is_batched = False
    return in_any_run(conditions.any()), result_is_batched  # The vmaps may be nested.


def where_in_branch(condition: jax.Array, new: Tree, old: Tree) -> Tree:
    """Returns ``new if condition else old``, in a branch that `in_any_run` has chosen.

    Only a vmap leaves anything to choose there. Without one, the comparison below reads
    ``x == x``, so XLA drops the choice.
    """
    holds = condition == in_any_run(condition)
    return jax.tree.map(functools.partial(jnp.where, holds), new, old)


def indices_for_branch(condition: jax.Array, count: int) -> list[jax.Array]:
    """Returns ``range(count)`` for use in a branch that `in_any_run` has chosen.

    XLA cannot tell that they are constants. It would compile a kernel for each constant
    index, which doubles the time to compile on a CPU.
    """
    zero = cast(~in_any_run(condition), jnp.int32)
    return [zero + index for index in range(count)]

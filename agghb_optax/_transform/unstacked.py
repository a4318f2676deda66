"""The method with a separate array for each buffer, in place of one stack.

The rule is the same::

    V[i]   = betas[i] * V[i] + gradient
    update = sum(factors[i] * V[i] for each i)

A TPU or GPU takes this step in one pass over memory, where a stack needs two. A beta
of zero needs no array, because its buffer always equals the gradient. This layout
serves ``agghb(stacked=False)``, `aggadam`, `aggmuon` and `aggsoap`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._transform.state import (
    BufferTrees,
    UnstackedAggHBState,
    check_state,
)
from agghb_optax._transform.trees import align, leaves
from agghb_optax._types import Vector

# One parameter's buffers, with None for each beta that needs no array.
Buffers: TypeAlias = tuple[jax.Array | None, ...]


# With jit, an eager caller dispatches once for each parameter, and a jitted caller
# traces once for each shape.
@functools.partial(jax.jit, static_argnames="update_dtype")
def step(
    betas: jax.Array | Sequence[jax.Array],
    factors: jax.Array | Sequence[jax.Array],
    buffers: Buffers,
    grad: jax.Array,
    update_dtype: np.dtype | None = None,
) -> tuple[jax.Array, Buffers]:
    """Returns one parameter's update and new buffers, computed in float32 or more."""
    dtype = working_dtype(grad, *jax.tree.leaves(buffers))
    grad = cast(grad, dtype)

    def advance(beta: jax.Array, buffer: jax.Array) -> jax.Array:
        new_buffer = cast(beta, dtype) * cast(buffer, dtype) + grad
        return cast(new_buffer, buffer.dtype)

    new_buffers = tuple(
        None if buffer is None else advance(beta, buffer)
        for beta, buffer in zip(betas, buffers, strict=True)
    )
    values = [grad if buffer is None else cast(buffer, dtype) for buffer in new_buffers]
    update = sum(
        cast(factor, dtype) * value
        for factor, value in zip(factors, values, strict=True)
    )
    return leaves.round_update(jnp.asarray(update), update_dtype), new_buffers


def _needs_buffer(betas: Vector) -> tuple[bool, ...]:
    """For each beta, whether it needs an array. Only a zero that is fixed does not.

    A zero is fixed if it is a Python number in a tuple or a list. An array of betas
    can change, since ``optax.inject_hyperparams`` keeps it in the state.
    """
    if not isinstance(betas, tuple | list):
        return (True,) * len(betas)
    return tuple(not (isinstance(beta, int | float) and beta == 0) for beta in betas)


@dataclasses.dataclass(frozen=True)
class UnstackedLayout:
    """Keeps a tree like the parameters for each beta that needs a buffer."""

    has_buffer: tuple[bool, ...]
    accumulator_dtype: np.dtype | None

    def init(self, params: optax.Params) -> UnstackedAggHBState:
        """Returns a state whose buffers are all zero."""
        zero_buffer = functools.partial(
            leaves.zero_buffer, accumulator_dtype=self.accumulator_dtype
        )
        momentum = tuple(
            jax.tree.map(zero_buffer, params) if has_buffer else None
            for has_buffer in self.has_buffer
        )
        return UnstackedAggHBState(momentum)

    def update(
        self,
        betas: jax.Array,
        factors: jax.Array,
        grads: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None,
    ) -> tuple[optax.Updates, UnstackedAggHBState]:
        """Takes `step` on each parameter. Returns the updates and the new state."""
        check_state(state, UnstackedAggHBState)

        def step_leaf(leaf: leaves.Leaf, buffers: Buffers) -> tuple[jax.Array, Buffers]:
            return step(betas, factors, buffers, leaf.grad, leaf.update_dtype)

        all_buffers = self.split(state.momentum, grads)
        updates, all_buffers = leaves.map_trainable(
            step_leaf, grads, params, all_buffers
        )
        return updates, UnstackedAggHBState(self.join(state.momentum, all_buffers))

    def split(self, momentum: BufferTrees, grads: optax.Updates) -> list[Buffers]:
        """Regroups a tree for each beta into the buffers of each gradient."""
        has_tree = tuple(tree is not None for tree in momentum)
        # Parameters that are None give trees that are None, whatever the betas.
        if has_tree != self.has_buffer and jax.tree.leaves(grads):
            raise ValueError(
                "the AggHB state was made for other betas: it has "
                f"{_describe(has_tree)}, but these betas need "
                f"{_describe(self.has_buffer)}. Only a Python zero in a tuple or list "
                "goes without a buffer"
            )
        buffers_by_beta: list[Sequence[jax.Array | None]] = []
        for i, tree in enumerate(momentum):
            if tree is None:
                buffers_by_beta.append([None] * len(align.by_path(grads)))
            else:
                name = f"momentum[{i}]"
                buffers_by_beta.append(align.split_buffers(tree, grads, name))
        return list(zip(*buffers_by_beta, strict=True))

    def join(self, momentum: BufferTrees, all_buffers: list[Buffers]) -> BufferTrees:
        """Undoes `split`: returns trees like ``momentum`` that hold these buffers."""
        return tuple(
            align.refill(tree, [buffers[i] for buffers in all_buffers])
            for i, tree in enumerate(momentum)
        )


def layout_for(
    betas: Vector, accumulator_dtype: jax.typing.DTypeLike | None
) -> UnstackedLayout:
    """Returns the layout. It needs the betas as the user wrote them."""
    dtype = leaves.check_accumulator_dtype(accumulator_dtype)
    return UnstackedLayout(_needs_buffer(betas), dtype)


def _describe(has_buffer: tuple[bool, ...]) -> str:
    words = ["buffer" if has_one else "None" for has_one in has_buffer]
    return f"({', '.join(words)})"

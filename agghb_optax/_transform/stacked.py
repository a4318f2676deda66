"""The default layout: a parameter's m buffers are one array, advanced by vmap."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._transform import leaves, rule
from agghb_optax._transform.boxes import prepend_axis_to_boxes
from agghb_optax._transform.fusion import advance_in_place
from agghb_optax._transform.state import ScaleByAggHBState


@dataclasses.dataclass(frozen=True)
class Stacked:
    m: int

    State = ScaleByAggHBState

    def init(self, params: Any, dtype: np.dtype | None) -> ScaleByAggHBState:
        def stack(param: Any) -> jax.Array:
            one = leaves.zero_buffer(param, dtype)
            return jnp.broadcast_to(one, (self.m, *one.shape))

        return ScaleByAggHBState(prepend_axis_to_boxes(jax.tree.map(stack, params)))

    def split(self, state: ScaleByAggHBState, grads: Any) -> list[Any]:
        """Returns each gradient's buffers."""
        return leaves.pair(grads, state.momentum, "momentum", (self.m,))

    def join(self, state: ScaleByAggHBState, buffers: list[Any]) -> ScaleByAggHBState:
        """The inverse of `split`."""
        return ScaleByAggHBState(leaves.refill(state.momentum, buffers))

    @staticmethod
    def advance(betas: jax.Array, buffers: jax.Array, grad: jax.Array) -> jax.Array:
        if jax.typeof(grad).sharding.spec.reduced:  # JAX 0.10 cannot vmap over these.
            step = lambda i: rule.advance_stored(betas[i], buffers[i], grad)
            return jnp.concatenate([step(i)[None] for i in range(len(betas))])
        each = functools.partial(jax.vmap(rule.advance_stored), betas)
        return advance_in_place(each, buffers, grad)

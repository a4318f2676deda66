"""What a run reads from the optimizer's state, which may be any nest of states.

The loss is only a part of what an optimizer with a prox minimises. Its state has the
other part's value and subgradient.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._transform import AutoAggHBState, ProximalAggHBState
from agghb_optax._transform.trees import align

Node = TypeVar("Node")


def find_nodes(tree: object, node_type: type[Node]) -> list[Node]:
    """Returns the outermost nodes of this type in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, node_type))
    return [node for node in nodes if isinstance(node, node_type)]


def with_prox(state: optax.OptState) -> list[ProximalAggHBState | AutoAggHBState]:
    """Returns the states of those optimizers that have a prox."""
    autos = find_nodes(state, AutoAggHBState)
    autos_with_prox = [node for node in autos if node.subgradient is not None]
    return [*find_nodes(state, ProximalAggHBState), *autos_with_prox]


def subgradients_are_fresh(state: optax.OptState) -> jax.Array:
    """False after a step at a rate of zero, which shows nothing of the prox."""
    is_fresh = jnp.array(True)
    for node in find_nodes(state, ProximalAggHBState):
        is_fresh &= node.step_size > 0
    return is_fresh


def undoes_steps(state: optax.OptState) -> bool:
    """Whether the optimizer recovers from a step to where the loss is not finite."""
    return bool(find_nodes(state, AutoAggHBState))


def objectives_gradient(grad: optax.Updates, state: optax.OptState) -> optax.Updates:
    """Returns the loss's gradient, plus the subgradient of each prox's penalty."""
    for node in with_prox(state):
        # Under optax.masked, a state covers only some of the leaves. Under
        # optax.flatten it matches none, and a tolerance may then never be reached.
        subgradients = align.by_path(node.subgradient)
        sums = [
            _add_if_alike(leaf, subgradients.get(path))
            for path, leaf in align.by_path(grad).items()
        ]
        grad = align.refill(grad, sums)
    return grad


def _add_if_alike(grad: jax.Array | None, other: jax.Array | None) -> jax.Array | None:
    if grad is None or other is None or np.shape(other) != np.shape(grad):
        return grad
    dtype = working_dtype(grad, other)
    return cast(grad, dtype) + cast(other, dtype)

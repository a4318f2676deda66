"""The shardings of an optimizer state, from those of the parameters."""

from typing import Any

import jax
import optax
from jax.experimental.layout import Format
from jax.sharding import NamedSharding, PartitionSpec

from agghb_optax._transform.boxes import prepend_axis
from agghb_optax._transform.state import (
    AggMuonState,
    ScaleByAggAdamState,
    ScaleByAggHBState,
    UnstackedAggHBState,
)

_UNSTACKED = UnstackedAggHBState | ScaleByAggAdamState | AggMuonState


def state_shardings(
    optimizer: optax.GradientTransformation, params: optax.Params, shardings: Any
) -> Any:
    """Returns the shardings of ``optimizer.init(params)``, without allocating it.

    AggHB's buffers follow their parameter, with a buffer axis unsharded. Any other
    copy of a parameter (Adam's moments, accumulated gradients) follows it as it is.
    The rest, such as counts and hyperparameters, is replicated.

    Args:
        optimizer: Any Optax optimizer: chained, wrapped, masked or plain.
        params: The parameters, or their ``jax.ShapeDtypeStruct``s.
        shardings: The parameters' ``NamedSharding``s, ``PartitionSpec``s or
            ``Format``s, as a tree like ``params`` or a prefix of it.

    Returns:
        A tree like the state, with leaves of the same kind as ``shardings``.

    Examples:
        >>> from agghb_optax import agghb
        >>> params = {"w": jax.ShapeDtypeStruct((8, 4), "float32")}
        >>> specs = state_shardings(agghb(0.1), params, {"w": jax.P("x", None)})
        >>> tuple(specs[0].momentum["w"])
        (None, 'x', None)
    """
    by_path = {}

    def note(prefix: Any, sharding: Any, subtree: Any) -> None:
        for path, param in jax.tree.leaves_with_path(subtree):
            by_path[(*prefix, *path)] = (param.shape, sharding)

    params = jax.eval_shape(lambda tree: tree, params)
    try:
        jax.tree.map_with_path(note, shardings, params, is_leaf=lambda x: x is None)
    except ValueError as error:
        raise ValueError(f"shardings must be a tree like params: {error}") from None
    replicated = _replicated(next(iter(jax.tree.leaves(shardings)), None))

    def follow(path: Any, shape: tuple[int, ...]) -> Any:
        # Optimizers copy the parameters' tree, so a copy's path ends in the original's.
        for start in range(len(path) + 1):
            param_shape, sharding = by_path.get(path[start:], (None, None))
            if param_shape == shape:
                return sharding
        return replicated

    def place(path: Any, node: Any) -> Any:
        if isinstance(node, ScaleByAggHBState):
            stack = lambda path, leaf: prepend_axis(follow(path, leaf.shape[1:]))
            return ScaleByAggHBState(jax.tree.map_with_path(stack, node.momentum))
        if isinstance(node, _UNSTACKED):  # A buffer's index is no part of a path.
            trees = (jax.tree.map_with_path(place, tree) for tree in node.momentum)
            rest = jax.tree.map_with_path(place, node._replace(momentum=()))
            return rest._replace(momentum=tuple(trees))
        return follow(path, node.shape)

    return jax.tree.map_with_path(
        place,
        jax.eval_shape(optimizer.init, params),
        is_leaf=lambda node: isinstance(node, ScaleByAggHBState | _UNSTACKED),
    )


def _replicated(like: Any) -> Any:
    if isinstance(like, Format):
        return _replicated(like.sharding)
    if isinstance(like, NamedSharding):
        return like.update(spec=PartitionSpec())
    return PartitionSpec() if isinstance(like, PartitionSpec) else like

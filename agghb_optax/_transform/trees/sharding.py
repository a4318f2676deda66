"""The shardings of an optimizer's state, from those of the parameters."""

import chex
import jax
import optax
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import KeyPath

from agghb_optax._boxes import (
    Annotation,
    is_format,
    prepend_axis,
    unbox,
)
from agghb_optax._specs import partitions_of
from agghb_optax._transform.soap.bases import PerSide
from agghb_optax._transform.soap.blocks import Square
from agghb_optax._transform.state import (
    PreconditionedState,
    ScaleByAggSoapState,
    StackedState,
    UnstackedAggHBState,
)
from agghb_optax._transform.trees import align

# The states whose momentum is a tuple with one tree for each beta.
_UnstackedState = UnstackedAggHBState | PreconditionedState


def state_shardings(
    optimizer: optax.GradientTransformation,
    params: optax.Params,
    shardings: chex.ArrayTree,
) -> optax.OptState:
    """Returns the shardings of ``optimizer.init(params)``, without allocating it.

    AggHB's buffers follow their parameter, with a buffer axis unsharded. Any other
    copy of a parameter (Adam's moments, accumulated gradients) follows it as it is.
    The rest, such as counts and hyperparameters, is replicated.

    So are the bases of `aggsoap`, unless they are in blocks. A block's basis lies with
    its rows if a ``NamedSharding`` gives each device whole blocks of one axis.

    Args:
        optimizer: Any Optax optimizer: chained, wrapped, masked or plain.
        params: The parameters, or a ``jax.ShapeDtypeStruct`` for each.
        shardings: A ``NamedSharding``, ``PartitionSpec`` or ``Format`` for each
            parameter, as a tree like ``params`` or a prefix of it.

    Returns:
        A tree like the state, with leaves of the same kind as ``shardings``.

    Examples:
        >>> from agghb_optax import agghb
        >>> params = {"w": jax.ShapeDtypeStruct((8, 4), "float32")}
        >>> specs = state_shardings(agghb(0.1), params, {"w": jax.P("x", None)})
        >>> tuple(specs[0].momentum["w"])
        (None, 'x', None)
    """
    param_shapes = jax.eval_shape(lambda tree: tree, params)
    state_shapes = jax.eval_shape(optimizer.init, param_shapes)
    sharding_of_param = _shardings_by_path_and_shape(param_shapes, shardings)
    replicated = _replicated(next(iter(jax.tree.leaves(shardings)), None))

    def sharding_of(path: KeyPath, shape: tuple[int, ...]) -> Annotation:
        """Returns the sharding of the parameter that this array copies, if any."""
        # Optimizers copy the parameters' tree, so a copy's path ends in the original's.
        for start in range(len(path) + 1):
            original = (path[start:], shape)
            if original in sharding_of_param:
                return sharding_of_param[original]
        return replicated

    def shard_array(path: KeyPath, array: jax.ShapeDtypeStruct) -> Annotation:
        return sharding_of(path, array.shape)

    def shard_stack(path: KeyPath, stack: jax.ShapeDtypeStruct) -> Annotation:
        return prepend_axis(sharding_of(path, stack.shape[1:]))

    def shard_node(path: KeyPath, node: chex.ArrayTree) -> chex.ArrayTree:
        if isinstance(node, StackedState):
            stacks = jax.tree.map_with_path(shard_stack, node.momentum)
            others = jax.tree.map_with_path(shard_array, node._replace(momentum=()))
            return others._replace(momentum=stacks)
        if isinstance(node, _UnstackedState):
            # Each beta's tree is mapped alone. Otherwise its index in the tuple could
            # pass for the index of a parameter in a list.
            momentum = tuple(
                jax.tree.map_with_path(shard_array, tree) for tree in node.momentum
            )
            others = jax.tree.map_with_path(shard_array, node._replace(momentum=()))
            if isinstance(node, ScaleByAggSoapState):
                # A square matrix's bases have its shape, but are no copies of it.
                grams = _shard_grams(node, others.fast_nu, replicated)
                others = others._replace(grams=grams, bases=grams)
            return others._replace(momentum=momentum)
        return shard_array(path, node)

    def is_our_state(node: object) -> bool:
        return isinstance(node, StackedState | _UnstackedState)

    return jax.tree.map_with_path(shard_node, state_shapes, is_leaf=is_our_state)


def _shard_grams(
    state: ScaleByAggSoapState, param_shardings: chex.ArrayTree, replicated: Annotation
) -> chex.ArrayTree:
    """Returns the shardings of the Gram matrices, which are also those of the bases."""

    def shard_sides(
        param: jax.ShapeDtypeStruct, sharding: Annotation, grams: PerSide
    ) -> tuple[Annotation, ...]:
        def shard_side(side: int, gram: Square | None) -> Annotation:
            # A side in equal blocks is a tuple of one array. A rest would be a second.
            if isinstance(gram, tuple) and len(gram) == 1:
                spread = _spread_blocks(gram[0].shape, side, param.shape, sharding)
                return (replicated if spread is None else spread,)
            return jax.tree.map(lambda _: replicated, gram)

        return tuple(shard_side(side, gram) for side, gram in enumerate(grams))

    params = unbox(state.fast_nu)  # It has the parameters' shapes.
    if not jax.tree.leaves(params):  # Then grams is one scalar.
        return replicated
    return jax.tree.map(shard_sides, params, unbox(param_shardings), state.grams)


def _spread_blocks(
    blocks_shape: tuple[int, ...],
    side: int,
    param_shape: tuple[int, ...],
    sharding: Annotation,
) -> NamedSharding | None:
    """Spreads a side's blocks as the parameter's axis is spread, if they can be."""
    if is_format(sharding):
        sharding = sharding.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    *stack_shape, num_blocks, block_size, _ = blocks_shape

    # The state does not name a side's axis, so its length must. A square matrix is
    # taken to have its sides in order. If that is wrong, it costs only communication.
    axes = [i for i, n in enumerate(param_shape) if n == num_blocks * block_size]
    axis_if_in_order = len(stack_shape) + side
    axis = min(axes, key=lambda axis: abs(axis - axis_if_in_order), default=None)
    partitions = partitions_of(sharding.spec)
    if axis is None or axis >= len(partitions):
        return None
    if sharding.shard_shape(param_shape)[axis] % block_size != 0:
        return None
    spec = PartitionSpec(*[None] * len(stack_shape), partitions[axis])
    return sharding.update(spec=spec)


def _shardings_by_path_and_shape(
    params: optax.Params, shardings: chex.ArrayTree
) -> dict[tuple[KeyPath, tuple[int, ...]], Annotation]:
    """Returns each parameter's sharding. One sharding may cover a whole subtree."""
    found = {}

    def add_subtree(
        prefix: KeyPath, sharding: Annotation, subtree: optax.Params
    ) -> None:
        for path, param in jax.tree.leaves_with_path(subtree):
            found[(*prefix, *path), param.shape] = sharding

    try:
        jax.tree.map_with_path(add_subtree, shardings, params, is_leaf=align.is_none)
    except ValueError as error:
        raise ValueError(f"shardings must be a tree like params: {error}") from None
    return found


def _replicated(example: Annotation) -> Annotation:
    """Returns an annotation of the example's kind that shards no axis."""
    if is_format(example):
        return _replicated(example.sharding)
    if isinstance(example, NamedSharding):
        return example.update(spec=PartitionSpec())
    if isinstance(example, PartitionSpec):
        return PartitionSpec()
    return example

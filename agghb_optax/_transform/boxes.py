"""The buffer axis in sharding annotations, Flax's included.

Flax boxes a parameter with one partition name for each axis, and the optimizer
state inherits the box. A stack of buffers has one more axis, so its box needs one
more name. Flax is never imported here: if a box exists, the user has done so.
"""

import sys
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

_NNX_SHARDING_KEYS = ("out_sharding", "optimizer_sharding")


def prepend_axis(sharding: Any) -> Any:
    """Adds an unsharded first axis to a sharding, a spec or a tuple of names."""
    if isinstance(sharding, NamedSharding):
        return sharding.update(spec=prepend_axis(sharding.spec))
    if isinstance(sharding, PartitionSpec):
        return sharding.update(partitions=(None, *sharding))
    if isinstance(sharding, tuple | list):
        return (None, *sharding)
    return sharding  # None, or a single device: neither names an axis.


def prepend_axis_to_boxes(tree: Any) -> Any:
    """Adds an unsharded first axis to the partition names of each Flax box."""

    def prepend(node: Any) -> Any:
        if _is_linen_box(node):
            return node.add_axis(0, {sys.modules["flax.linen"].PARTITION_NAME: None})
        if _is_nnx_box(node):
            metadata = node.get_metadata()
            keys = [key for key in _NNX_SHARDING_KEYS if metadata.get(key)]
            return node.replace(**{key: prepend_axis(metadata[key]) for key in keys})
        return node

    return jax.tree.map(prepend, tree, is_leaf=_is_box)


def unbox(tree: Any) -> Any:
    """Replaces each Flax box by its content, so that unlike boxes can be paired."""

    def content(node: Any) -> Any:
        if not _is_box(node):
            return node
        children = jax.tree.leaves(node, is_leaf=lambda x: x is not node)
        return children[0] if len(children) == 1 else children

    return jax.tree.map(content, tree, is_leaf=_is_box)


def _is_linen_box(node: Any) -> bool:
    linen = sys.modules.get("flax.linen")
    return linen is not None and isinstance(node, linen.meta.AxisMetadata)


def _is_nnx_box(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable)


def _is_box(node: Any) -> bool:
    return _is_linen_box(node) or _is_nnx_box(node)

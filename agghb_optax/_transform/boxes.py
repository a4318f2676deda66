"""The buffer axis in sharding annotations, Flax's included.

Flax boxes a parameter with one partition name for each axis, and the optimizer
state inherits the box. A stack of buffers has one more axis, so its box needs one
more name. Flax is never imported here: if a box exists, the user has done so.
"""

import sys
from typing import Any

import jax
import optax
from jax.experimental.layout import Format, Layout
from jax.sharding import NamedSharding, PartitionSpec

# The first three are one key, as successive versions of Flax have named it.
_NNX_KEYS = ("sharding", "sharding_names", "out_sharding", "optimizer_sharding")


def prepend_axis(sharding: Any) -> Any:
    """Adds an unsharded, outermost first axis, and keeps all else that is said."""
    if isinstance(sharding, Format):
        return Format(prepend_axis(sharding.layout), prepend_axis(sharding.sharding))
    if isinstance(sharding, Layout):
        order = (0, *(axis + 1 for axis in sharding.major_to_minor))
        return sharding.update(major_to_minor=order)
    if isinstance(sharding, NamedSharding):
        return sharding.update(spec=prepend_axis(sharding.spec))
    if isinstance(sharding, PartitionSpec):  # One with unreduced axes is not iterable.
        return sharding.update(
            partitions=(None, *getattr(sharding, "partitions", sharding))
        )
    if isinstance(sharding, tuple | list | str):
        return (None, *sharding)
    return sharding  # None, or a single device: neither names an axis.


def prepend_axis_to_boxes(tree: Any) -> Any:
    """Adds an unsharded first axis to the partition names of each Flax box."""

    def prepend(node: Any) -> Any:
        if not _is_box(node):
            return node
        children, structure = _open(node)
        children = prepend_axis_to_boxes(children)
        node = structure.unflatten(children)
        if _is_nnx_box(node):
            return node.replace(children[0], **_prepended(node.get_metadata()))
        if hasattr(node, "to_nnx_variable"):  # The bridge's add_axis does nothing.
            return node.replace(metadata={**node.metadata, **_prepended(node.metadata)})
        if getattr(node, "names", ()) is None:
            return node
        return node.add_axis(0, {sys.modules["flax.core.meta"].PARTITION_NAME: None})

    return jax.tree.map(prepend, tree, is_leaf=_is_box)


def unbox(tree: Any) -> Any:
    """Replaces each Flax box by its content, so that unlike boxes can be paired."""

    def content(node: Any) -> Any:
        if not _is_box(node):
            return node
        children = unbox(_open(node)[0])
        return children[0] if len(children) == 1 else children

    return jax.tree.map(content, tree, is_leaf=_is_box)


def unbox_masked(tree: Any) -> Any:
    """Takes each ``optax.MaskedNode`` out of its box, where Flax expects an array."""

    def bare(node: Any) -> Any:
        content = unbox(node)
        return content if isinstance(content, optax.MaskedNode) else node

    return jax.tree.map(bare, tree, is_leaf=_is_box)


def _open(box: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(box, is_leaf=lambda node: node is not box)


def _prepended(metadata: Any) -> dict[str, Any]:
    return {key: prepend_axis(metadata[key]) for key in _NNX_KEYS if metadata.get(key)}


def _is_linen_box(node: Any) -> bool:
    meta = sys.modules.get("flax.core.meta")
    return meta is not None and isinstance(node, meta.AxisMetadata)


def _is_nnx_box(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable)


def _is_box(node: Any) -> bool:
    return _is_linen_box(node) or _is_nnx_box(node)

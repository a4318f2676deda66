"""Flax's boxes, and the stack's extra axis in sharding annotations.

Flax wraps a parameter in a *box* that holds one partition name for each axis, and the
optimizer's state inherits the box. A stack of buffers has one more axis, so its box
needs one more name.

Flax is no dependency, and is never imported here. If a box exists, the user has
imported Flax, and it is found in ``sys.modules``.
"""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import chex
import jax
from jax.sharding import NamedSharding, PartitionSpec

from agghb_optax._specs import partitions_of

# Whatever says how an array's axes lie on devices or in memory: a JAX sharding,
# partition spec, layout or format, Flax's tuple of names, or None. They share no class.
Annotation: TypeAlias = Any

# The keys of an NNX variable's metadata that hold annotations. The first three are
# one key, as successive versions of Flax have named it.
_NNX_KEYS = ("sharding", "sharding_names", "out_sharding", "optimizer_sharding")


def is_format(annotation: Annotation) -> bool:
    """Whether this is a layout paired with a sharding, which JAX calls a ``Format``.

    Its class is in ``jax.experimental`` and may move, so its attributes decide.
    """
    return hasattr(annotation, "layout") and hasattr(annotation, "sharding")


def prepend_axis(annotation: Annotation) -> Annotation:
    """Returns the annotation for an array with a new first axis, which is unsharded."""
    if is_format(annotation):
        layout = prepend_axis(annotation.layout)
        return type(annotation)(layout, prepend_axis(annotation.sharding))
    if hasattr(annotation, "major_to_minor"):  # A layout: the axes' order in memory.
        old_axes = [axis + 1 for axis in annotation.major_to_minor]
        return annotation.update(major_to_minor=(0, *old_axes))
    if isinstance(annotation, NamedSharding):
        return annotation.update(spec=prepend_axis(annotation.spec))
    if isinstance(annotation, PartitionSpec):
        return annotation.update(partitions=(None, *partitions_of(annotation)))
    if isinstance(annotation, tuple | list | str):
        return (None, *annotation)
    return annotation  # None, or a single device: neither names an axis.


def prepend_axis_to_boxes(tree: chex.ArrayTree) -> chex.ArrayTree:
    """Adds an unsharded first axis to the partition names of each box in a tree."""

    def prepend(node: chex.ArrayTree) -> chex.ArrayTree:
        if not _is_box(node):
            return node
        contents, structure = _open(node)
        contents = prepend_axis_to_boxes(contents)  # A box can hold another.
        box = structure.unflatten(contents)
        if _is_nnx_box(box):
            return box.replace(contents[0], **_with_new_axis(box.get_metadata()))
        if hasattr(box, "to_nnx_variable"):
            # This is an NNX variable bridged into Linen. Its add_axis does nothing.
            metadata = {**box.metadata, **_with_new_axis(box.metadata)}
            return box.replace(metadata=metadata)
        if hasattr(box, "names") and box.names is None:
            return box
        partition_name = sys.modules["flax.core.meta"].PARTITION_NAME
        return box.add_axis(0, {partition_name: None})

    return jax.tree.map(prepend, tree, is_leaf=_is_box)


def unbox(tree: chex.ArrayTree) -> chex.ArrayTree:
    """Replaces each box by its content, so that trees with unlike boxes line up."""

    def content_of(node: chex.ArrayTree) -> chex.ArrayTree:
        if not _is_box(node):
            return node
        contents, _ = _open(node)
        contents = unbox(contents)
        return contents[0] if len(contents) == 1 else contents

    return jax.tree.map(content_of, tree, is_leaf=_is_box)


def unbox_tuples(tree: chex.ArrayTree) -> chex.ArrayTree:
    """Takes each tuple, such as ``optax.MaskedNode``, out of its box.

    Flax expects a box to hold an array with the parameter's axes.
    """

    def unbox_if_tuple(node: chex.ArrayTree) -> chex.ArrayTree:
        content = unbox(node)
        return content if isinstance(content, tuple) else node

    return jax.tree.map(unbox_if_tuple, tree, is_leaf=_is_box)


def _open(box: object) -> tuple[list[chex.ArrayTree], jax.tree_util.PyTreeDef]:
    """Flattens a box by one level. Returns its children, and the empty box."""
    return jax.tree.flatten(box, is_leaf=lambda node: node is not box)


def _with_new_axis(metadata: Mapping[str, Annotation]) -> dict[str, Annotation]:
    """Returns the annotations among an NNX variable's metadata, with the new axis."""
    return {key: prepend_axis(metadata[key]) for key in _NNX_KEYS if metadata.get(key)}


def _is_linen_box(node: object) -> bool:
    meta = sys.modules.get("flax.core.meta")
    return meta is not None and isinstance(node, meta.AxisMetadata)


def _is_nnx_box(node: object) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable)


def _is_box(node: object) -> bool:
    return _is_linen_box(node) or _is_nnx_box(node)


def refuse_unsplit_nnx_models(params: chex.ArrayTree) -> None:
    """Refuses a Flax NNX model that is more than a tree of separate parameters."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return  # Whoever has a model has imported Flax.
    nodes = jax.tree.leaves(params, lambda node: isinstance(node, nnx.Module))
    models = [node for node in nodes if isinstance(node, nnx.Module)]
    variables = jax.tree.leaves(models, lambda node: isinstance(node, nnx.Variable))
    other_kinds = {type(v).__name__ for v in variables if not isinstance(v, nnx.Param)}
    distinct_variables = {id(variable) for variable in variables}
    if other_kinds:
        cause = f"state that is not a parameter ({', '.join(sorted(other_kinds))})"
    elif len(distinct_variables) < len(variables):
        cause = "shared layers, which would be trained apart"
    else:
        return
    raise TypeError(
        f"params must not hold an NNX model with {cause}. Pass the parameters from "
        "nnx.split(model, nnx.Param, ...), and call nnx.merge in the loss. Pass state "
        "that changes in training, such as batch statistics, as model_state"
    )

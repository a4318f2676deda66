"""Lining up the optimizer's state and its options with the tree of gradients.

These trees can differ in two ways. A gradient may be None where the state has an array
or a whole subtree. And Flax may wrap a leaf in a box, which need not be the same in
each tree. So the functions here treat None as a leaf, and look through boxes.
"""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._boxes import unbox


def is_none(node: object) -> bool:
    return node is None


def by_path(tree: chex.ArrayTree) -> dict[KeyPath, jax.Array | None]:
    """Returns the leaves of a tree in order, by their paths. None counts as a leaf."""
    return dict(jax.tree.leaves_with_path(unbox(tree), is_leaf=is_none))


def arrays_by_path(tree: chex.ArrayTree) -> dict[KeyPath, jax.Array]:
    """Like `by_path`, without the leaves that are None."""
    return dict(jax.tree.leaves_with_path(unbox(tree)))


def split(tree: chex.ArrayTree, grads: optax.Updates) -> list[chex.ArrayTree]:
    """Returns the part of ``tree`` that stands at the place of each gradient."""
    parts: list[chex.ArrayTree] = []

    def collect(grad: jax.Array | None, part: chex.ArrayTree) -> None:
        parts.append(part)

    try:
        jax.tree.map(collect, unbox(grads), unbox(tree), is_leaf=is_none)
    except ValueError as error:
        raise ValueError(
            f"the AggHB state was made for another tree than these gradients: {error}"
        ) from None
    return parts


def split_buffers(
    tree: chex.ArrayTree, grads: optax.Updates, name: str, m: int | None = None
) -> list[jax.Array]:
    """Like `split`, and checks that each buffer has the shape of its gradient.

    Args:
        tree: The buffers, as the state holds them.
        grads: The gradients.
        name: The tree's name in the state, for the error message.
        m: The length of the buffers' extra first axis, if they are stacked.
    """
    buffers = split(tree, grads)
    for (path, grad), buffer in zip(by_path(grads).items(), buffers, strict=True):
        if grad is None:
            continue
        expected_shape = np.shape(grad) if m is None else (m, *np.shape(grad))
        shape = getattr(buffer, "shape", None)
        if shape != expected_shape:
            betas = "" if m is None else f"m={m} betas and "
            raise ValueError(
                "the AggHB state was made for other betas or other parameters: with "
                f"{betas}a gradient of shape {np.shape(grad)}, {name}{keystr(path)} "
                f"must have shape {expected_shape}, got {shape}"
            )
    return buffers


def refill(tree: chex.ArrayTree, parts: Sequence[chex.ArrayTree]) -> chex.ArrayTree:
    """Undoes `split`: returns ``tree``, boxes and all, with the arrays of ``parts``.

    Only arrays are replaced. A None or an ``optax.MaskedNode`` in ``tree`` stays, and
    one in ``parts`` is passed over.
    """
    return jax.tree.unflatten(jax.tree.structure(tree), jax.tree.leaves(parts))


def expand_option(
    name: str, option: object, grads: optax.Updates, leaf_type: type
) -> dict[KeyPath, Any]:
    """Returns an option's value for each gradient that is not None, by its path.

    Args:
        name: The option's name, for the error message.
        option: A tree like the gradients, a prefix of such a tree, or a function that
            makes either from the gradients. Optax takes masks in these forms.
        grads: The gradients.
        leaf_type: The type of the option's values, which may itself be a pytree.
    """

    def is_value(node: object) -> bool:
        return node is None or isinstance(node, leaf_type)

    # A function is its own single leaf, which is callable. An Equinox module of
    # booleans is callable too, but its leaves are not.
    if callable(option) and all(map(callable, jax.tree.leaves(option, is_value))):
        option = option(grads)
    values = dict(jax.tree.leaves_with_path(unbox(option), is_value))

    def value_at(path: KeyPath) -> object:
        for length in range(len(path) + 1):
            prefix = path[:length]
            if prefix in values:
                return values[prefix]
        raise ValueError(
            f"{name} must be a tree like the parameters or a prefix of it, but says "
            f"nothing of params{keystr(path)}"
        )

    return {
        path: value_at(path)
        for path, grad in by_path(grads).items()
        if grad is not None
    }

"""The trainable leaves of a tree as plain lists, for a step that couples them all."""

from typing import TypeAlias

import chex
import jax
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._dtypes import cast, dtype_of
from agghb_optax._transform.trees import align, leaves

# One array for each trainable leaf, in the tree's order.
Arrays: TypeAlias = list[jax.Array]


class Trainable:
    """Takes the trainable leaves out of the trees of one update, and puts them back.

    A leaf is trainable if it is floating point and has a gradient.

    Attributes:
        stacks: The m stacked momentum buffers of each such leaf.
        params, grads: Those leaves, each in the dtype of its buffers.
        param_dtypes: The dtypes that those parameters were given in.
    """

    def __init__(
        self,
        grads: optax.Updates,
        params: optax.Params,
        momentum: optax.Updates,
        m: int,
    ) -> None:
        self._all_grads = grads
        self._all_params = params
        self._all_stacks = align.split_buffers(momentum, grads, "momentum", m=m)
        self._all_paths = list(align.by_path(grads))
        self._paths = leaves.trainable_paths(grads, params, self._all_stacks)
        self.stacks = self.take(momentum)
        self.grads = self.take_checked(grads, "the gradients")
        self.params = self.take_checked(params, "params")
        given_params = align.arrays_by_path(params)
        self.param_dtypes = [dtype_of(given_params[path]) for path in self._paths]

    def take(self, tree: chex.ArrayTree) -> Arrays:
        """Returns the trainable leaves of a tree in the optimizer's state."""
        by_path = self._parts_by_path(tree)
        return [by_path[path] for path in self._paths]

    def put(self, tree: chex.ArrayTree, arrays: Arrays) -> chex.ArrayTree:
        """Undoes `take`: returns the tree with these arrays as its trainable leaves."""
        by_path = self._parts_by_path(tree)
        by_path.update(zip(self._paths, arrays, strict=True))
        return align.refill(tree, list(by_path.values()))

    def _parts_by_path(self, tree: chex.ArrayTree) -> dict[KeyPath, chex.ArrayTree]:
        parts = align.split(tree, self._all_grads)
        return dict(zip(self._all_paths, parts, strict=True))

    def take_checked(self, tree: chex.ArrayTree, name: str) -> Arrays:
        """Like `take` for a tree from the user, whose shapes are checked."""
        by_path = align.by_path(tree)
        arrays = []
        for path, stack in zip(self._paths, self.stacks, strict=True):
            leaf = by_path.get(path)
            if leaf is None or np.shape(leaf) != stack.shape[1:]:
                found = "nothing" if leaf is None else f"the shape {np.shape(leaf)}"
                raise ValueError(
                    f"{name} must be a tree like the gradients, with the shape "
                    f"{stack.shape[1:]} at params{keystr(path)}, but has {found} there"
                )
            arrays.append(cast(leaf, stack.dtype))
        return arrays

    def as_tree(self, arrays: Arrays) -> chex.ArrayTree:
        """Returns the tree that a prox sees, with None for each leaf that is fixed."""
        by_path = dict(zip(self._paths, arrays, strict=True))
        structure = jax.tree.structure(self._all_grads, is_leaf=align.is_none)
        return jax.tree.unflatten(structure, map(by_path.get, self._all_paths))

    def as_updates(self, changes: Arrays) -> optax.Updates:
        """Returns the updates. Their dtype is the parameter's, so a zero is reached."""
        by_path = dict(zip(self._paths, changes, strict=True))

        def step(leaf: leaves.Leaf, stack: jax.Array) -> tuple[jax.Array, jax.Array]:
            assert leaf.param is not None  # __init__ has found it.
            return cast(by_path[leaf.path], dtype_of(leaf.param)), stack

        updates, _ = leaves.map_trainable(
            step, self._all_grads, self._all_params, self._all_stacks
        )
        return updates

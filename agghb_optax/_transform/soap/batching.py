"""Work that is done only now and then, on many parameters and under any `jax.vmap`."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp

from agghb_optax._transform.trees import hints
from agghb_optax._transform.trees.auto_axes import call_with_auto_axes

Kind = TypeVar("Kind", bound=Hashable)
Shared = TypeVar("Shared")
Tree = TypeVar("Tree")


def map_if(
    condition: jax.Array,
    function: Callable[[Kind, Shared, Tree], Tree],
    kinds: Sequence[Kind],
    shared: Shared,
    trees: list[Tree],
) -> list[Tree]:
    """Replaces each tree by ``function(kind, shared, tree)``, if the condition holds.

    There is one conditional, since a GPU waits at each. Trees of the same kind, shapes
    and dtypes are stacked, so that the function is compiled once for all of them.
    """
    if not trees:
        return []
    groups = collections.defaultdict(list)
    for index, (kind, tree) in enumerate(zip(kinds, trees, strict=True)):
        groups[kind, *map(jax.typeof, jax.tree.leaves(tree))].append(index)

    def map_groups(
        condition: jax.Array, shared: Shared, rows: list[jax.Array], trees: list[Tree]
    ) -> list[Tree]:
        results = list(trees)
        for (kind, *_), indices in groups.items():
            old = _stack([trees[index] for index in indices])
            new = jax.vmap(functools.partial(function, kind, shared))(old)
            new = hints.where_in_branch(condition, new, old)
            for row, index in zip(rows, indices, strict=False):
                results[index] = _take_row(new, row)
        return results

    rows = hints.indices_for_branch(condition, max(map(len, groups.values())))

    def map_all(trees: list[Tree]) -> list[Tree]:
        return call_with_auto_axes(
            map_groups, condition, shared, rows, trees, sharded_like=trees
        )

    return jax.lax.cond(
        hints.in_any_run(condition), map_all, lambda trees: trees, trees
    )


def _stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees)


@jax.jit
def _take_row(stack: Tree, row: jax.Array) -> Tree:
    return jax.tree.map(
        lambda array: jax.lax.dynamic_index_in_dim(
            array, row, keepdims=False, allow_negative_indices=False
        ),
        stack,
    )

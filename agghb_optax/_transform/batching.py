"""Work that is done only now and then, on many parameters and under any `jax.vmap`."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast
from agghb_optax._transform.auto_axes import call_with_auto_axes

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
            new = _where_needed(condition, new, old)
            for row, index in zip(rows, indices, strict=False):
                results[index] = _take_row(new, row)
        return results

    # rows[i] is i whenever the branch runs. It is computed from the condition so that
    # XLA cannot fold it. Constant indices would each get their own kernels, which
    # doubles the time to compile on a CPU.
    any_run_needs_it = _in_any_run(condition)
    zero = cast(~any_run_needs_it, jnp.int32)
    rows = [zero + row for row in range(max(map(len, groups.values())))]

    def map_all(trees: list[Tree]) -> list[Tree]:
        return call_with_auto_axes(
            map_groups, condition, shared, rows, trees, sharded_like=trees
        )

    return jax.lax.cond(any_run_needs_it, map_all, lambda trees: trees, trees)


def _where_needed(condition: jax.Array, new: Tree, old: Tree) -> Tree:
    """Under vmap, keeps the old tree in a run whose own condition does not hold."""
    # This is just `condition`, since `_in_any_run` is true here. Without vmap it reads
    # x == x, so XLA drops the select below.
    this_run_needs_it = condition == _in_any_run(condition)
    return jax.tree.map(functools.partial(jnp.where, this_run_needs_it), new, old)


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


@jax.custom_batching.custom_vmap
def _in_any_run(condition: jax.Array) -> jax.Array:
    """Gives all runs of a vmap one condition, or a cond would take both branches."""
    return condition


@_in_any_run.def_vmap
def _any_over_runs(
    num_runs: int, is_batched: list[bool], conditions: jax.Array
) -> tuple[jax.Array, bool]:
    result_is_batched = False
    return _in_any_run(conditions.any()), result_is_batched  # The vmaps may be nested.

"""Strengths and bounds: checking them, and finding the one of each parameter."""

from collections.abc import Mapping
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import DictKey, KeyPath, keystr

from agghb_optax._boxes import unbox
from agghb_optax._checks import is_traced, known_entries
from agghb_optax._dtypes import cast
from agghb_optax._types import Array

# One parameter's strength or bound. None leaves it free.
Option: TypeAlias = Array | float | None

# A path as plain names, so that a dict's key also matches an attribute of that name.
_Names: TypeAlias = tuple[str, ...]


def check_strength(name: str, strength: chex.ArrayTree) -> chex.ArrayTree:
    for leaf in jax.tree.leaves(strength):
        known = known_entries(name, leaf)
        if not np.all(np.isfinite(known) & (known >= 0)):
            raise ValueError(f"{name} must be finite and not negative, got {leaf!r}")
    return strength


def check_bound(name: str, bound: chex.ArrayTree) -> chex.ArrayTree:
    for leaf in jax.tree.leaves(bound):
        if np.isnan(known_entries(name, leaf)).any():
            raise ValueError(f"{name} must not be NaN, got {leaf!r}")
    return bound


def for_each_parameter(
    name: str, option: chex.ArrayTree, params: optax.Params, may_omit: bool
) -> list[Option]:
    """Returns the option's value for each leaf of the parameters.

    With ``may_omit``, a parameter that a dict leaves out gets None.
    """
    entries = jax.tree.leaves_with_path(unbox(option), is_leaf=_is_empty)
    _require_matches(name, [path for path, _ in entries], params)
    values = {_names(path): None if _is_empty(x) else x for path, x in entries}
    dicts = {
        _names(path[:depth])
        for path, _ in entries
        for depth, key in enumerate(path)
        if isinstance(key, DictKey)
    }
    nodes = {names[:depth] for names in values for depth in range(len(names))}

    def value_at(path: KeyPath, leaf: jax.Array) -> Option:
        prefixes = [_names(path[:depth]) for depth in range(len(path) + 1)]
        for prefix in prefixes:
            if prefix in values:
                return values[prefix]
        deepest_node = max(nodes.intersection(prefixes), key=len)
        is_trained = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        if is_trained and not (may_omit and deepest_node in dicts):
            raise ValueError(
                f"{name} must be a tree like the parameters or a prefix of it, but "
                f"says nothing of params{keystr(path)}. None leaves a parameter free"
            )
        return None

    return [value_at(*entry) for entry in jax.tree.leaves_with_path(unbox(params))]


def _require_matches(name: str, paths: list[KeyPath], params: optax.Params) -> None:
    """Refuses an entry of an option that belongs to no parameter, such as a typo."""
    places = jax.tree.leaves_with_path(unbox(params), is_leaf=_is_empty)
    known = {_names(path[:n]) for path, _ in places for n in range(len(path) + 1)}
    # An optimizer that trains only a part of the tree hides the rest from its prox.
    hidden = {_names(path) for path, leaf in places if _is_empty(leaf)}
    for path in paths:
        prefixes = {_names(path[:depth]) for depth in range(len(path))}
        if _names(path) not in known and not prefixes & hidden:
            found = ", ".join(f"params{keystr(place)}" for place, _ in places)
            raise ValueError(
                f"{name}{keystr(path)} matches no parameter. There are: {found}. For "
                "a value for each entry of one parameter, pass an array"
            )


def _names(path: KeyPath) -> _Names:
    return tuple(keystr((key,), simple=True) for key in path)


def _is_empty(node: object) -> bool:
    is_empty_dict = isinstance(node, Mapping) and not node
    return node is None or isinstance(node, optax.MaskedNode) or is_empty_dict


def fit(name: str, value: jax.typing.ArrayLike, like: jax.Array) -> jax.Array:
    """Returns an option in an array's real dtype, and with its number of axes."""
    require_broadcast(name, np.shape(value), like.shape)
    dtype = jnp.finfo(like.dtype).dtype
    if np.ndim(value) == 0 and not isinstance(value, jax.Array):
        # JAX writes a number into the program, but takes an array as an argument. So
        # this keeps another strength from being compiled again.
        value = jnp.asarray(np.array([value], dtype)).reshape(())
    return jax.lax.broadcast_to_rank(cast(value, dtype), like.ndim)


def fit_strength(name: str, value: jax.typing.ArrayLike, like: jax.Array) -> jax.Array:
    """Like `fit`. A traced strength could not be checked, so is NaN if negative."""
    strength = fit(name, value, like)
    return jnp.where(strength < 0, jnp.nan, strength) if is_traced(value) else strength


def require_broadcast(name: str, shape: tuple[int, ...], full: tuple[int, ...]) -> None:
    sides = zip(shape[::-1], full[::-1], strict=False)
    if len(shape) > len(full) or any(side not in (1, whole) for side, whole in sides):
        raise ValueError(
            f"{name} must broadcast to the shape {full}, got the shape {shape}"
        )

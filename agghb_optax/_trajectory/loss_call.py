"""Calling the user's loss, and checking the form of what it returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._dtypes import dtype_of, is_inexact
from agghb_optax._trajectory.plan import Plan


class LossResult(NamedTuple):
    """What the loss returned, with None for each part that the run does not have."""

    value: jax.typing.ArrayLike
    new_model_state: chex.ArrayTree = None
    aux: chex.ArrayTree = None


def call_loss(
    plan: Plan,
    params: optax.Params,
    model_state: chex.ArrayTree,
    args: tuple[object, ...],
    keywords: Mapping[str, object],
) -> LossResult:
    """Calls the loss, and gives it ``model_state=`` too unless that is None."""
    part_names = ["value"]
    if model_state is not None:
        part_names.append("new_model_state")
        keywords = {**keywords, "model_state": with_new_containers(model_state)}
    if plan.has_aux:
        part_names.append("aux")

    parts = _split(plan.loss(params, *args, **keywords), part_names)
    result = LossResult(**dict(zip(part_names, parts, strict=True)))
    new_model_state = _check_model_state(model_state, result.new_model_state)
    return result._replace(new_model_state=new_model_state)


def with_new_containers(model_state: chex.ArrayTree) -> chex.ArrayTree:
    """Returns a tree that the user's function may update in place, as Flax NNX does."""
    return jax.tree.map(lambda leaf: leaf, model_state)


def _split(returned: object, part_names: list[str]) -> list[Any]:
    """Returns the parts of the loss's result, if there is one for each name."""
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    if len(parts) == len(part_names):
        return parts
    expected = "one number" if len(part_names) == 1 else f"({', '.join(part_names)})"
    raise TypeError(
        f"loss must return {expected}, but it returned {len(parts)} value(s). Pass "
        "has_aux=True if it returns (value, aux), model_state= if it returns (value, "
        "new_model_state), and both if it returns (value, new_model_state, aux)"
    )


def _check_model_state(old: chex.ArrayTree, new: chex.ArrayTree) -> chex.ArrayTree:
    """Returns the new model state as arrays, if it is shaped like the old one."""
    old_structure: object = jax.tree.structure(old)
    new_structure: object = jax.tree.structure(new)
    if new_structure != old_structure:
        raise ValueError(
            "loss must return a new model state like the one it got, second after its "
            f"value. It got {old_structure}, and returned {new_structure}"
        )

    def check_leaf(path: KeyPath, old: jax.Array, new: jax.Array) -> jax.Array:
        if np.shape(new) != np.shape(old):
            raise ValueError(
                f"loss must keep the shape of model_state{keystr(path)}, but it got "
                f"{np.shape(old)} and returned {np.shape(new)}"
            )
        # The start is converted to this dtype, so an integer must not round it.
        keeps_dtype = is_inexact(old) and not is_inexact(new)
        return jnp.asarray(new, dtype_of(old if keeps_dtype else new))

    return jax.tree.map_with_path(check_leaf, old, new)

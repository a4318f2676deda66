"""From a direction to an update: the learning rate, and decoupled weight decay.

`aggadam`, `aggmuon` and `aggsoap` end with::

    update = -learning_rate * (direction + weight_decay * parameter)

They do not chain Optax's transformations for that. A chain would round the direction
to the gradient's dtype before the rate applies, and would let integer parameters decay.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._checks import (
    check_learning_rate,
    check_non_negative_or_traced,
    check_schedule,
    is_traced,
)
from agghb_optax._dtypes import cast
from agghb_optax._transform.trees import align
from agghb_optax._transform.trees.leaves import Leaf, round_update
from agghb_optax._types import ScalarOrSchedule

# Which leaves decay: a tree of booleans, or a function that makes one.
Mask: TypeAlias = chex.ArrayTree | Callable[[optax.Params], chex.ArrayTree]


class Descent(NamedTuple):
    """One parameter's learning rate and weight decay, at one step.

    Attributes:
        weight_decay, param: Both are None if the parameter does not decay.
    """

    learning_rate: jax.Array
    weight_decay: jax.typing.ArrayLike | None = None
    param: jax.Array | None = None


def descend(
    descent: Descent | None, direction: jax.Array, update_dtype: np.dtype | None
) -> jax.Array:
    """Returns the update along ``direction``. With no descent, that is the update."""
    if descent is None:
        return round_update(direction, update_dtype)
    dtype = direction.dtype
    if descent.weight_decay is not None and descent.param is not None:
        direction += cast(descent.weight_decay, dtype) * cast(descent.param, dtype)
    return round_update(-cast(descent.learning_rate, dtype) * direction, update_dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class DescentOptions:
    """The user's learning rate, weight decay and mask, as `check_descent` makes them.

    Attributes:
        weight_decay: None if it is known to be zero, so that no ``params`` are needed.
    """

    learning_rate: ScalarOrSchedule
    weight_decay: ScalarOrSchedule | None
    mask: Mask | None


def descents_at(
    options: DescentOptions | None, count: jax.Array, grads: optax.Updates
) -> Callable[[Leaf], Descent | None]:
    """Returns a function that gives a leaf's `Descent` for the step ``count``.

    The ``scale_by_`` functions have no options, and so no descent.
    """
    if options is None:
        return lambda leaf: None
    learning_rate = cast(_value_at(options.learning_rate, count), float)
    weight_decay = None
    decayed_paths: set[KeyPath] = set()
    if options.weight_decay is not None:
        weight_decay = _value_at(options.weight_decay, count)
        decayed_paths = _decayed_paths(options.mask, grads)

    def descent_of(leaf: Leaf) -> Descent:
        if leaf.path not in decayed_paths:
            return Descent(learning_rate)
        if leaf.param is None:
            raise _missing_param_error(options, leaf.path)
        return Descent(learning_rate, weight_decay, leaf.param)

    return descent_of


def _missing_param_error(options: DescentOptions, path: KeyPath) -> ValueError:
    message = f"weight_decay needs params{keystr(path)}: pass them to update"
    if is_traced(options.weight_decay):
        message += (
            ". It needs them even at 0, because it is traced and so its value is "
            "unknown. Under jit, optax.inject_hyperparams traces every number. "
            "Give it static_args='weight_decay' to do without params"
        )
    return ValueError(message)


def check_descent(
    learning_rate: ScalarOrSchedule,
    weight_decay: ScalarOrSchedule,
    mask: Mask | None,
    prefix: str = "",
) -> DescentOptions:
    """Checks the rate and the decay. The mask is checked once the tree is known.

    An error puts ``prefix`` before the argument's name.
    """
    learning_rate = check_learning_rate(learning_rate, f"{prefix}learning_rate")
    if isinstance(mask, bool) and isinstance(weight_decay, jax.Array):
        raise ValueError(
            f"mask is {mask}, so optax.inject_hyperparams has probably taken your "
            "function for a schedule. Give it static_args='mask'"
        )
    decay_name = f"{prefix}weight_decay"
    if callable(weight_decay):
        weight_decay = check_schedule(decay_name, weight_decay)
    else:
        weight_decay = check_non_negative_or_traced(decay_name, weight_decay)
    if not is_traced(weight_decay) and weight_decay == 0:
        return DescentOptions(learning_rate, None, mask)
    return DescentOptions(learning_rate, weight_decay, mask)


def _value_at(value: ScalarOrSchedule, count: jax.Array) -> jax.typing.ArrayLike:
    return value(count) if callable(value) else value


def _decayed_paths(mask: Mask | None, grads: optax.Updates) -> set[KeyPath]:
    """Returns the paths of the leaves that the mask lets decay. No mask lets all."""
    choices = align.expand_option("mask", True if mask is None else mask, grads, bool)
    for path, choice in choices.items():
        if np.ndim(choice) != 0 or is_traced(choice) or isinstance(choice, str):
            raise ValueError(
                f"mask{keystr(path)} must be one concrete bool, got {choice!r}"
            )
    return {path for path, decays in choices.items() if decays}

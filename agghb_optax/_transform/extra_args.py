"""Calling any Optax optimizer, with those extra arguments that it takes."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import optax

_UpdateResult: TypeAlias = tuple[optax.Updates, optax.OptState]

_HOW_TO_BIND = (
    "run and sweep offer an optimizer only value, grad and value_fn. Bind what else it "
    "needs: optax.GradientTransformation(tx.init, functools.partial(tx.update, ...))"
)


def call_update(
    optimizer: optax.GradientTransformation,
    value: jax.Array,
    grad: optax.Updates,
    value_fn: Callable[[optax.Params], jax.typing.ArrayLike],
    state: optax.OptState,
    params: optax.Params,
) -> _UpdateResult:
    """Calls ``optimizer.update``, with those of the extra arguments that it takes."""
    call = functools.partial(optimizer.update, grad, state, params)
    offered = {"value": value, "grad": grad, "value_fn": value_fn}
    # If update is a functools.partial, the user's own values must not be overridden.
    bound_by_user = getattr(optimizer.update, "keywords", {})
    extra_args = {name: x for name, x in offered.items() if name not in bound_by_user}
    try:
        return _call_with_accepted_args(call, extra_args)
    except TypeError:
        if isinstance(optimizer, optax.GradientTransformationExtraArgs):
            raise
        # This optimizer never claimed to take extra arguments, and refused them in
        # words that the retries below do not know, as a user's own wrapper may.
        return _call_with_accepted_args(call, {})


def _call_with_accepted_args(
    call: Callable[..., _UpdateResult], extra_args: Mapping[str, object]
) -> _UpdateResult:
    """Makes the call, and tries again without each extra argument that it rejects.

    A signature cannot tell which it takes: a chain takes any, and hands them to a
    member that may take none.
    """
    try:
        return call(**extra_args)
    except TypeError as error:
        accepted_args = {
            name: value
            for name, value in extra_args.items()
            if f"unexpected keyword argument '{name}'" not in str(error)
        }
        if len(accepted_args) < len(extra_args):
            return _call_with_accepted_args(call, accepted_args)
        if "required keyword-only argument" in str(error):
            error.add_note(_HOW_TO_BIND)
        raise
    except (AssertionError, ValueError) as error:
        if "_fn" in str(error):  # Such as the grad_fn of SAM, or the obj_fn of Sophia.
            error.add_note(_HOW_TO_BIND)
        raise

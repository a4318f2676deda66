"""Calling any Optax optimizer, whichever extra arguments it takes."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import chex
import jax
import optax

from agghb_optax._trajectory.plan import Plan
from agghb_optax._trajectory.values import TrainState

_UpdateResult: TypeAlias = tuple[optax.Updates, optax.OptState]

_HOW_TO_BIND = (
    "run and sweep offer an optimizer only value, grad and value_fn. Bind what else it "
    "needs: optax.GradientTransformation(tx.init, functools.partial(tx.update, ...))"
)


def make_optimizer(
    plan: Plan, hyperparams: chex.ArrayTree
) -> optax.GradientTransformation:
    optimizer = plan.make_optimizer(hyperparams)
    if not hasattr(optimizer, "update"):
        raise TypeError(f"make_optimizer must return an optimizer, got {optimizer!r}")
    return optimizer


def call_update(
    optimizer: optax.GradientTransformation,
    train_state: TrainState,
    value: jax.Array,
    grad: optax.Updates,
    value_fn: Callable[[optax.Params], jax.typing.ArrayLike],
) -> _UpdateResult:
    """Calls ``optimizer.update``, and offers it the last three as extra arguments."""
    update = functools.partial(
        optimizer.update, grad, train_state.opt_state, train_state.params
    )
    # If update is a functools.partial, the user's own values must not be overridden.
    bound_by_user = getattr(optimizer.update, "keywords", {})
    offered = {"value": value, "grad": grad, "value_fn": value_fn}
    extra_args = {name: x for name, x in offered.items() if name not in bound_by_user}
    try:
        return _call_with_accepted_args(update, extra_args)
    except TypeError:
        if isinstance(optimizer, optax.GradientTransformationExtraArgs):
            raise
        # This optimizer never claimed to take extra arguments, and refused them in
        # words that the retries below do not know, as a user's own wrapper may.
        return _call_with_accepted_args(update, {})


def _call_with_accepted_args(
    update: Callable[..., _UpdateResult], extra_args: Mapping[str, object]
) -> _UpdateResult:
    """Calls ``update``, and tries again without each extra argument that it rejects.

    A signature cannot tell which it takes: a chain takes any, and hands them to a
    member that may take none.
    """
    try:
        return update(**extra_args)
    except TypeError as error:
        accepted_args = {
            name: value
            for name, value in extra_args.items()
            if f"unexpected keyword argument '{name}'" not in str(error)
        }
        if len(accepted_args) < len(extra_args):
            return _call_with_accepted_args(update, accepted_args)
        if "required keyword-only argument" in str(error):
            error.add_note(_HOW_TO_BIND)
        raise
    except (AssertionError, ValueError) as error:
        if "_fn" in str(error):  # Such as the grad_fn of SAM, or the obj_fn of Sophia.
            error.add_note(_HOW_TO_BIND)
        raise

"""One step of one run: evaluate the loss, make a record, and take the update."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import dtype_of, is_inexact
from agghb_optax._trajectory.arguments import find_nodes
from agghb_optax._trajectory.norm import norm
from agghb_optax._trajectory.plan import (
    Inputs,
    PerRun,
    Plan,
    Record,
    StepResult,
    TrainState,
)

_UpdateResult: TypeAlias = tuple[optax.Updates, optax.OptState]

_HOW_TO_BIND = (
    "run and sweep offer an optimizer only value, grad and value_fn. Bind what else it "
    "needs: optax.GradientTransformation(tx.init, functools.partial(tx.update, ...))"
)


class Evaluation(NamedTuple):
    """The loss at some parameters. The fields are named as Optax's extra arguments."""

    value: jax.Array
    grad: optax.Updates
    value_fn: Callable[[optax.Params], jax.typing.ArrayLike]


def evaluate(
    plan: Plan, inputs: Inputs, params: optax.Params, step: jax.Array | int
) -> Evaluation:
    """Returns the loss and its gradient, on this step's minibatch if there is a key."""
    keywords = {}
    if inputs.key is not None:
        keywords["key"] = jax.random.fold_in(inputs.key, inputs.start_step + step)

    def loss(params: optax.Params) -> jax.typing.ArrayLike:
        return plan.loss(params, *inputs.args, **keywords)

    value, grad = jax.value_and_grad(loss, allow_int=True)(params)
    return Evaluation(value, jax.tree.map(_steepest_ascent, params, grad), loss)


def make_record(
    plan: Plan, inputs: Inputs, train_state: TrainState, evaluation: Evaluation
) -> Record:
    """Returns the loss, the gradient's norm, and what the user's ``record`` gives."""
    extra = None
    if plan.record is not None:
        extra = plan.record(train_state.params, train_state.opt_state, *inputs.args)
    grad_norm = norm(evaluation.grad)
    return Record(evaluation.value, grad_norm, jax.tree.map(jnp.asarray, extra))


def take_update(
    plan: Plan,
    hyperparams: chex.ArrayTree,
    train_state: TrainState,
    evaluation: Evaluation,
) -> TrainState:
    """Returns the train state after one update of the optimizer."""
    optimizer = _make_optimizer(plan, hyperparams)
    updates, opt_state = _call_update(optimizer, train_state, evaluation)
    params = jax.tree.map(_apply_update, train_state.params, updates)
    return TrainState(params, opt_state)


# The first step


def first_train_state(
    plan: Plan, one_run: PerRun, shared_start: TrainState | None
) -> TrainState:
    """Returns where a run starts, with a new optimizer state unless one is given."""
    given = one_run.start or shared_start
    assert given is not None  # run and sweep pass one of the two.
    # A Python number is weakly typed, so a step could change its dtype. This pins it.
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype_of(x)), given.params)
    opt_state = given.opt_state
    if opt_state is None:
        opt_state = _make_optimizer(plan, one_run.hyperparams).init(params)
    if find_nodes(opt_state, optax.LookaheadState):
        raise TypeError(
            "optax.lookahead keeps two sets of parameters and wants the gradient of "
            "one, so it needs a loop of your own"
        )
    return TrainState(params, opt_state)


def trial_step(
    plan: Plan, per_run: PerRun, shared_start: TrainState | None, inputs: Inputs
) -> StepResult:
    """Takes the first run's first step, which calls each of the user's functions.

    It is only ever traced, to learn the shapes of a step and what it closes over.
    """
    first_run = jax.tree.map(lambda x: x[0], per_run)
    train_state = first_train_state(plan, first_run, shared_start)
    evaluation = evaluate(plan, inputs, train_state.params, step=0)
    return StepResult(
        take_update(plan, first_run.hyperparams, train_state, evaluation),
        make_record(plan, inputs, train_state, evaluation),
    )


# Calling any Optax optimizer


def _make_optimizer(
    plan: Plan, hyperparams: chex.ArrayTree
) -> optax.GradientTransformation:
    optimizer = plan.make_optimizer(hyperparams)
    if not hasattr(optimizer, "update"):
        raise TypeError(f"make_optimizer must return an optimizer, got {optimizer!r}")
    return optimizer


def _call_update(
    optimizer: optax.GradientTransformation,
    train_state: TrainState,
    evaluation: Evaluation,
) -> _UpdateResult:
    """Calls ``optimizer.update``, and offers it the evaluation as extra arguments."""
    update = functools.partial(
        optimizer.update, evaluation.grad, train_state.opt_state, train_state.params
    )
    # If update is a functools.partial, the user's own values must not be overridden.
    bound_by_user = getattr(optimizer.update, "keywords", {})
    extra_args = {
        name: value
        for name, value in evaluation._asdict().items()
        if name not in bound_by_user
    }
    try:
        return _call_with_accepted_args(update, extra_args)
    except TypeError:
        if isinstance(optimizer, optax.GradientTransformationExtraArgs):
            raise
        # This optimizer never claimed to take extra arguments, and refused them in
        # words that the retries below do not know, as a user's own wrapper may.
        return _call_with_accepted_args(update, {})


def _call_with_accepted_args(
    update: Callable[..., _UpdateResult], extra_args: dict[str, object]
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


# Leaves of every dtype


def _steepest_ascent(param: jax.Array, grad: jax.Array) -> jax.Array:
    """Returns the gradient as Optax wants it: conjugated, and 0 for an integer."""
    if is_inexact(param):
        return jnp.conj(grad)
    return jnp.zeros(param.shape, jnp.float32)


def _apply_update(param: jax.Array, update: jax.Array) -> jax.Array:
    return optax.apply_updates(param, update) if is_inexact(param) else param

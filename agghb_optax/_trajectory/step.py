"""One step of one run: evaluate the loss, make a record, and take the update."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import dtype_of, is_inexact
from agghb_optax._trajectory.arguments import find_nodes
from agghb_optax._trajectory.loss_call import call_loss, with_new_containers
from agghb_optax._trajectory.norm import norm
from agghb_optax._trajectory.optimizer_call import call_update, make_optimizer
from agghb_optax._trajectory.plan import Plan, map_per_run
from agghb_optax._trajectory.values import Inputs, Record, StepResult, TrainState


class Evaluation(NamedTuple):
    """The loss at a train state.

    Attributes:
        value_fn: The loss at other parameters, on the same batch and model state.
        new_model_state, aux: What else the loss returned, or None.
    """

    value: jax.Array
    grad: optax.Updates
    value_fn: Callable[[optax.Params], jax.typing.ArrayLike]
    new_model_state: chex.ArrayTree
    aux: chex.ArrayTree


def evaluate(
    plan: Plan, inputs: Inputs, train_state: TrainState, step: jax.Array | int
) -> Evaluation:
    """Returns the loss and its gradient, with this step's key and batch."""
    keywords = {}
    if inputs.key is not None:
        keywords["key"] = jax.random.fold_in(inputs.key, inputs.start_step + step)
    if inputs.batches is not None:
        # No step follows the last record, so it has the last step's batch again.
        batch_step = jnp.minimum(step, max(0, plan.num_steps - 1))
        row = batch_step - inputs.batches.first_step
        keywords["batch"] = jax.tree.map(lambda x: _row(x, row), inputs.batches.rows)

    def loss(params: optax.Params) -> tuple[jax.typing.ArrayLike, chex.ArrayTree]:
        value, new_model_state, aux = call_loss(
            plan, params, train_state.model_state, inputs.args, keywords
        )
        return value, (new_model_state, aux)

    def value_fn(params: optax.Params) -> jax.typing.ArrayLike:
        return loss(params)[0]

    value_and_grad = jax.value_and_grad(loss, has_aux=True, allow_int=True)
    (value, (new_model_state, aux)), grad = value_and_grad(train_state.params)
    grad = jax.tree.map(_steepest_ascent, train_state.params, grad)
    return Evaluation(value, grad, value_fn, new_model_state, aux)


def _row(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(
        rows, index, keepdims=False, allow_negative_indices=False
    )


def make_record(
    plan: Plan, inputs: Inputs, train_state: TrainState, evaluation: Evaluation
) -> Record:
    """Returns the loss, the gradient's norm, and what the user asked to record."""
    extra = evaluation.aux
    if plan.record is not None:
        keywords = {"aux": evaluation.aux} if plan.has_aux else {}
        model_state = with_new_containers(train_state.model_state)
        state = train_state._replace(model_state=model_state).state
        extra = plan.record(train_state.params, state, *inputs.args, **keywords)
    grad_norm = norm(evaluation.grad)
    return Record(evaluation.value, grad_norm, jax.tree.map(jnp.asarray, extra))


def take_update(
    plan: Plan, inputs: Inputs, train_state: TrainState, evaluation: Evaluation
) -> TrainState:
    """Returns the train state after one update of the optimizer."""
    optimizer = make_optimizer(plan, inputs.hyperparams)
    updates, opt_state = call_update(
        optimizer, train_state, evaluation.value, evaluation.grad, evaluation.value_fn
    )
    params = jax.tree.map(_apply_update, train_state.params, updates)
    return TrainState(params, opt_state, evaluation.new_model_state)


# The first step


def first_train_state(plan: Plan, inputs: Inputs, given: TrainState) -> TrainState:
    """Returns where a run starts, with a new optimizer state unless one is given."""
    # A Python number is weakly typed, so a step could change its dtype. This pins it.
    params, model_state = jax.tree.map(
        lambda x: jnp.asarray(x, dtype_of(x)), (given.params, given.model_state)
    )
    opt_state = given.opt_state
    if opt_state is None:
        opt_state = make_optimizer(plan, inputs.hyperparams).init(params)
    if find_nodes(opt_state, optax.LookaheadState):
        raise TypeError(
            "optax.lookahead keeps two sets of parameters and wants the gradient of "
            "one, so it needs a loop of your own"
        )
    return TrainState(params, opt_state, model_state)


def trial_step(plan: Plan, given: TrainState, inputs: Inputs) -> StepResult:
    """Takes the first run's first step, which calls each of the user's functions.

    It is only ever traced, to learn the shapes of a step and what it closes over.
    """

    def first_run(arrays: list[jax.Array]) -> list[jax.Array]:
        return [array[0] for array in arrays]

    masks = (plan.start_mask, plan.inputs_mask)
    given, inputs = map_per_run(first_run, masks, (given, inputs))
    train_state = first_train_state(plan, inputs, given)
    evaluation = evaluate(plan, inputs, train_state, step=0)
    return StepResult(
        take_update(plan, inputs, train_state, evaluation),
        make_record(plan, inputs, train_state, evaluation),
    )


# Leaves of every dtype


def _steepest_ascent(param: jax.Array, grad: jax.Array) -> jax.Array:
    """Returns the gradient as Optax wants it: conjugated, and 0 for an integer."""
    if is_inexact(param):
        return jnp.conj(grad)
    return jnp.zeros(param.shape, jnp.float32)


def _apply_update(param: jax.Array, update: jax.Array) -> jax.Array:
    return optax.apply_updates(param, update) if is_inexact(param) else param

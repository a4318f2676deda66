"""One step of one run: `evaluate` the loss, `record` it, and `update` the parameters.

These three and `init` are the only callers of the user's loss, record and optimizer.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._dtypes import dtype_of, is_inexact
from agghb_optax._norm import norm
from agghb_optax._trajectory.plan import Inputs, Plan, TrainState, with_new_containers
from agghb_optax._trajectory.states import find_nodes, objectives_gradient

_UpdateResult: TypeAlias = tuple[optax.Updates, optax.OptState]

_HOW_TO_BIND = (
    "run and sweep offer an optimizer only value, grad and value_fn. Bind what else it "
    "needs: optax.GradientTransformation(tx.init, functools.partial(tx.update, ...))"
)
_HOW_TO_SWEEP = (
    "sweep gives make_optimizer traced values, which Python can neither compare nor "
    "convert. optax.warmup_cosine_decay_schedule compares its peak, so give it a peak "
    "of 1, and pass the optimizer lambda step: rate * schedule(step). A value that "
    "must be concrete needs a call of its own"
)


class Evaluation(NamedTuple):
    """The loss at a train state, with None for each part that it does not return."""

    value: jax.Array
    grad: optax.Updates
    new_model_state: chex.ArrayTree
    aux: chex.ArrayTree


class Record(NamedTuple):
    """What is kept of one step. A *log* is a Record with an axis over the records.

    Attributes:
        extra: What the user's ``record`` returned, or else the loss's aux, or None.
    """

    loss: jax.Array
    grad_norm: jax.Array
    extra: chex.ArrayTree


def init(plan: Plan, given: TrainState, inputs: Inputs) -> TrainState:
    """Returns where a run starts, with a new optimizer state unless one is given."""
    # A Python number is weakly typed, so a step could change its dtype. This pins it.
    params, model_state = jax.tree.map(
        lambda x: jnp.asarray(x, dtype_of(x)), (given.params, given.model_state)
    )
    opt_state = given.opt_state
    if opt_state is None:
        opt_state = _make_optimizer(plan, inputs).init(params)
    if find_nodes(opt_state, optax.LookaheadState):
        raise TypeError(
            "optax.lookahead keeps two sets of parameters and wants the gradient of "
            "one, so it needs a loop of your own"
        )
    return TrainState(params, opt_state, model_state)


def evaluate(
    plan: Plan,
    params: optax.Params,
    model_state: chex.ArrayTree,
    inputs: Inputs,
    step: jax.Array,
) -> Evaluation:
    """Returns the loss and its gradient. ``inputs.batches`` is this step's batch."""
    loss = functools.partial(_call_loss, plan, model_state, inputs, step)
    value_and_grad = jax.value_and_grad(loss, has_aux=True, allow_int=True)
    (value, (new_model_state, aux)), grad = value_and_grad(params)
    grad = jax.tree.map(_steepest_ascent, params, grad)
    return Evaluation(value, grad, new_model_state, jax.tree.map(_Constant.wrap, aux))


def record(
    plan: Plan, train_state: TrainState, evaluation: Evaluation, inputs: Inputs
) -> Record:
    """Returns the loss, the gradient's norm, and what the user asked to record."""
    extra = aux = _Constant.unwrap_all(evaluation.aux)
    if plan.record is not None:
        own = with_new_containers(train_state)
        keywords = {"aux": aux} if plan.has_aux else {}
        try:
            extra = plan.record(own.params, own.state, *inputs.args, **keywords)
        except TypeError as error:
            if "'aux'" not in str(error):
                raise
            raise TypeError(
                "record must take aux exactly if has_aux is true: write "
                "record(params, state, *args, aux) with has_aux=True, and "
                "record(params, state, *args) without it"
            ) from error
    grad_norm = norm(objectives_gradient(evaluation.grad, train_state.opt_state))
    return Record(evaluation.value, grad_norm, jax.tree.map(jnp.asarray, extra))


def update(
    plan: Plan,
    train_state: TrainState,
    evaluation: Evaluation,
    inputs: Inputs,
    step: jax.Array,
) -> TrainState:
    """Returns the train state after one update of the optimizer."""

    def value_fn(params: optax.Params) -> jax.typing.ArrayLike:
        value, _ = _call_loss(plan, train_state.model_state, inputs, step, params)
        return value

    def apply(param: jax.Array, change: jax.Array) -> jax.Array:
        return optax.apply_updates(param, change) if is_inexact(param) else param

    offered = {"value": evaluation.value, "grad": evaluation.grad, "value_fn": value_fn}
    optimizer = _make_optimizer(plan, inputs)
    updates, opt_state = _call_update(optimizer, train_state, evaluation.grad, offered)
    params = jax.tree.map(apply, train_state.params, updates)
    return TrainState(params, opt_state, evaluation.new_model_state)


# The loss


def _call_loss(
    plan: Plan,
    model_state: chex.ArrayTree,
    inputs: Inputs,
    step: jax.Array,
    params: optax.Params,
) -> tuple[jax.typing.ArrayLike, tuple[chex.ArrayTree, chex.ArrayTree]]:
    """Returns ``(value, (new_model_state, aux))``, whichever of those the loss has."""
    keywords: dict[str, object] = {}
    part_names = ["value"]
    if inputs.key is not None:
        keywords["key"] = jax.random.fold_in(inputs.key, inputs.start_step + step)
    if inputs.batches is not None:
        keywords["batch"] = inputs.batches
    if model_state is not None:
        keywords["model_state"] = with_new_containers(model_state)
        part_names.append("new_model_state")
    if plan.has_aux:
        part_names.append("aux")

    returned = plan.loss(params, *inputs.args, **keywords)
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    if len(parts) != len(part_names):
        form = "one number" if len(part_names) == 1 else f"({', '.join(part_names)})"
        raise TypeError(
            f"loss must return {form}, but it returned {len(parts)} value(s). Pass "
            "has_aux=True if it returns (value, aux), model_state= if it returns "
            "(value, new_model_state), and both if it returns (value, new_model_state, "
            "aux)"
        )
    named = dict(zip(part_names, parts, strict=True))
    new_model_state = _check_model_state(model_state, named.get("new_model_state"))
    return named["value"], (new_model_state, named.get("aux"))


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
        return jnp.asarray(new)

    return jax.tree.map_with_path(check_leaf, old, new)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Constant:
    """Carries a leaf of the aux that is no array, such as a name, to `record`."""

    value: object

    @staticmethod
    def wrap(leaf: object) -> object:
        return leaf if isinstance(leaf, jax.Array) else _Constant(leaf)

    @staticmethod
    def unwrap_all(tree: chex.ArrayTree) -> chex.ArrayTree:
        return jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Constant) else leaf,
            tree,
            is_leaf=lambda node: isinstance(node, _Constant),
        )


# The gradient


def _steepest_ascent(param: jax.Array, grad: jax.Array) -> jax.Array:
    """Returns the gradient as Optax wants it: conjugated, and 0 for an integer."""
    if is_inexact(param):
        return jnp.conj(grad)
    return jnp.zeros(param.shape, jnp.float32)


# The optimizer


def _make_optimizer(plan: Plan, inputs: Inputs) -> optax.GradientTransformation:
    try:
        optimizer = plan.make_optimizer(inputs.hyperparams)
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        error.add_note(_HOW_TO_SWEEP)
        raise
    if not hasattr(optimizer, "update"):
        raise TypeError(f"make_optimizer must return an optimizer, got {optimizer!r}")
    return optimizer


def _call_update(
    optimizer: optax.GradientTransformation,
    train_state: TrainState,
    grad: optax.Updates,
    offered: Mapping[str, object],
) -> _UpdateResult:
    """Calls ``optimizer.update``, with those of the offered arguments that it takes."""
    call = functools.partial(
        optimizer.update, grad, train_state.opt_state, train_state.params
    )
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

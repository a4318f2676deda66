"""One step of one run: `evaluate` the loss, `record` it, and `update` the parameters.

The functions here are the only callers of the user's loss, record and optimizer.
"""

import dataclasses
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._dtypes import dtype_of, is_inexact
from agghb_optax._trajectory.plan import Inputs, Plan, TrainState, Tree
from agghb_optax._transform import trials
from agghb_optax._transform.extra_args import call_update
from agghb_optax._transform.wrapped import Probe, find_nodes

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
    """Returns where a run starts."""
    params, opt_state, model_state = _as_given(plan, given, inputs)
    if find_nodes(opt_state, optax.LookaheadState):
        raise TypeError(
            "optax.lookahead keeps two sets of parameters and wants the gradient of "
            "one, so it needs a loop of your own"
        )
    if trials.takes_trials(opt_state) and inputs.has_minibatches:
        raise ValueError(
            "auto_agghb needs exact gradients, as it takes their noise for curvature. "
            "With key or batches, use agghb or proximal_agghb"
        )
    return TrainState(*trials.unpark(params, opt_state), model_state)


def _as_given(plan: Plan, given: TrainState, inputs: Inputs) -> TrainState:
    """Returns the arguments as arrays, with a new optimizer state if there is none."""
    # A Python number is weakly typed, so a step could change its dtype. This pins it.
    params, model_state = jax.tree.map(
        lambda x: jnp.asarray(x, dtype_of(x)), (given.params, given.model_state)
    )
    opt_state = given.opt_state
    if opt_state is None:
        opt_state = _make_optimizer(plan, inputs).init(params)
    return TrainState(params, opt_state, model_state)


def evaluate(
    plan: Plan, train_state: TrainState, inputs: Inputs, step: jax.Array
) -> Evaluation:
    """Returns the loss and its gradient. ``inputs.batches`` is this step's batch."""
    params, _, model_state = train_state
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
        own = _with_new_containers(train_state)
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
    probe = _probe(plan, train_state, evaluation, inputs)
    grad_norm = probe.grad_norm(train_state.params, evaluation.grad, inputs.tolerance)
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

    params, opt_state, _ = train_state
    value, grad = evaluation.value, evaluation.grad
    if trials.takes_trials(opt_state):
        opt_state, grad = trials.report_invalid(opt_state, value, grad)
    optimizer = _make_optimizer(plan, inputs)
    updates, opt_state = call_update(
        optimizer, value, grad, value_fn, opt_state, params
    )
    params = jax.tree.map(apply, params, updates)
    return TrainState(params, opt_state, evaluation.new_model_state)


def can_converge(
    plan: Plan, train_state: TrainState, evaluation: Evaluation, inputs: Inputs
) -> jax.Array:
    """Whether a small ``grad_norm`` shows that the optimizer has found its solution."""
    probe = _probe(plan, train_state, evaluation, inputs)
    return probe.has_known_objective(train_state.params)


def retreat(
    plan: Plan,
    given: TrainState,
    train_state: TrainState,
    evaluation: Evaluation,
    inputs: Inputs,
    step: jax.Array,
) -> TrainState:
    """Returns where a run of `auto_agghb` ends: on its last trial, if that is good."""

    def loss(params: optax.Params) -> jax.Array:
        return jnp.asarray(_call_loss(plan, model_state, inputs, step, params)[0])

    trial, opt_state, model_state = train_state
    next_state = update(plan, train_state, evaluation, inputs, step).opt_state
    params = trials.last_kept(trial, opt_state, next_state)
    probe = _probe(plan, train_state, evaluation, inputs)
    start, start_state, _ = _as_given(plan, given, inputs)
    params = trials.no_worse_than_start(probe, loss, params, start, start_state)
    return TrainState(params, trials.park(probe, trial, params), model_state)


def _with_new_containers(tree: Tree) -> Tree:
    """Returns a tree that the user's function may edit in place, as Flax NNX does."""
    return jax.tree.map(lambda leaf: leaf, tree)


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
        keywords["model_state"] = _with_new_containers(model_state)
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


def _probe(
    plan: Plan, train_state: TrainState, evaluation: Evaluation, inputs: Inputs
) -> Probe:
    """Returns the optimizer on a loss that is zero everywhere."""
    optimizer = _make_optimizer(plan, inputs)
    value, grad = optax.tree.zeros_like((evaluation.value, evaluation.grad))
    update = functools.partial(call_update, optimizer, value, grad, lambda _: value)
    return Probe(optimizer.init, update, train_state.opt_state)

"""One step of one run: `evaluate` the loss, `record` it, and `update` the parameters.

The functions here are the only callers of the user's loss, record and optimizer. They
get the arguments of a call in three kinds. The `Plan` is fixed for the whole call. The
`TrainState` has the arrays that a step changes, and the `Inputs` those that it reads.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from agghb_optax._dtypes import dtype_of, is_inexact
from agghb_optax._trajectory.layout import Groups, Tree
from agghb_optax._trajectory.result import RunState
from agghb_optax._transform import trials
from agghb_optax._transform.extra_args import call_update
from agghb_optax._transform.wrapped import Probe, find_nodes
from agghb_optax._types import Scalar

# The user's functions. The first two also take the user's own ``args``.
LossFn: TypeAlias = Callable[..., jax.typing.ArrayLike | tuple[Any, ...]]
RecordFn: TypeAlias = Callable[..., chex.ArrayTree]
MakeOptimizer: TypeAlias = Callable[[Any], optax.GradientTransformation]
ProgressFn: TypeAlias = Callable[[int, int], object]


class Plan(NamedTuple):
    """What to compute. A single run has no ``groups``."""

    loss: LossFn
    has_aux: bool
    make_optimizer: MakeOptimizer
    record: RecordFn | None
    num_steps: int
    record_every: int
    groups: Groups | None = None

    @property
    def num_records(self) -> int:
        """One for every ``record_every``-th step, and one after the last step."""
        return len(range(0, self.num_steps, self.record_every)) + 1


class TrainState(NamedTuple):
    """What a step changes. At a start, an ``opt_state`` of None asks for a new one."""

    params: optax.Params
    opt_state: optax.OptState
    model_state: chex.ArrayTree

    @classmethod
    def from_arguments(
        cls, params: optax.Params, state: optax.OptState, model_state: chex.ArrayTree
    ) -> "TrainState":
        """Takes the arguments of `run`. A `RunState` brings its own model state."""
        if isinstance(state, RunState):
            return cls(params, state.optimizer, state.model)
        return cls(params, state, model_state)

    @property
    def state(self) -> optax.OptState:
        """What the user sees as ``state``."""
        if self.model_state is None:
            return self.opt_state
        return RunState(self.opt_state, self.model_state)


class Inputs(NamedTuple):
    """What the steps read.

    Attributes:
        hyperparams: The argument of ``make_optimizer``. None in a single run.
        batches: Arrays with a row for each of some steps. `batches.at_step` picks one
            row, and the functions here get only that.
        steps_taken: The number of steps before the first of those rows, or before the
            one that was picked.
    """

    hyperparams: chex.ArrayTree
    args: tuple[object, ...]
    key: jax.Array | None
    batches: chex.ArrayTree
    start_step: Scalar
    tolerance: Scalar | None
    steps_taken: Scalar = np.int32(0)

    @property
    def has_minibatches(self) -> bool:
        return self.key is not None or self.batches is not None


class Point(NamedTuple):
    """A train state and the loss there. What the loss does not return is None."""

    train_state: TrainState
    value: jax.Array
    grad: optax.Updates
    new_model_state: chex.ArrayTree
    aux: chex.ArrayTree


class Record(NamedTuple):
    """What is kept of a point. The ``extra`` is the user's record, or else the aux."""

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


def evaluate(plan: Plan, train_state: TrainState, inputs: Inputs) -> Point:
    """Returns the loss and its gradient."""
    params, _, model_state = train_state
    loss = functools.partial(_call_loss, plan, model_state, inputs)
    value_and_grad = jax.value_and_grad(loss, has_aux=True, allow_int=True)
    (value, (new_model_state, aux)), grad = value_and_grad(params)
    grad = jax.tree.map(_steepest_ascent, params, grad)
    aux = jax.tree.map(_Constant.wrap, aux)
    return Point(train_state, value, grad, new_model_state, aux)


def record(plan: Plan, point: Point, inputs: Inputs) -> Record:
    """Returns the loss, the gradient's norm, and what the user asked to record."""
    extra = aux = _Constant.unwrap_all(point.aux)
    if plan.record is not None:
        own = _with_new_containers(point.train_state)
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
    probe = _probe(plan, point, inputs)
    grad_norm = probe.grad_norm(point.train_state.params, point.grad, inputs.tolerance)
    return Record(point.value, grad_norm, jax.tree.map(jnp.asarray, extra))


def update(plan: Plan, point: Point, inputs: Inputs) -> TrainState:
    """Returns the train state after one update of the optimizer."""

    def apply(param: jax.Array, change: jax.Array) -> jax.Array:
        return optax.apply_updates(param, change) if is_inexact(param) else param

    (params, opt_state, model_state), value, grad, new_model_state, _ = point
    if trials.takes_trials(opt_state):
        opt_state, grad = trials.report_invalid(opt_state, value, grad)
    optimizer = _make_optimizer(plan, inputs)
    value_fn = functools.partial(_value_of_loss, plan, model_state, inputs)
    updates, opt_state = call_update(
        optimizer, value, grad, value_fn, opt_state, params
    )
    return TrainState(jax.tree.map(apply, params, updates), opt_state, new_model_state)


def can_converge(plan: Plan, point: Point, inputs: Inputs) -> jax.Array:
    """Whether a small ``grad_norm`` shows that the optimizer has found its solution."""
    return _probe(plan, point, inputs).has_known_objective(point.train_state.params)


def retreat(plan: Plan, point: Point, inputs: Inputs, given: TrainState) -> TrainState:
    """Returns where a run of `auto_agghb` ends: on its last trial, if that is good."""
    trial, opt_state, model_state = point.train_state
    params = trials.last_kept(trial, opt_state, update(plan, point, inputs).opt_state)
    probe = _probe(plan, point, inputs)
    loss = functools.partial(_value_of_loss, plan, model_state, inputs)
    start, start_state, _ = _as_given(plan, given, inputs)
    params = trials.no_worse_than_start(probe, loss, params, start, start_state)
    return TrainState(params, trials.park(probe, trial, params), model_state)


def _with_new_containers(tree: Tree) -> Tree:
    """Returns a tree that the user's function may edit in place, as Flax NNX does."""
    return jax.tree.map(lambda leaf: leaf, tree)


# The loss


def _value_of_loss(
    plan: Plan, model_state: chex.ArrayTree, inputs: Inputs, params: optax.Params
) -> jax.Array:
    return jnp.asarray(_call_loss(plan, model_state, inputs, params)[0])


def _call_loss(
    plan: Plan, model_state: chex.ArrayTree, inputs: Inputs, params: optax.Params
) -> tuple[jax.typing.ArrayLike, tuple[chex.ArrayTree, chex.ArrayTree]]:
    """Returns ``(value, (new_model_state, aux))``, whichever of those the loss has."""
    keywords: dict[str, object] = {}
    part_names = ["value"]
    if inputs.key is not None:
        step = inputs.start_step + inputs.steps_taken
        keywords["key"] = jax.random.fold_in(inputs.key, step)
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
        error.add_note(
            "sweep gives make_optimizer traced values, which Python can neither "
            "compare nor convert. optax.warmup_cosine_decay_schedule compares its "
            "peak, so give it a peak of 1, and pass the optimizer lambda step: rate * "
            "schedule(step). A value that must be concrete needs a call of its own"
        )
        raise
    if not hasattr(optimizer, "update"):
        raise TypeError(f"make_optimizer must return an optimizer, got {optimizer!r}")
    return optimizer


def _probe(plan: Plan, point: Point, inputs: Inputs) -> Probe:
    """Returns the optimizer on a loss that is zero everywhere."""
    optimizer = _make_optimizer(plan, inputs)
    value, grad = optax.tree.zeros_like((point.value, point.grad))
    update = functools.partial(call_update, optimizer, value, grad, lambda _: value)
    return Probe(optimizer.init, update, point.train_state.opt_state)

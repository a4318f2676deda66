"""One step of one run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast, dtype_of, is_inexact, working_dtype
from agghb_optax._trajectory.plan import Inputs, Origin, Plan, Point


class Evaluation(NamedTuple):
    """Named as Optax names the extra arguments of ``update``."""

    value: jax.Array
    grad: optax.Updates
    value_fn: Callable[[optax.Params], jax.Array]


class Record(NamedTuple):
    loss: jax.Array
    grad_norm: jax.Array
    extra: Any


class Step(NamedTuple):
    point: Point
    record: Record


def first_step(plan: Plan, origin: Origin, common: Any, inputs: Inputs) -> Step:
    """That of the first run. Its trace shows all that the user's functions do."""
    origin = jax.tree.map(lambda x: x[0], origin)
    point = first_point(plan, origin, common)
    there = evaluate(plan, 0, inputs, point.params)
    moved = move(plan, origin.hyperparams, there, point)
    return Step(moved, observe(plan, inputs, point, there))


def first_point(plan: Plan, origin: Origin, common: Any) -> Point:
    """``common`` is where all runs start, unless each continues from its own point."""
    params, state = origin.continued or common
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype_of(x)), params)  # Not weak.
    if state is None:
        state = _optimizer(plan, origin.hyperparams).init(params)
    is_lookahead = lambda node: isinstance(node, optax.LookaheadState)
    if any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead))):
        raise TypeError(
            "optax.lookahead keeps two sets of parameters and wants the gradient of "
            "one, so it needs a loop of your own"
        )
    return Point(params, state)


def evaluate(plan: Plan, k: Any, inputs: Inputs, params: optax.Params) -> Evaluation:
    keys = {}
    if inputs.key is not None:
        keys["key"] = jax.random.fold_in(inputs.key, inputs.start_step + k)
    loss = lambda params: plan.loss(params, *inputs.args, **keys)
    value, grad = jax.value_and_grad(loss, allow_int=True)(params)
    return Evaluation(value, jax.tree.map(_ascent, params, grad), loss)


def observe(plan: Plan, inputs: Inputs, point: Point, there: Evaluation) -> Record:
    extra = None if plan.record is None else plan.record(*point, *inputs.args)
    return Record(there.value, _norm(there.grad), jax.tree.map(jnp.asarray, extra))


def move(plan: Plan, hyperparams: Any, there: Evaluation, point: Point) -> Point:
    optimizer = _optimizer(plan, hyperparams)
    update = functools.partial(optimizer.update, there.grad, point.state, point.params)
    bound = getattr(optimizer.update, "keywords", ())  # By functools.partial.
    extras = {name: x for name, x in there._asdict().items() if name not in bound}
    try:
        updates, state = _offer(update, **extras)
    except TypeError:
        if isinstance(optimizer, optax.GradientTransformationExtraArgs):
            raise
        updates, state = _offer(update)  # It never said that it takes any.
    return Point(jax.tree.map(_apply, point.params, updates), state)


def _optimizer(plan: Plan, hyperparams: Any) -> optax.GradientTransformation:
    optimizer = plan.optimizer(hyperparams) if plan.is_sweep else plan.optimizer
    if not hasattr(optimizer, "update"):
        raise TypeError(f"make_optimizer must return an optimizer, got {optimizer!r}")
    return optimizer


def _offer(update: Any, **extras: Any) -> Any:
    """Calls ``update`` with those of the extra arguments that it takes.

    No signature tells: a chain takes any, and hands them to one that may take none.
    """
    try:
        return update(**extras)
    except TypeError as error:
        for name in extras:
            if f"unexpected keyword argument '{name}'" in str(error):
                return _offer(update, **{k: v for k, v in extras.items() if k != name})
        if "required keyword-only argument" in str(error):
            error.add_note(_BIND)
        raise
    except (AssertionError, ValueError) as error:
        if "_fn" in str(error):  # Such as the grad_fn of SAM, or the obj_fn of Sophia.
            error.add_note(_BIND)
        raise


_BIND = (
    "run and sweep offer an optimizer only value, grad and value_fn. Bind what else it "
    "needs: optax.GradientTransformation(tx.init, functools.partial(tx.update, ...))"
)


def _ascent(param: jax.Array, grad: jax.Array) -> jax.Array:
    """The direction of steepest ascent: the conjugate of JAX's gradient."""
    return jnp.conj(grad) if is_inexact(param) else jnp.zeros(param.shape, jnp.float32)


def _apply(param: jax.Array, update: jax.Array) -> jax.Array:
    return optax.apply_updates(param, update) if is_inexact(param) else param


def _norm(tree: Any) -> jax.Array:
    """The Euclidean norm, with a derivative of 0 at 0 where ``sqrt`` gives NaN."""
    leaves = jax.tree.leaves(tree)
    dtype = working_dtype(*leaves)
    square = optax.tree.norm([cast(x, dtype) for x in leaves], squared=True)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))

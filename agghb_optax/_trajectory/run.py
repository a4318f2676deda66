"""A whole optimization run as one compiled program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, dtype_of, is_inexact, working_dtype
from agghb_optax._hyperparams import check_count, is_traced
from agghb_optax._trajectory.result import Trajectory

_BLOW_UP = 1e6  # A loss that grew this much has diverged, though it is still finite.
_REPORTS = 100  # Progress reports a run. Each is a round trip to the host.


def run(
    loss: Callable[..., chex.Numeric],
    params: optax.Params,
    optimizer: optax.GradientTransformation,
    num_steps: int,
    *,
    args: tuple[Any, ...] = (),
    key: chex.PRNGKey | None = None,
    record_every: int = 1,
    record: Callable[..., Any] | None = None,
    state: optax.OptState | None = None,
    start_step: chex.Numeric = 0,
    progress: Callable[[int, int], object] | None = None,
) -> Trajectory:
    """Minimises ``loss`` for ``num_steps`` steps, in one compiled ``lax.scan``.

    It evaluates one gradient a step, and one more for the last record. A call with
    the same function and optimizer objects and the same shapes compiles nothing.

    Args:
        loss: ``loss(params, *args)``, a real scalar.
        params: The starting point, any pytree of arrays. Integer leaves stay fixed.
        optimizer: Any Optax optimizer. It is also offered ``value``, ``grad`` and
            ``value_fn``, which line searches and Polyak steps need.
        num_steps: The number of updates.
        args: Data for ``loss`` and ``record``. Unlike data in a closure, it is not
            compiled into the program.
        key: If given, step k calls ``loss`` with ``key=jax.random.fold_in(key, k)``.
        record_every: The steps between two records.
        record: ``record(params, state, *args)``, any pytree, evaluated at each record.
        state: An optimizer state to continue from, in place of ``optimizer.init``.
        start_step: The number of the first step, for ``steps`` and for ``key``. To
            continue a run, pass its ``params``, ``state`` and ``steps[-1]``.
        progress: ``progress(done, total)``, called on the host with a count of steps,
            up to 100 times.

    Examples:
        >>> from agghb_optax import agghb
        >>> loss = lambda x: jnp.sum(x**2)
        >>> result = run(loss, jnp.ones(2), agghb(0.1), 250, record_every=100)
        >>> print(result.steps, result.loss[-1] < 1e-6, result.diverged)
        [  0 100 200 250] True False
    """
    if not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an Optax optimizer, got {optimizer!r}")
    plan, inputs = prepare(
        loss, num_steps, args, key, record_every, record, start_step, progress
    )
    return _run(plan, hashable(optimizer), params, state, inputs)


class Plan(NamedTuple):
    """The arguments that are compiled into the program."""

    loss: Callable[..., Any]
    num_steps: int
    record_every: int
    record: Callable[..., Any] | None
    progress: Callable[[int, int], Any] | None

    def steps(self, start_step: Any) -> jax.Array:
        """The steps that are recorded."""
        offsets = np.arange(0, self.num_steps, self.record_every)
        return start_step + jnp.asarray(np.append(offsets, self.num_steps), jnp.int32)

    def report(self, done: jax.Array, total: int) -> None:
        """Calls ``progress`` from inside the program."""
        if (progress := self.progress) is not None:
            jax.debug.callback(lambda done: progress(int(done), total), done)


class Inputs(NamedTuple):
    """The arguments that are traced, and that the runs of a sweep share."""

    args: tuple[Any, ...]
    key: chex.PRNGKey | None
    start_step: jax.Array


def prepare(
    loss: Callable[..., Any],
    num_steps: int,
    args: tuple[Any, ...],
    key: chex.PRNGKey | None,
    record_every: int,
    record: Callable[..., Any] | None,
    start_step: chex.Numeric,
    progress: Callable[[int, int], object] | None,
) -> tuple[Plan, Inputs]:
    """Checks the arguments that `run` and `sweep` share."""
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {loss!r}")
    for name, function in (("record", record), ("progress", progress)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {function!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple such as (data,), got a {type(args)}")
    if not is_traced(start_step):
        start_step = check_count("start_step", start_step, minimum=0)
    plan = Plan(
        hashable(loss),
        check_count("num_steps", num_steps, minimum=0),
        check_count("record_every", record_every, minimum=1),
        hashable(record),
        hashable(progress),
    )
    return plan, Inputs(tuple(args), key, jnp.asarray(start_step, jnp.int32))


def hashable(value: Any) -> Any:
    """Makes a function or optimizer fit to be a static argument of ``jax.jit``."""
    try:
        hash(value)
    except TypeError:  # It may have changed since the last call, so compile again.
        if callable(value):
            return functools.partial(value)
        return optax.GradientTransformation(*map(hashable, (value.init, value.update)))
    return value


def trace_run(
    plan: Plan,
    optimizer: optax.GradientTransformation,
    params: optax.Params,
    state: optax.OptState | None,
    inputs: Inputs,
    report: Callable[[jax.Array], None],
) -> Trajectory:
    """Traces one run. ``report`` gets the number of steps that are done."""
    optimizer = optax.with_extra_args_support(optimizer)
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype_of(x)), params)  # Not weak.
    state = optimizer.init(params) if state is None else state

    def loss_at(k: jax.Array) -> Callable[[optax.Params], jax.Array]:
        if inputs.key is None:
            return lambda params: plan.loss(params, *inputs.args)
        key = jax.random.fold_in(inputs.key, inputs.start_step + k)
        return lambda params: plan.loss(params, *inputs.args, key=key)

    @jax.jit  # Traces the loss once, though the program holds it in several places.
    def evaluate(k: jax.Array, params: optax.Params) -> tuple[jax.Array, Any]:
        value, grad = jax.value_and_grad(loss_at(k), allow_int=True)(params)
        return value, jax.tree.map(_ascent, params, grad)

    def observe(params: Any, state: Any, value: jax.Array, grad: Any) -> Any:
        records = plan.record and plan.record(params, state, *inputs.args)
        return value, _norm(grad), records

    def step(carry: Any) -> tuple[Any, Any]:
        k, params, state = carry
        value, grad = evaluate(k, params)
        updates, new_state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss_at(k)
        )
        new_params = jax.tree.map(_apply, params, updates)
        # A scan cannot change a dtype, as some optimizers do in their first step.
        new_state = jax.tree.map(_cast_like, new_state, state)
        if plan.progress is not None:
            stride = -(-plan.num_steps // _REPORTS)
            due = (plan.num_steps - (k + 1)) % stride == 0
            jax.lax.cond(due, report, lambda _: None, k + 1)
        return (k + 1, new_params, new_state), (params, state, value, grad)

    def block(length: int, carry: Any, _: None) -> tuple[Any, Any]:
        """One recorded step, then steps whose loss value the compiler can drop."""
        carry, seen = step(carry)
        if length > 1:
            silent = lambda carry, _: (step(carry)[0], None)
            carry, _ = jax.lax.scan(silent, carry, length=length - 1)
        return carry, observe(*seen)

    carry, parts = (jnp.int32(0), params, state), []
    blocks, rest = divmod(plan.num_steps, plan.record_every)
    for count, length in ((blocks, plan.record_every), (1, rest)):
        if count and length:
            body = functools.partial(block, length)
            carry, part = jax.lax.scan(body, carry, length=count)
            parts.append(part)
    k, params, state = carry
    last = observe(params, state, *evaluate(k, params))
    parts.append(jax.tree.map(lambda x: jnp.asarray(x)[None], last))
    loss, grad_norm, records = jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)

    steps = plan.steps(inputs.start_step)
    diverged = _diverged(params, loss, grad_norm)
    return Trajectory(params, state, steps, loss, grad_norm, diverged, records)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(plan: Plan, optimizer: Any, params: Any, state: Any, inputs: Inputs) -> Any:
    report = lambda done: plan.report(done, plan.num_steps)
    return trace_run(plan, optimizer, params, state, inputs, report)


def _ascent(param: jax.Array, grad: jax.Array) -> jax.Array:
    """The direction of steepest ascent: the conjugate of JAX's gradient."""
    return jnp.conj(grad) if is_inexact(param) else jnp.zeros(param.shape, jnp.float32)


def _apply(param: jax.Array, update: jax.Array) -> jax.Array:
    return optax.apply_updates(param, update) if is_inexact(param) else param


def _cast_like(new: jax.Array, old: jax.Array) -> jax.Array:
    return new if dtype_of(new) == dtype_of(old) else cast(new, dtype_of(old))


def _norm(tree: Any) -> jax.Array:
    """The Euclidean norm, with a derivative of 0 at 0 where ``sqrt`` gives NaN."""
    leaves = jax.tree.leaves(tree)
    dtype = working_dtype(*leaves)
    square = optax.tree.norm([cast(x, dtype) for x in leaves], squared=True)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _diverged(params: optax.Params, loss: jax.Array, grad_norm: jax.Array) -> jax.Array:
    leaves = filter(is_inexact, jax.tree.leaves((params, loss, grad_norm)))
    finite = jnp.stack([jnp.isfinite(x).all() for x in leaves]).all()
    loss = cast(loss, working_dtype(loss))
    return ~finite | (loss[-1] - loss[0] > _BLOW_UP * jnp.maximum(1, jnp.abs(loss[0])))

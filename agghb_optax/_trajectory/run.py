"""One optimization run, and the launch that it shares with a sweep."""

from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._checks import (
    check_args,
    check_count,
    check_non_negative_or_traced,
    check_params,
    is_traced,
)
from agghb_optax._compile import is_inside_jit
from agghb_optax._dtypes import dtype_of
from agghb_optax._trajectory import layout, loop, tracing
from agghb_optax._trajectory.batches import Stream, check_rows
from agghb_optax._trajectory.driver import CallbackFn, Driver
from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.step import (
    Inputs,
    LossFn,
    Plan,
    ProgressFn,
    RecordFn,
    TrainState,
)
from agghb_optax._types import Scalar

_MAX_STEP = np.iinfo(np.int32).max - 1  # Steps are counted in int32.


def run(
    loss: LossFn,
    params: optax.Params,
    optimizer: optax.GradientTransformation,
    num_steps: int,
    *,
    args: tuple[object, ...] = (),
    key: jax.Array | None = None,
    batches: chex.ArrayTree | Iterator[chex.ArrayTree] | None = None,
    has_aux: bool = False,
    model_state: chex.ArrayTree | None = None,
    record_every: int = 1,
    record: RecordFn | None = None,
    state: optax.OptState | None = None,
    start_step: Scalar = 0,
    progress: ProgressFn | None = None,
    tolerance: Scalar | None = None,
    callback: CallbackFn | None = None,
) -> Trajectory:
    """Minimises ``loss`` for ``num_steps`` steps, in a compiled loop.

    It evaluates one gradient a step. A call returns to Python every 100 steps at most,
    so Ctrl-C stops it. Under ``jit``, ``vmap`` or ``grad``, one program takes the whole
    run instead. Memory grows with the number of records, and under ``grad`` with the
    number of steps.

    The loss gets and returns each part in brackets only if its argument is given::

        value[, new_model_state][, aux] = loss(
            params, *args[, key=...][, batch=...][, model_state=...]
        )

    Each call traces the functions at its start, and does not see what changes in them
    later. It reuses a loop that was compiled before, whatever the data, ``num_steps``
    and ``start_step``.

    Args:
        loss: The function above. Its value is a real scalar.
        params: The starting point, any pytree of arrays. At least one must be
            floating point. Integer arrays stay fixed.
        optimizer: An Optax optimizer. It is also offered ``value``, ``grad`` and
            ``value_fn``, which line searches and Polyak steps need. Bind any further
            argument yourself. ``optax.lookahead`` is refused.
        num_steps: The number of updates.
        args: A tuple of data for ``loss`` and ``record``. It is traced, so close over
            a static value such as a length.
        key: If given, step k calls ``loss`` with ``key=jax.random.fold_in(key, k)``.
        batches: If given, each step calls ``loss`` with its own ``batch=``. This is a
            pytree of arrays whose row i is for this call's step i, or an iterator of
            pytrees. So ``start_step + jnp.arange(num_steps)`` tells a loss its step.
            The last record uses the last batch again. A whole run takes exactly
            ``num_steps`` items from an iterator. A run that stops early has taken one
            item more than steps, for its last record.
        has_aux: Whether ``loss`` returns ``(value, aux)``, as for ``jax.grad``. The
            aux is then recorded, or passed to ``record`` as ``aux=`` if there is one.
        model_state: A pytree that the loss advances once a step, such as batch
            statistics. It advances even if the optimizer skips that step. Every
            ``state`` that the run shows is then a `RunState`.
        record_every: The steps between two records. The first and the last step are
            always recorded.
        record: ``record(params, state, *args)``, any pytree, evaluated at each record.
        state: An optimizer state to continue from, in place of ``optimizer.init``. A
            `RunState` also takes the place of ``model_state``.
        start_step: The number of the first step, for ``steps`` and for ``key``. To
            continue a run, pass its ``params``, ``state`` and ``steps[-1]``, and the
            same ``key``. Pass only the batches that are still to come.
        progress: ``progress(done, total)``, called on the host with a count of steps,
            up to 100 times. An exception from it ends the run. Under
            ``jit``, ``vmap`` or ``grad`` it is a ``jax.debug.callback``, which needs
            the CPU backend.
        tolerance: If given, the run stops at its first record whose ``grad_norm`` is
            at most this, or that has diverged. The result's ``params`` and ``state``
            are that record's, and later records repeat it, in ``steps`` too. It is
            refused with minibatches, and with an optimizer that moves the parameters
            with no gradient, as a weight decay does. Under ``jit``, ``vmap`` or
            ``grad``, such an optimizer takes all its steps. A constant decay before
            `proximal_agghb` or `auto_agghb` counts as a part of the objective.
        callback: ``callback(snapshot)``, called on the host with a `Snapshot` of each
            record. If it returns true, the run stops there, as under ``tolerance``.
            The result still undoes a bad last step of `auto_agghb`.
            Under ``jit``, ``vmap`` or ``grad`` it is refused, as is an iterator.

    Returns:
        A `Trajectory`, with the last parameters and state, and the records.

    Raises:
        ValueError: If an iterator ends early, or yields a batch unlike its first. The
            steps before that are taken. If there are any, their result is the error's
            attribute ``trajectory``. An error from the iterator itself, ``callback`` or
            ``progress`` gets it too, and so does Ctrl-C. On several processes, only
            the iterator's errors do.

    Examples:
        >>> import jax.numpy as jnp
        >>> from agghb_optax import agghb
        >>> loss = lambda x: jnp.sum(x**2)
        >>> result = run(loss, jnp.ones(2), agghb(0.1), 250, record_every=100)
        >>> print(result.steps, result.loss[-1] < 1e-6, result.diverged)
        [  0 100 200 250] True False
    """
    if not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an Optax optimizer, got {optimizer!r}")
    plan = Plan(loss, has_aux, lambda _: optimizer, record, num_steps, record_every)
    given = TrainState.from_arguments(check_params(params), state, model_state)
    inputs = Inputs(None, check_args(args), key, batches, start_step, tolerance)
    return launch(plan, given, inputs, progress, callback)


def launch(
    plan: Plan,
    given: TrainState,
    inputs: Inputs,
    progress: ProgressFn | None,
    callback: CallbackFn | None,
) -> Trajectory:
    """Traces the step, and then takes all steps, from Python or in one program."""
    hooks = {"record": plan.record, "progress": progress, "callback": callback}
    for name, hook in hooks.items():
        if hook is not None and not callable(hook):
            raise TypeError(f"{name} must be a function or None, got {hook!r}")
    plan = _check_plan(plan)
    inputs = inputs._replace(
        start_step=_check_start_step(inputs.start_step, plan.num_steps),
        tolerance=_check_tolerance(inputs, given.model_state),
    )
    iterator = stream = None
    if isinstance(inputs.batches, Iterator):
        iterator, inputs = inputs.batches, inputs._replace(batches=None)
    inputs = inputs._replace(batches=check_rows(inputs.batches, plan.num_steps))
    is_transformed = is_inside_jit() or is_traced((given, inputs))
    if is_transformed:  # This comes before the iterator is touched.
        _refuse_host_arguments(iterator, callback)
    if iterator is not None:
        stream = Stream(iterator, plan.num_steps)
        inputs = inputs._replace(batches=stream.rows(first=0, count=1))

    functions, named_meshes = tracing.trace(plan, given, inputs)

    # Each transfer from the host is explicit, as jax.transfer_guard demands. But a few
    # small values, such as a row's number, are put on the default device. JAX must be
    # free to copy them to wherever the run is.
    with jax.transfer_guard_device_to_device("allow"):
        # A tracer that the functions close over shows only in their trace.
        if is_transformed or is_traced(functions):
            _refuse_host_arguments(iterator, callback)
            return loop.scan_whole_call(plan, functions, given, inputs, progress)
        home = layout.find_home(plan.groups, (given, inputs, functions), named_meshes)
        driver = Driver(plan, functions, home, given, inputs, stream)
        return driver.run(progress, callback)


def _refuse_host_arguments(iterator: object, callback: object) -> None:
    if iterator is not None:
        raise ValueError(
            "batches must not be an iterator under jit, vmap or grad, since only "
            "Python can read one. Pass arrays with a row for each step, or call run "
            "outside jit, as it compiles its loop by itself"
        )
    if callback is not None:
        raise ValueError(
            "callback must be None under jit, vmap or grad, since only Python can call "
            "it. Use record to keep values and tolerance to stop, or call run outside "
            "jit, as it compiles its loop by itself"
        )


def _check_plan(plan: Plan) -> Plan:
    if not callable(plan.loss):
        raise TypeError(f"loss must be a function, got {plan.loss!r}")
    if not isinstance(plan.has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, got {plan.has_aux!r}")
    num_steps = check_count("num_steps", plan.num_steps, minimum=0)
    if num_steps > _MAX_STEP:
        raise ValueError(f"num_steps must be at most {_MAX_STEP}, got {num_steps}")
    record_every = check_count("record_every", plan.record_every, minimum=1)
    record_every = min(record_every, _MAX_STEP)  # A longer one has the same records.
    return plan._replace(num_steps=num_steps, record_every=record_every)


def _check_start_step(start_step: Scalar, num_steps: int) -> Scalar:
    if is_traced(start_step):
        return jnp.asarray(start_step).astype(np.int32)
    first_step = check_count("start_step", start_step, minimum=0)
    if first_step + num_steps > _MAX_STEP + 1:
        raise ValueError(
            f"start_step + num_steps must be at most {_MAX_STEP + 1}, got "
            f"{first_step + num_steps}"
        )
    return np.int32(first_step)


def _check_tolerance(inputs: Inputs, model_state: chex.ArrayTree) -> Scalar | None:
    if inputs.tolerance is None:
        return None
    dtypes = map(dtype_of, jax.tree.leaves(model_state))
    holds_a_key = any(jax.dtypes.issubdtype(x, jax.dtypes.prng_key) for x in dtypes)
    if inputs.has_minibatches or holds_a_key:
        raise ValueError(
            "tolerance needs exact gradients, as one minibatch may be fitted long "
            "before the rest. With batches or a random key, stop by a callback that "
            "reads a validation loss from record"
        )
    return check_non_negative_or_traced("tolerance", inputs.tolerance)

"""The Aggregated Heavy-Ball method, as an Optax gradient transformation.

The method keeps m momentum buffers for each parameter, and steps along their mean::

    V[i]   = betas[i] * V[i] + gradient
    update = -learning_rate * mean(weights[i] * V[i] for each i)

A parameter's buffers are one array of shape ``(m, *parameter.shape)``, its *stack*.
This file builds up from the two lines above, to the step of one parameter, to a tree
of parameters, to the two public functions.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._boxes import prepend_axis_to_boxes
from agghb_optax._checks import (
    check_betas,
    check_learning_rate,
    check_weights,
    require_restored_state,
)
from agghb_optax._dtypes import cast, working_dtype
from agghb_optax._transform import unstacked
from agghb_optax._transform.state import ScaleByAggHBState, check_state
from agghb_optax._transform.trees import align, hints, leaves
from agghb_optax._types import Array, ArrayOrShape, Vector

# The rule


def _advance(betas: jax.Array, stack: jax.Array, grads: jax.Array) -> jax.Array:
    """Returns the new buffers. ``grads`` repeats the gradient for each of them."""

    def advance_buffer(
        beta: jax.Array, buffer: jax.Array, grad: jax.Array
    ) -> jax.Array:
        new_buffer = beta * cast(buffer, grad.dtype) + grad
        return cast(new_buffer, buffer.dtype)

    return jax.vmap(advance_buffer)(betas, stack, grads)


def _aggregate(factors: jax.Array, stack: jax.Array) -> jax.Array:
    """Returns the sum of ``factors[i] * stack[i]``."""
    # A Python sum compiles to the best step. Under jax.vmap a TPU stores all terms, and
    # jnp.sum(axis=0) makes a CPU's step about 15 times as slow.
    terms = [
        factor * cast(buffer, factor.dtype)
        for factor, buffer in zip(factors, stack, strict=True)
    ]
    return jnp.asarray(sum(terms))


def mean_factors(weights: Array, scale: jax.typing.ArrayLike) -> jax.Array:
    """Returns the factors that make `_aggregate` a weighted mean, times ``scale``."""
    return cast(jnp.asarray(scale), float) * (
        jnp.asarray(weights, float) / len(weights)
    )


# One parameter


def step_stack(
    betas: jax.Array,
    factors: jax.Array,
    stack: jax.Array,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, jax.Array]:
    """Returns one parameter's update and its new stack, computed in float32 or more."""
    is_reduced = jax.typeof(grad).sharding.spec.reduced
    take_step = _step_row_by_row if is_reduced else _step
    return take_step(betas, factors, stack, grad, update_dtype)


# With jit, an eager caller dispatches once for each parameter, and a jitted caller
# traces once for each shape.
@functools.partial(jax.jit, static_argnames="update_dtype")
def _step(
    betas: jax.Array,
    factors: jax.Array,
    stack: jax.Array,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, jax.Array]:
    dtype = working_dtype(grad, stack)
    advance = functools.partial(_advance, cast(betas, dtype))
    # This calls advance, in a way that keeps the CPU compiler from copying the stack.
    stack = hints.advance_in_place(advance, stack, cast(grad, dtype))
    update = _aggregate(cast(factors, dtype), stack)
    return leaves.round_update(update, update_dtype), stack


@functools.partial(jax.jit, static_argnames="update_dtype")
def _step_row_by_row(
    betas: jax.Array,
    factors: jax.Array,
    stack: jax.Array,
    grad: jax.Array,
    update_dtype: np.dtype | None,
) -> tuple[jax.Array, jax.Array]:
    """Like `_step`, for a gradient with a "reduced" mesh axis.

    Such an axis marks an array whose gradient is summed over devices later. JAX 0.10
    cannot vmap over one.
    """
    update, buffers = unstacked.step(betas, factors, tuple(stack), grad, update_dtype)
    return update, jnp.concatenate([buffer[None] for buffer in buffers])


# A tree of parameters


@dataclasses.dataclass(frozen=True)
class StackedLayout:
    """Keeps a stack of m buffers for each parameter."""

    m: int
    accumulator_dtype: np.dtype | None

    def init(self, params: optax.Params) -> ScaleByAggHBState:
        """Returns a state whose buffers are all zero."""

        def zero_stack(param: ArrayOrShape) -> jax.Array:
            buffer = leaves.zero_buffer(param, self.accumulator_dtype)
            return jnp.broadcast_to(buffer, (self.m, *buffer.shape))

        stacks = jax.tree.map(zero_stack, params)
        # Flax names a parameter's axes for sharding, and a stack has one axis more.
        return ScaleByAggHBState(momentum=prepend_axis_to_boxes(stacks))

    def update(
        self,
        betas: jax.Array,
        factors: jax.Array,
        grads: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None,
    ) -> tuple[optax.Updates, ScaleByAggHBState]:
        """Takes the step on each parameter. Returns the updates and the new state."""
        check_state(state, ScaleByAggHBState)

        def step(leaf: leaves.Leaf, stack: jax.Array) -> tuple[jax.Array, jax.Array]:
            return step_stack(betas, factors, stack, leaf.grad, leaf.update_dtype)

        stacks = align.split_buffers(state.momentum, grads, "momentum", m=self.m)
        updates, stacks = leaves.map_trainable(step, grads, params, stacks)
        return updates, ScaleByAggHBState(align.refill(state.momentum, stacks))


def _choose_layout(
    betas: Vector, accumulator_dtype: jax.typing.DTypeLike | None, stacked: bool
) -> StackedLayout | unstacked.UnstackedLayout:
    """Returns the object whose ``init`` and ``update`` keep the buffers.

    It needs the betas as the user wrote them, since only a Python zero has no buffer.
    """
    if not isinstance(stacked, bool | np.bool_):
        raise ValueError(f"stacked must be True or False, got {stacked!r}")
    if not stacked:
        return unstacked.layout_for(betas, accumulator_dtype)
    return StackedLayout(len(betas), leaves.check_accumulator_dtype(accumulator_dtype))


# The public functions


def scale_by_agghb(
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    weights: Vector | None = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
    stacked: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the weighted mean of m momentum buffers.

    This is `agghb` without the learning rate and without its minus sign. The
    arguments are described there.

    Examples:
        >>> tx = scale_by_agghb(betas=(0.0, 0.5))
        >>> state = tx.init(jnp.zeros(1))
        >>> for _ in range(2):
        ...     direction, state = tx.update(jnp.ones(1), state)
        >>> print(state.momentum.ravel(), direction)
        [1.  1.5] [1.25]
    """
    beta_vector = check_betas(betas)
    weight_vector = check_weights(weights, len(beta_vector))
    layout = _choose_layout(betas, accumulator_dtype, stacked)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        factors = mean_factors(weight_vector, scale=1.0)
        return layout.update(jnp.asarray(beta_vector), factors, updates, state, params)

    return optax.GradientTransformationExtraArgs(layout.init, update)


def agghb(
    learning_rate: optax.ScalarOrSchedule,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    weights: Vector | None = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
    stacked: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """The Aggregated Heavy-Ball optimizer (AggHB, also called AggMo).

    It keeps one momentum buffer for each beta and steps along their mean::

        V[i]   = betas[i] * V[i] + gradient
        update = -learning_rate * mean(weights[i] * V[i] for each i)

    The buffers start at zero. With one beta this is ``optax.sgd`` with momentum.

    Args:
        learning_rate: A scalar, or a schedule of the step count. It stays outside the
            buffers, as in ``optax.sgd``.
        betas: The buffers' momentum factors, each in [0, 1). They may repeat. The
            default is that of the PyTorch implementations.
        weights: One factor >= 0 for each buffer, ones by default, not normalised.
            Buffer i has the step size ``learning_rate * weights[i]``.
        accumulator_dtype: The buffers' dtype. By default that of the parameter, but
            at least float32, because half-precision buffers stall.
        stacked: Whether a parameter's buffers are one ``(m, ...)`` array. If False,
            each is a tree like the parameters, and a Python zero in a tuple or list
            of betas gets none. A zero in an array does get one, since
            ``optax.inject_hyperparams`` may change it. The updates are the same to
            rounding, and on a TPU or GPU they take one pass over memory in place of
            two.

    Returns:
        An Optax transformation. Its state is that of `scale_by_agghb` chained with
        ``optax.scale_by_learning_rate``, so ``state[0].momentum`` holds the buffers.
        Its updates have the gradient's dtype. With a float16 gradient and wider
        ``params``, they have the parameter's dtype.

    Raises:
        ValueError: If a concrete argument is out of range. Traced values cannot be
            checked and pass through. ``update`` raises it for a state that was made
            for other parameters, or for another number of betas.

    Examples:
        >>> f = lambda x: jnp.sum(x**2)
        >>> optimizer = agghb(learning_rate=0.1)
        >>> params = jnp.array([1.0, 2.0])
        >>> state = optimizer.init(params)
        >>> for _ in range(3):
        ...     updates, state = optimizer.update(jax.grad(f)(params), state)
        ...     params = optax.apply_updates(params, updates)
        ...     print(f"{f(params):.3f}")
        3.200
        1.321
        0.183

    References:
        Lucas et al., Aggregated Momentum, https://arxiv.org/abs/1804.00325

        Danilova, On the Convergence Analysis of Aggregated Heavy-Ball Method,
        https://arxiv.org/abs/2203.02396
    """
    beta_vector = check_betas(betas)
    weight_vector = check_weights(weights, len(beta_vector))
    layout = _choose_layout(betas, accumulator_dtype, stacked)
    scale_by_rate = optax.scale_by_learning_rate(check_learning_rate(learning_rate))

    # The state is that of optax.chain(scale_by_agghb(...), scale_by_rate). Such a chain
    # would round the mean to the gradient's dtype before it applies the rate. In
    # float16 the mean could overflow, so here the rate goes into the factors.
    def init(params: optax.Params) -> optax.OptState:
        return layout.init(params), scale_by_rate.init(params)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        if len(state) != 2:
            require_restored_state(state)
            raise ValueError("the state was made by another optimizer than agghb")
        buffer_state, rate_state = state
        require_restored_state(buffer_state)
        # Optax scales the number 1, which gives minus this step's learning rate.
        minus_rate, rate_state = scale_by_rate.update(jnp.asarray(1.0), rate_state)
        factors = mean_factors(weight_vector, scale=minus_rate)
        updates, buffer_state = layout.update(
            jnp.asarray(beta_vector), factors, updates, buffer_state, params
        )
        return updates, (buffer_state, rate_state)

    return optax.GradientTransformationExtraArgs(init, update)

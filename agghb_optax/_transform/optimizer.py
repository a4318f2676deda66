"""AggHB as an Optax gradient transformation."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._hyperparams import Vector, check_buffers, check_learning_rate
from agghb_optax._transform.fusion import advance_in_place
from agghb_optax._transform.leaves import (
    check_accumulator_dtype,
    init_buffers,
    map_buffers,
)


class ScaleByAggHBState(NamedTuple):
    """The state of `scale_by_agghb`.

    Attributes:
        momentum: The parameters' tree, each leaf of shape ``(m, *leaf.shape)``.
    """

    momentum: optax.Updates


def scale_by_agghb(
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    weights: Vector | None = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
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
    betas, weights = check_buffers(betas, weights)
    dtype = check_accumulator_dtype(accumulator_dtype)

    def init(params: optax.Params) -> ScaleByAggHBState:
        return ScaleByAggHBState(init_buffers(params, len(betas), dtype))

    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, ScaleByAggHBState]:
        return _update(updates, state, betas, weights, 1.0)

    return optax.GradientTransformationExtraArgs(init, update)


def agghb(
    learning_rate: optax.ScalarOrSchedule,
    betas: Vector = (0.0, 0.9, 0.99),
    *,
    weights: Vector | None = None,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The Aggregated Heavy-Ball optimizer (AggHB, also called AggMo).

    It keeps one momentum buffer for each beta and steps along their mean::

        V[i]   = betas[i] * V[i] + gradient
        update = -learning_rate * mean(weights[i] * V[i] for each i)

    The buffers start at zero. With one beta this is ``optax.sgd`` with momentum.

    Args:
        learning_rate: A scalar, or a schedule of the step count.
        betas: The buffers' momentum factors, each in [0, 1). They may repeat. The
            default is that of the PyTorch implementations.
        weights: One factor >= 0 for each buffer, ones by default, not normalised.
            Buffer i has the step size ``learning_rate * weights[i]``.
        accumulator_dtype: The buffers' dtype. By default that of the parameter, but
            at least float32, because half-precision buffers stall.

    Returns:
        An Optax transformation. Its updates have the gradient's dtype.

    Raises:
        ValueError: If a concrete argument is out of range. Traced values cannot be
            checked and pass through.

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
    betas, weights = check_buffers(betas, weights)
    core = scale_by_agghb(betas, weights=weights, accumulator_dtype=accumulator_dtype)
    rate = optax.scale_by_learning_rate(check_learning_rate(learning_rate))

    # This is optax.chain(core, rate), with the same state, except that the rate is
    # applied before the result is rounded to the gradient's dtype. In float16 the
    # unscaled direction would overflow, and a small rate would vanish.
    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        if len(state) != 2:
            raise ValueError("the state was made by another optimizer than agghb")
        core_state, rate_state = state
        scale, rate_state = rate.update(jnp.asarray(1.0), rate_state)
        updates, core_state = _update(updates, core_state, betas, weights, scale)
        return updates, (core_state, rate_state)

    return optax.GradientTransformationExtraArgs(optax.chain(core, rate).init, update)


@jax.jit  # One dispatch a leaf for eager callers, one trace a shape for the rest.
def _step(
    grad: jax.Array, buffers: jax.Array, betas: jax.Array, factors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The method, for one parameter. Returns its update and its new buffers."""
    dtype = working_dtype(grad, buffers)
    betas, factors = cast(betas, dtype), cast(factors, dtype)

    def advance(beta: jax.Array, v: jax.Array, g: jax.Array) -> jax.Array:
        return cast(beta * cast(v, dtype) + g, v.dtype)

    new = advance_in_place(
        partial(jax.vmap(advance), betas), buffers, cast(grad, dtype)
    )
    # A sum of slices, since XLA's reduction over a first axis is slow on a CPU.
    update = sum(c * v for c, v in zip(factors, cast(new, dtype), strict=True))

    return cast(update, grad.dtype if is_inexact(grad) else dtype), new


def _update(
    updates: optax.Updates, state: Any, betas: Any, weights: Any, scale: Any
) -> tuple[optax.Updates, ScaleByAggHBState]:
    if not isinstance(state, ScaleByAggHBState):
        raise ValueError(
            f"the state was made by another optimizer: it holds a "
            f"{type(state).__name__} in place of a ScaleByAggHBState"
        )
    m, betas = len(betas), jnp.asarray(betas)
    factors = cast(jnp.asarray(scale), float) * (jnp.asarray(weights, float) / m)
    step = lambda grad, buffers: _step(grad, buffers, betas, factors)
    updates, momentum = map_buffers(step, updates, state.momentum, m)
    return updates, ScaleByAggHBState(momentum)

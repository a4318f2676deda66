"""AggHB as an Optax gradient transformation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast
from agghb_optax._hyperparams import Vector, check_buffers, check_learning_rate
from agghb_optax._transform import leaves, rule
from agghb_optax._transform.stacked import Stacked
from agghb_optax._transform.state import check_state
from agghb_optax._transform.unstacked import Unstacked, needs_buffer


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
    method = _method(betas, weights, accumulator_dtype, stacked)

    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        return method.update(updates, state, params, 1.0)

    return optax.GradientTransformationExtraArgs(method.init, update)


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
        learning_rate: A scalar, or a schedule of the step count.
        betas: The buffers' momentum factors, each in [0, 1). They may repeat. The
            default is that of the PyTorch implementations.
        weights: One factor >= 0 for each buffer, ones by default, not normalised.
            Buffer i has the step size ``learning_rate * weights[i]``.
        accumulator_dtype: The buffers' dtype. By default that of the parameter, but
            at least float32, because half-precision buffers stall.
        stacked: Whether a parameter's buffers are one ``(m, ...)`` array. If False,
            each is a tree like the parameters, and a Python zero in a tuple or list
            of betas gets none. The updates are the same to rounding, and on a TPU
            or GPU they take one pass over memory in place of two.

    Returns:
        An Optax transformation. Its updates have the gradient's dtype, except that
        float16 gives way to wider ``params``.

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
    method = _method(betas, weights, accumulator_dtype, stacked)
    rate = optax.scale_by_learning_rate(check_learning_rate(learning_rate))

    def init(params: optax.Params) -> optax.OptState:
        return method.init(params), rate.init(params)

    # This is a chain of scale_by_agghb and the rate, with the same state, except that
    # the rate is applied before the result is rounded to the gradient's dtype. In
    # float16 the unscaled direction would overflow, and a small rate would vanish.
    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        if len(state) != 2:
            raise ValueError("the state was made by another optimizer than agghb")
        buffers, rate_state = state
        scale, rate_state = rate.update(jnp.asarray(1.0), rate_state)
        updates, buffers = method.update(updates, buffers, params, scale)
        return updates, (buffers, rate_state)

    return optax.GradientTransformationExtraArgs(init, update)


@dataclasses.dataclass(frozen=True, eq=False)
class _Method:
    """Checked hyperparameters, and the layout that holds their buffers."""

    betas: Any
    weights: Any
    dtype: np.dtype | None
    layout: Stacked | Unstacked

    def init(self, params: optax.Params) -> Any:
        return self.layout.init(params, self.dtype)

    def update(
        self, grads: Any, state: Any, params: Any, scale: Any
    ) -> tuple[Any, Any]:
        check_state(state, self.layout.State)
        betas, weights = jnp.asarray(self.betas), jnp.asarray(self.weights, float)
        factors = cast(jnp.asarray(scale), float) * (weights / len(betas))

        def step(dtype: Any, buffers: Any, grad: Any) -> tuple[Any, Any]:
            return rule.step(self.layout.advance, dtype, betas, factors, buffers, grad)

        buffers = self.layout.split(state, grads)
        updates, buffers = leaves.map_live(step, grads, buffers, params)
        return updates, self.layout.join(state, buffers)


def _method(betas: Vector, weights: Any, dtype: Any, stacked: bool) -> _Method:
    checked = check_buffers(betas, weights)
    if not isinstance(stacked, bool | np.bool_):
        raise ValueError(f"stacked must be True or False, got {stacked!r}")
    layout = Stacked(len(betas)) if stacked else Unstacked(needs_buffer(betas))
    return _Method(*checked, leaves.check_accumulator_dtype(dtype), layout)

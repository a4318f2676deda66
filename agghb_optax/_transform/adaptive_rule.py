"""The rule of `aggadam` and `aggmuon`, for one parameter."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from agghb_optax._dtypes import cast
from agghb_optax._hyperparams import Vector, check_b2, check_buffers, traceable
from agghb_optax._transform import matrices, rule
from agghb_optax._transform.unstacked import Unstacked

_FIRST_MEMORY = 10  # In steps: that of Adam's usual first moment.


class Hyperparams(NamedTuple):
    """Checked, and each concrete or traced. Memories are ``1 / (1 - betas)``."""

    memories: list[Any]
    power: Any
    warmup_steps: Any
    b2: Any
    eps: Any


class Coefficients(NamedTuple):
    """What all parameters share in one step.

    Attributes:
        factors: Each buffer's share in the momentum.
        correction: What turns the root of the second moment into an unbiased RMS.
    """

    betas: list[jax.Array]
    factors: list[jax.Array]
    b2: jax.Array
    correction: jax.Array
    eps: jax.Array


def check_hyperparams(
    betas: Vector, power: Any, warmup_steps: Any, b2: Any, eps: Any
) -> Hyperparams:
    return Hyperparams(
        [1 / (1 - beta) for beta in check_buffers(betas, None)[0]],
        traceable("power", power),
        traceable("warmup_steps", warmup_steps),
        check_b2(b2, betas),
        traceable("eps", eps),
    )


@jax.jit
def coefficients(hyperparams: Hyperparams, count: jax.Array) -> Coefficients:
    hyperparams, k = jax.tree.map(lambda x: cast(x, float), (hyperparams, count))
    full, power, warmup, b2, eps = hyperparams
    warming = k < warmup
    share = jnp.where(warming, k / jnp.where(warming, warmup, 1), 1)
    # Lists of scalars, as a TPU would take scratch memory for so short a vector.
    first = [jnp.minimum(memory, _FIRST_MEMORY) for memory in full]
    memories = [a + (b - a) * share for a, b in zip(first, full, strict=True)]
    total = sum(memory ** (1 - power) for memory in first)
    betas = [1 - 1 / memory for memory in memories]
    factors = [memory**-power / total for memory in memories]
    correction = jax.lax.rsqrt(1 - b2 ** (k + 1))
    # An eps of 0, as float16 makes of 1e-8, would turn a zero gradient into NaN.
    eps = jnp.maximum(eps, float(jnp.finfo(jnp.float32).tiny))
    return Coefficients(betas, factors, b2, correction, eps)


# One dispatch a leaf for eager callers, one trace a shape for the rest.
@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    axes: matrices.Axes | None,
    update_dtype: Any,
    shared: Coefficients,
    learning_rate: jax.Array,
    decay: tuple[jax.Array, jax.Array] | None,
    buffers: Any,
    nu: Any,
    grad: jax.Array,
) -> tuple[jax.Array, Any, Any]:
    """Returns the update, the buffers and nu. ``decay`` is a rate and a parameter."""
    momentum, buffers = rule.step(
        Unstacked.advance, None, shared.betas, shared.factors, buffers, grad
    )
    dtype = momentum.dtype
    b2, correction, eps = (
        cast(x, jnp.finfo(dtype).dtype)
        for x in (shared.b2, shared.correction, shared.eps)
    )
    if axes is None:
        grad = cast(grad, dtype)
        square = b2 * cast(nu, b2.dtype) + (1 - b2) * jnp.real(grad * grad.conj())
        direction = momentum / cast(correction * jnp.sqrt(square) + eps, dtype)
        nu = cast(square, nu.dtype)
    else:
        direction = matrices.orthogonalise(momentum, axes, eps)
    if decay is not None:
        weight_decay, param = (cast(x, dtype) for x in decay)
        direction += weight_decay * param
    update = -cast(learning_rate, dtype) * direction
    return cast(update, update_dtype or dtype), buffers, nu

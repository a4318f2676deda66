"""Dividing a momentum by the gradient's root mean square (RMS), as Adam does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._checks import check_non_negative_or_traced, is_traced
from agghb_optax._dtypes import at_least_float32, cast, dtype_of, is_inexact
from agghb_optax._transform.adaptive.defaults import Default, value_of
from agghb_optax._transform.trees import leaves
from agghb_optax._types import Scalar

# The least eps. With an eps of 0, a zero gradient would give the direction 0 / 0.
# Under optax.inject_hyperparams, float16 parameters round 1e-8 to 0.
_LEAST_EPS = float(jnp.finfo(jnp.float32).tiny)


class Epsilons(NamedTuple):
    """The arguments that keep a division finite.

    Attributes:
        eps_root: None if it is known to be zero, so that it costs nothing.
    """

    eps: Scalar
    eps_root: Scalar | None

    @property
    def is_differentiable_at_zero(self) -> bool:
        """Whether the user asks for a finite derivative where a gradient is zero."""
        return self.eps_root is not None

    def as_arrays(self) -> "Epsilons":
        """Returns them as arrays, with an eps that is above zero."""
        eps_root = None if self.eps_root is None else cast(self.eps_root, float)
        return Epsilons(jnp.maximum(cast(self.eps, float), _LEAST_EPS), eps_root)


def check_epsilons(eps: Scalar, eps_root: Scalar | Default) -> Epsilons:
    eps_root = check_non_negative_or_traced("eps_root", value_of(eps_root))
    return Epsilons(
        eps=check_non_negative_or_traced("eps", eps),
        eps_root=eps_root if is_traced(eps_root) or eps_root > 0 else None,
    )


def zero_second_moment(
    param: jax.Array, accumulator_dtype: np.dtype | None
) -> jax.Array:
    """Returns real zeros, as wide as the parameter, its buffers and float32."""
    if not is_inexact(param):
        return leaves.zero_buffer(param, None)
    dtype = at_least_float32(dtype_of(param))
    if accumulator_dtype is not None:
        dtype = at_least_float32(
            dtype, jax.dtypes.canonicalize_dtype(accumulator_dtype)
        )
    return jnp.zeros_like(param, jnp.finfo(dtype).dtype)


def average_square(nu: jax.Array, grad: jax.Array, decay: Scalar) -> jax.Array:
    """Returns the next second moment, in the precision of ``grad``. It is real."""
    square = jnp.real(grad * grad.conj())
    decay = cast(decay, square.dtype)
    return decay * cast(nu, square.dtype) + (1 - decay) * square


def divide_by_rms(
    momentum: jax.Array,
    nu: jax.Array,
    epsilons: Epsilons,
    bias_correction: Scalar = 1.0,
) -> jax.Array:
    """Returns ``momentum / (sqrt(bias_correction**2 * nu + eps_root) + eps)``."""
    bias_correction = cast(bias_correction, nu.dtype)
    if epsilons.eps_root is None:
        rms = bias_correction * jnp.sqrt(nu)
    else:
        rms = jnp.sqrt(bias_correction**2 * nu + cast(epsilons.eps_root, nu.dtype))
    return momentum / cast(rms + cast(epsilons.eps, nu.dtype), momentum.dtype)

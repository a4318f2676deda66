"""Which leaves can be optimized, and in which precision."""

import typing

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax._types import ArrayOrShape


def dtype_of(leaf: ArrayOrShape) -> np.dtype:
    """Returns the dtype that JAX gives an array, a Python scalar or a shape."""
    dtype = getattr(leaf, "dtype", type(leaf))
    dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return typing.cast(np.dtype, dtype)  # JAX treats a random key's dtype like one.


def is_inexact(leaf: ArrayOrShape) -> bool:
    """Whether the leaf is real or complex floating point, and so has a gradient."""
    return jnp.issubdtype(dtype_of(leaf), jnp.inexact)


def at_least_float32(*dtypes: np.dtype) -> np.dtype:
    """Returns the widest of these floating-point dtypes and float32."""
    # NumPy cannot promote bfloat16 with float16, and float32 is wider than both.
    wide_dtypes = [dtype for dtype in dtypes if dtype.itemsize >= 4]
    return np.result_type(np.float32, *wide_dtypes)


def working_dtype(*leaves: ArrayOrShape) -> np.dtype:
    """Returns the dtype for arithmetic on these leaves: their widest, or float32."""
    return at_least_float32(*(dtype_of(leaf) for leaf in leaves if is_inexact(leaf)))


def real_working_dtype(*leaves: ArrayOrShape) -> np.dtype:
    """Returns the dtype for a real number about these leaves, such as their norm."""
    return jnp.finfo(working_dtype(*leaves)).dtype


def cast(x: jax.typing.ArrayLike, dtype: jax.typing.DTypeLike) -> jax.Array:
    """Converts ``x`` to ``dtype``. A real dtype gets the real part of a complex x."""
    if jnp.iscomplexobj(x) and not jnp.issubdtype(dtype, jnp.complexfloating):
        x = jnp.real(x)
    return jax.lax.convert_element_type(x, jax.dtypes.canonicalize_dtype(dtype))

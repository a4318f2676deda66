"""The precision at which a solver traces its loss."""

import contextlib

import jax


def with_full_precision() -> contextlib.AbstractContextManager[None]:
    """Gives matrix products their full precision, unless the user has set one.

    A GPU or a TPU rounds their operands by default. `auto_agghb` would take that
    rounding for curvature, and stall.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")

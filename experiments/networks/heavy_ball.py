"""The heavy-ball family as settings."""

import jax
import jax.numpy as jnp
import optax

from agghb_optax import agghb, theory
from experiments import methods
from experiments.networks.family import Setting

_FIRST_HORIZON = 10


def plain(method: methods.Method) -> Setting:
    """Returns a member of the heavy-ball family as it is."""
    return Setting(
        family=method.family,
        name=method.name,
        factory=make_plain,
        options={"betas": list(method.betas), "weights": list(method.weights)},
        gain=theory.constants(1, method.betas, method.weights).F,
        is_adaptive=False,
    )


def grown(betas: jax.Array, progress: jax.Array) -> jax.Array:
    """Returns the betas at a point of their warm-up, which ends at a progress of 1.

    Each horizon ``1 / (1 - beta)`` grows in a line, from at most 10 steps.
    """
    full = 1 / (1 - betas)
    growing = _FIRST_HORIZON + (full - _FIRST_HORIZON) * jnp.minimum(progress, 1)
    return 1 - 1 / jnp.minimum(full, growing)


def make_plain(
    rate: optax.Schedule, steps: int, betas: jax.Array, weights: jax.Array
) -> optax.GradientTransformation:
    return agghb(rate, betas, weights=weights, stacked=False)

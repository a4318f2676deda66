"""The heavy-ball family as settings: plain, after RMS scaling, and with growing betas.

The last two kinds are the prototypes of `aggadam`. `compare` runs them only if they
are named.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import optax

from agghb_optax import agghb, power_weights, theory
from experiments import methods
from experiments.networks.family import Setting

RMS_DECAY = 0.999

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


def after_rms(method: methods.Method) -> Setting:
    """Returns a member whose gradient is first divided by its running RMS."""
    return plain(method)._replace(
        family=f"RMS+{method.family}",
        name=f"RMS+{method.name}",
        factory=_make_after_rms,
        is_adaptive=True,
    )


def warmed(betas: Sequence[float], power: float, share: float) -> Setting:
    """Returns AggHB after RMS scaling, with betas that grow over a share of the run."""
    method = methods.aggregated(betas, power)
    family = "RMS+AggHB" if len(betas) > 1 else "RMS+HB"
    return Setting(
        family=family,
        name=f"{family}({method.arguments};warm={share:g})",
        factory=_make_warmed,
        options={"betas": list(betas), "power": power, "share": share},
        gain=plain(method).gain,
    )


def warmed_qhm(beta: float, nu: float, share: float) -> Setting:
    """Returns QHM after RMS scaling, with a beta that grows in the same way."""
    return Setting(
        family="RMS+QHM",
        name=f"RMS+QHM({beta},{nu};warm={share:g})",
        factory=_make_warmed,
        options={
            "betas": [0, beta],
            "power": 1,
            "share": share,
            "scale": [2 - 2 * nu, 2 * nu],
        },
    )


def grown(betas: jax.Array, progress: jax.Array) -> jax.Array:
    """Returns the betas at a point of their warm-up, which ends at a progress of 1.

    Each horizon ``1 / (1 - beta)`` grows in a line, from at most 10 steps.
    """
    full = 1 / (1 - betas)
    growing = _FIRST_HORIZON + (full - _FIRST_HORIZON) * jnp.minimum(progress, 1)
    return 1 - 1 / jnp.minimum(full, growing)


def scale_by_rms() -> optax.GradientTransformation:
    """Divides the gradient by its running RMS, as Adam computes that."""
    return optax.scale_by_rms(RMS_DECAY, eps_in_sqrt=False, bias_correction=True)


def make_plain(
    rate: optax.Schedule, steps: int, betas: jax.Array, weights: jax.Array
) -> optax.GradientTransformation:
    return agghb(rate, betas, weights=weights, stacked=False)


def _make_after_rms(
    rate: optax.Schedule, steps: int, betas: jax.Array, weights: jax.Array
) -> optax.GradientTransformation:
    return optax.chain(scale_by_rms(), make_plain(rate, steps, betas, weights))


def _make_warmed(
    rate: optax.Schedule,
    steps: int,
    betas: jax.Array,
    power: jax.Array,
    share: jax.Array,
    scale: jax.Array | float = 1,
) -> optax.GradientTransformation:
    def betas_at(step: jax.Array) -> jax.Array:
        return grown(betas, step / (share * steps))

    def weights_at(step: jax.Array) -> jax.Array:
        return scale * jnp.array(power_weights(betas_at(step), power))

    scheduled_agghb = optax.inject_hyperparams(agghb)
    momentum = scheduled_agghb(rate, betas_at, weights=weights_at, stacked=False)
    return optax.chain(scale_by_rms(), momentum)

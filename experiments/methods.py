"""The heavy-ball family, each member as betas and weights for `agghb`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import optax

from agghb_optax import agghb, power_weights

PAPER_BETAS = (0.9, 0.95, 0.99)


class Method(NamedTuple):
    name: str
    betas: tuple[float, ...]
    weights: tuple[Any, ...]


def heavy_ball(beta: float) -> Method:
    return Method(f"HB({beta})", (beta,), (1.0,))


def aggregated(betas: Sequence[float], power: float = 0) -> Method:
    name = ",".join(str(beta).removesuffix(".0") for beta in betas)
    name += f";p={power:g}" if power else ""
    return Method(f"AggHB({name})", tuple(betas), power_weights(betas, power))


def nesterov(beta: float) -> Method:
    return Method(f"Nesterov({beta})", (0.0, beta), (2.0, 2 * beta))


def quasi_hyperbolic(beta: float, nu: float) -> Method:
    weights = 2 * (1 - nu), 2 * nu * (1 - beta)
    return Method(f"QHM({beta},{nu})", (0.0, beta), weights)


def stack(methods: Sequence[Method], rates: np.ndarray) -> dict[str, np.ndarray]:
    """One sweep's hyperparameters for every method at every rate, method by method.

    Shorter methods are filled up with buffers of weight zero. One wide sweep reads
    the data once a step, where a sweep for each method would read it again.
    """
    m = max(len(method.betas) for method in methods)
    betas, weights = np.zeros((2, len(methods), m))
    for i, method in enumerate(methods):
        own = len(method.betas)
        betas[i, :own] = method.betas
        weights[i, :own] = np.multiply(method.weights, m / own)
    return {
        "learning_rate": np.tile(rates, len(methods)),
        "betas": betas.repeat(len(rates), axis=0),
        "weights": weights.repeat(len(rates), axis=0),
    }


def make_optimizer(hyperparams: dict[str, Any]) -> optax.GradientTransformation:
    """The optimizer for one slice of `stack`."""
    return agghb(**hyperparams)

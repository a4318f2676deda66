"""The heavy-ball family, each member as betas and weights for `agghb`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax

from agghb_optax import agghb, power_weights

PAPER_BETAS = (0.9, 0.95, 0.99)


class Method(NamedTuple):
    """A member of the family.

    Attributes:
        family, arguments: The two parts of its name, such as "HB" and "0.9".
    """

    family: str
    arguments: str
    betas: tuple[float, ...]
    weights: tuple[float, ...]

    @property
    def name(self) -> str:
        return f"{self.family}({self.arguments})"


def heavy_ball(beta: float) -> Method:
    return Method("HB", str(beta), (beta,), (1.0,))


def aggregated(betas: Sequence[float], power: float = 0) -> Method:
    """Returns AggHB with the weights ``(1 - beta)**power``, which are equal at 0."""
    arguments = ",".join(str(beta).removesuffix(".0") for beta in betas)
    if power != 0:
        arguments += f";p={power:g}"
    weights = tuple(float(weight) for weight in power_weights(betas, power))
    return Method("AggHB", arguments, tuple(betas), weights)


def nesterov(beta: float) -> Method:
    return Method("Nesterov", str(beta), (0.0, beta), (2.0, 2 * beta))


def stack(methods: Sequence[Method], rates: np.ndarray) -> dict[str, np.ndarray]:
    """Returns a sweep's hyperparameters for every method at every rate.

    The runs go method by method. One wide sweep reads the data once a step, where a
    sweep for each method would read it again. So that all methods fit one sweep, those
    with fewer buffers get extra ones of weight zero.
    """
    m = max(len(method.betas) for method in methods)
    betas = np.zeros((len(methods), m))
    weights = np.zeros((len(methods), m))
    for i, method in enumerate(methods):
        num_buffers = len(method.betas)
        betas[i, :num_buffers] = method.betas
        # agghb divides by m, so the weights must make up for the extra buffers.
        weights[i, :num_buffers] = np.multiply(method.weights, m / num_buffers)
    return {
        "learning_rate": np.tile(rates, len(methods)),
        "betas": betas.repeat(len(rates), axis=0),
        "weights": weights.repeat(len(rates), axis=0),
    }


def make_optimizer(run: Mapping[str, jax.Array]) -> optax.GradientTransformation:
    """Returns the optimizer for one run's slice of `stack`."""
    return agghb(run["learning_rate"], run["betas"], weights=run["weights"])

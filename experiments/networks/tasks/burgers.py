"""Burgers' equation, solved by a physics-informed neural network (PINN).

The problem is that of Raissi, Perdikaris and Karniadakis, arXiv:1711.10561::

    u_t + u u_x = (0.01 / pi) u_xx      for x in [-1, 1] and t in [0, 1]
    u(x, 0) = -sin(pi x),   u(-1, t) = u(1, t) = 0

Their error for this network comes from full-batch L-BFGS. So it is a line to draw, and
not a recipe in which to change the optimizer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from experiments.networks.layers import (
    Layers,
    perceptron,
)
from experiments.networks.tasks.space_time import BATCH, Function, d_dt, pinn_task

VISCOSITY = 0.01 / np.pi


def exact_solution(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Returns u at these points, by the Cole-Hopf transform.

    That turns the problem into the heat equation. Its solution makes u a weighted mean
    of the initial values at ``y = x - sqrt(4 nu t) z``, where y has the weight
    ``exp(-z**2 - cos(pi y) / (2 pi nu))``.
    """
    # The cosine's term spans 100, so no weight beyond |z| = 13 counts. The integrand is
    # smooth and vanishes there, which makes a plain sum exact to rounding.
    z = np.linspace(-13, 13, 261)
    y = x[..., None] - np.sqrt(4 * VISCOSITY * t)[..., None] * z
    log_weights = -(z**2) - np.cos(np.pi * y) / (2 * np.pi * VISCOSITY)
    return np.sum(special.softmax(log_weights, axis=-1) * -np.sin(np.pi * y), axis=-1)


def solution(layers: Layers, x: jax.Array, t: jax.Array) -> jax.Array:
    """Returns the network's u. It meets the three conditions, whatever the weights."""
    inputs = jnp.stack([x, 2 * t - 1], axis=-1)
    network = perceptron(jnp.tanh, layers, inputs)[:, 0]
    return -jnp.sin(np.pi * x) + t * (1 - x**2) * network


def residual(u: Function, x: jax.Array, t: jax.Array) -> jax.Array:
    """Returns by how much u misses the equation at each point."""
    ones = jnp.ones_like(x)

    def value_and_slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda x: u(x, t), (x,), (ones,))

    # One pass gives all three, which is faster than a d_dx for each.
    (value, u_x), (_, u_xx) = jax.jvp(value_and_slope, (x,), (ones,))
    return d_dt(u)(x, t) + value * u_x - VISCOSITY * u_xx


def objective(u: Function, key: jax.Array) -> jax.Array:
    x_share, t = jax.random.uniform(key, (2, BATCH), "float32")
    return jnp.mean(residual(u, 2 * x_share - 1, t) ** 2)


BURGERS = pinn_task(
    "burgers",
    x_range=(-1, 1),
    exact_solution=exact_solution,
    widths=(2, 20, 20, 20, 20, 1),
    network=solution,
    objective=objective,
    steps=10_000,
    source="the PINN of Raissi et al., by L-BFGS",
    published_error=9.4e-4,
)

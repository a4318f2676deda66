"""Poisson equations with known solutions, solved by physics-informed networks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.networks.layers import (
    Layers,
    init_layers,
    perceptron,
)
from experiments.networks.tasks.examples import divide, task_of_examples
from experiments.networks.tasks.task import Data


def _line() -> Data:
    """Points of (-1, 1), the source -u'' and u = sin(pi x) + sin(3 pi x) / 3."""
    x = np.random.default_rng(0).uniform(-1, 1, size=(100_000, 1))
    slow, fast = np.sin(np.pi * x), np.sin(3 * np.pi * x)
    return divide((x, np.pi**2 * (slow + 3 * fast), slow + fast / 3), 1024)


def _square() -> Data:
    """Points of (-1, 1)**2, the source and u = sin(pi x) sin(2 pi y)."""
    points = np.random.default_rng(0).uniform(-1, 1, size=(100_000, 2))
    u = np.sin(np.pi * points * [1, 2]).prod(axis=1, keepdims=True)
    return divide((points, 5 * np.pi**2 * u, u), 1024)


def _solution(layers: Layers, x: jax.Array) -> jax.Array:
    """Zero on the boundary, whatever the weights."""
    envelope = functools.reduce(jnp.multiply, jnp.split(1 - x**2, x.shape[1], axis=1))
    return envelope * perceptron(jnp.tanh, layers, 3 * x)


def _residual(
    mean_square: float, layers: Layers, x: jax.Array, source: jax.Array, _u: jax.Array
) -> jax.Array:
    """The mean square of the Laplacian plus the source, over the source's own."""

    def slope(f: Callable[..., Any], axis: int) -> Callable[..., Any]:
        """Returns the derivative of f along one coordinate, at each of the points."""

        def derivative(x: jax.Array) -> jax.Array:
            direction = jnp.zeros_like(x).at[:, axis].set(1)
            _, change = jax.jvp(f, (x,), (direction,))
            return change

        return derivative

    u = functools.partial(_solution, layers)
    laplacian = sum(slope(slope(u, axis), axis)(x) for axis in range(x.shape[1]))
    return jnp.mean((laplacian + source) ** 2) / mean_square


def _solution_error(
    layers: Layers, x: jax.Array, _source: jax.Array, u: jax.Array
) -> jax.Array:
    return jnp.linalg.norm(_solution(layers, x) - u) / jnp.linalg.norm(u)


# Three seeds cannot rank optimizers here. Between three seeds and twenty, one ratio of
# errors moved from 2.2 to 1.2.
_SEEDS = 10

LINE = task_of_examples(
    "pinn",
    {"dataset": "1-D Poisson equation"},
    batch=64,
    make_splits=_line,
    init=functools.partial(init_layers, (1, 32, 32, 1)),
    score=functools.partial(_residual, 5 * np.pi**4),
    extras={"test_solution_error": _solution_error},
    rate=2**-5,
    seeds=_SEEDS,
    is_pinn=True,
    is_smooth=True,
)
SQUARE = task_of_examples(
    "pinn-2d",
    {"dataset": "2-D Poisson equation"},
    batch=64,
    make_splits=_square,
    init=functools.partial(init_layers, (2, 32, 32, 1)),
    score=_solution_error,
    objective=functools.partial(_residual, 25 * np.pi**4 / 4),
    rate=2**-6,
    seeds=_SEEDS,
    is_pinn=True,
    is_smooth=True,
)

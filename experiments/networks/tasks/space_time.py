"""Tasks in which a physics-informed network (PINN) solves an equation for u(x, t).

The time t is in [0, 1]. Training draws fresh points at each step, and uses no exact
value. The error is the relative L₂ distance from the exact solution.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from experiments.networks.layers import Layers, init_layers
from experiments.networks.recipe import USUAL_CLIP, Recipe, cosine
from experiments.networks.tasks.task import Data, Publication, Task

# Returns u at the points (x, t).
Function: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

BATCH = 256  # The points at which one step takes the equation's residual.

_GRID_SHAPE = (256, 100)  # The points in x and in t on which the error is measured.
_VALIDATION_POINTS = 8192
_SEEDS = 5


def pinn_task(
    name: str,
    *,
    x_range: tuple[float, float],
    exact_solution: Callable[[np.ndarray, np.ndarray], np.ndarray],
    widths: Sequence[int],
    network: Callable[[Layers, jax.Array, jax.Array], jax.Array],
    objective: Callable[[Function, jax.Array], jax.Array],
    steps: int,
    source: str,
    published_error: float,
) -> Task:
    """Returns a task that minimises ``objective(u, key)``, where u is the network."""

    def load(data_dir: Path | None) -> Data:
        data = {}
        for split, points in _points(x_range).items():
            x, t = points.T
            columns = x, t, exact_solution(x, t)
            data[split] = tuple(jnp.asarray(column, "float32") for column in columns)
        return data

    def loss(layers: Layers, data: Data, *, key: jax.Array) -> jax.Array:
        return objective(functools.partial(network, layers), key)

    def error_on(split: str, layers: Layers, data: Data) -> jax.Array:
        x, t, exact = data[split]
        return jnp.linalg.norm(network(layers, x, t) - exact) / jnp.linalg.norm(exact)

    def errors(layers: Layers, data: Data) -> dict[str, jax.Array]:
        return {split: error_on(split, layers, data) for split in data}

    return Task(
        name,
        load,
        functools.partial(init_layers, widths),
        loss,
        errors,
        rate=4e-3,
        seeds=_SEEDS,
        is_pinn=True,
        publication=Publication(
            source=source,
            error_name="relative L₂ error",
            error=published_error,
            recipe=Recipe(steps, cosine, USUAL_CLIP),
            curve_error=functools.partial(error_on, "test"),
        ),
    )


def d_dx(u: Function) -> Function:
    """Returns the derivative in x.

    Each point's u depends on that point alone. So moving all points by one gives every
    point's own derivative.
    """
    return lambda x, t: jax.jvp(lambda x: u(x, t), (x,), (jnp.ones_like(x),))[1]


def d_dt(u: Function) -> Function:
    """Returns the derivative in t, in the same way."""
    return lambda x, t: jax.jvp(lambda t: u(x, t), (t,), (jnp.ones_like(t),))[1]


def _points(x_range: tuple[float, float]) -> dict[str, np.ndarray]:
    """Returns rows (x, t): random ones to tune on, and a grid to test on."""
    left, right = x_range
    num_x, num_t = _GRID_SHAPE
    grid = np.meshgrid(np.linspace(left, right, num_x), np.linspace(0, 1, num_t))
    rng = np.random.default_rng(0)
    return {
        "validation": rng.uniform((left, 0), (right, 1), (_VALIDATION_POINTS, 2)),
        "test": np.stack(grid, axis=-1).reshape(-1, 2),
    }

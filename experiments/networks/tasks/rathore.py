"""The three PINNs of Rathore, Lei, Frangella, Lu and Udell, arXiv:2402.01868.

The published errors are those of their Adam: the best over widths of 50 to 400, after
41,000 steps on 10,000 fixed points. So they are lines to draw, and not recipes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from experiments.networks.layers import Layers, perceptron
from experiments.networks.tasks.space_time import BATCH, Function, d_dt, d_dx, pinn_task

_CONDITION_POINTS = 64  # For each initial or boundary condition, in one step.
_PERIOD = 2 * np.pi

_task = functools.partial(pinn_task, steps=10_000, source="Rathore et al.'s Adam")


def _mean_square(values: jax.Array) -> jax.Array:
    return jnp.mean(values**2)


def _draw(key: jax.Array, length: float) -> tuple[jax.Array, ...]:
    """Returns x and t for the equation, and then x and t for the conditions."""
    x_share, t = jax.random.uniform(key, (2, BATCH + _CONDITION_POINTS), "float32")
    x = length * x_share
    return x[:BATCH], t[:BATCH], x[BATCH:], t[BATCH:]


def _plain_network(layers: Layers, x: jax.Array, t: jax.Array) -> jax.Array:
    return perceptron(jnp.tanh, layers, jnp.stack([x, t], axis=-1))[:, 0]


def _periodic_objective(
    residual: Function,
    start: Callable[[jax.Array], jax.Array],
    u: Function,
    key: jax.Array,
) -> jax.Array:
    """Sums the misses of the equation, of the first values, and of the period."""
    x, t, start_x, boundary_t = _draw(key, _PERIOD)
    zeros = jnp.zeros(_CONDITION_POINTS, "float32")
    return (
        _mean_square(residual(x, t))
        + _mean_square(u(start_x, zeros) - start(start_x))
        + _mean_square(u(zeros, boundary_t) - u(zeros + _PERIOD, boundary_t))
    )


# Convection: u_t + 40 u_x = 0, periodic on [0, 2 pi], with u = sin(x) at first.

_SPEED = 40


def _convection_objective(u: Function, key: jax.Array) -> jax.Array:
    def residual(x: jax.Array, t: jax.Array) -> jax.Array:
        return d_dt(u)(x, t) + _SPEED * d_dx(u)(x, t)

    return _periodic_objective(residual, jnp.sin, u, key)


CONVECTION = _task(
    "convection",
    x_range=(0, _PERIOD),
    exact_solution=lambda x, t: np.sin(x - _SPEED * t),
    widths=(2, 50, 50, 50, 1),
    network=_plain_network,
    objective=_convection_objective,
    published_error=5.96e-2,
)


# Reaction: u_t = 5 u (1 - u), periodic on [0, 2 pi], with u a bump at first.

_GROWTH = 5


def _bump(x: jax.Array | np.ndarray) -> jax.Array:
    return jnp.exp(-8 * (x - np.pi) ** 2 / np.pi**2)


def _reaction_solution(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    start = np.asarray(_bump(x))
    grown = start * np.exp(_GROWTH * t)
    return grown / (grown + 1 - start)


def _reaction_objective(u: Function, key: jax.Array) -> jax.Array:
    def residual(x: jax.Array, t: jax.Array) -> jax.Array:
        value = u(x, t)
        return d_dt(u)(x, t) - _GROWTH * value * (1 - value)

    return _periodic_objective(residual, _bump, u, key)


REACTION = _task(
    "reaction",
    x_range=(0, _PERIOD),
    exact_solution=_reaction_solution,
    widths=(2, 50, 50, 50, 1),
    network=_plain_network,
    objective=_reaction_objective,
    published_error=2.12e-2,
)


# Wave: u_tt = 4 u_xx on [0, 1], with both ends fixed, from rest.


def _wave_solution(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    slow = np.sin(np.pi * x) * np.cos(2 * np.pi * t)
    fast = np.sin(5 * np.pi * x) * np.cos(10 * np.pi * t)
    return slow + fast / 2


def _wave_network(layers: Layers, x: jax.Array, t: jax.Array) -> jax.Array:
    """Is zero at both ends. Its inputs are stretched, so that it can swing fast."""
    return 4 * x * (1 - x) * _plain_network(layers, 6 * x - 3, 12 * t - 6)


def _wave_objective(u: Function, key: jax.Array) -> jax.Array:
    """Weighs its terms, since under their plain sum even SOAP misses the fast wave."""
    x, t, start_x, _ = _draw(key, 1)
    zeros = jnp.zeros(_CONDITION_POINTS, "float32")
    residual = d_dt(d_dt(u))(x, t) - 4 * d_dx(d_dx(u))(x, t)
    start = jnp.sin(np.pi * start_x) + jnp.sin(5 * np.pi * start_x) / 2
    return (
        _mean_square(residual) / 100
        + 100 * _mean_square(u(start_x, zeros) - start)
        + _mean_square(d_dt(u)(start_x, zeros))
    )


WAVE = _task(
    "wave",
    x_range=(0, 1),
    exact_solution=_wave_solution,
    widths=(2, 32, 32, 32, 1),
    network=_wave_network,
    objective=_wave_objective,
    published_error=3.49e-1,
)

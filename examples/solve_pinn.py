"""Solves Burgers' equation with a physics-informed network, and plots the solution.

    u_t + u u_x = (0.01 / pi) u_xx      for x in [-1, 1] and t in [0, 1]
    u(x, 0) = -sin(pi x),   u(-1, t) = u(1, t) = 0

Takes under a minute, and writes burgers.png. Needs Matplotlib, which the `experiments`
extra has.
"""

import functools
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure

from agghb_optax import aggsoap, run

VISCOSITY = 0.01 / jnp.pi
WIDTHS = (2, 20, 20, 20, 20, 1)
POINTS = 256  # Each step draws so many fresh points.
STEPS = 20_000
RATE = 4e-3

Layers = list[tuple[jax.Array, jax.Array]]


def init(key: jax.Array) -> Layers:
    draw = jax.nn.initializers.glorot_normal()
    return [
        (draw(jax.random.fold_in(key, i), shape), jnp.zeros(shape[1]))
        for i, shape in enumerate(itertools.pairwise(WIDTHS))
    ]


def solution(layers: Layers, x: jax.Array, t: jax.Array) -> jax.Array:
    """Returns u at one point. It meets the three conditions, whatever the weights."""
    hidden = jnp.array([x, 2 * t - 1])
    for weight, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weight + bias)
    weight, bias = layers[-1]
    network = (hidden @ weight + bias)[0]
    return -jnp.sin(jnp.pi * x) + t * (1 - x**2) * network


def residual(layers: Layers, x: jax.Array, t: jax.Array) -> jax.Array:
    """Returns by how much the network misses the equation at one point."""
    u = functools.partial(solution, layers)
    u_t = jax.jacfwd(u, argnums=1)
    u_x = jax.jacfwd(u)
    u_xx = jax.jacfwd(u_x)
    return u_t(x, t) + u(x, t) * u_x(x, t) - VISCOSITY * u_xx(x, t)


def loss(layers: Layers, key: jax.Array) -> jax.Array:
    x_key, t_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (POINTS,), minval=-1)
    t = jax.random.uniform(t_key, (POINTS,))
    return jnp.mean(jax.vmap(residual, (None, 0, 0))(layers, x, t) ** 2)


def train(steps: int) -> Layers:
    schedule = optax.warmup_cosine_decay_schedule(0, RATE, steps // 20, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(5.0), aggsoap(schedule))
    init_key, points_key = jax.random.split(jax.random.key(0))
    result = run(
        loss, init(init_key), optimizer, steps, key=points_key, record_every=steps // 10
    )
    print(f"The loss fell from {result.loss[0]:.1e} to {result.loss[-1]:.1e}.")
    return result.params


def plot(layers: Layers, path: Path) -> None:
    x = jnp.linspace(-1, 1, 1001)
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    for t in jnp.linspace(0, 1, 5):
        ax.plot(
            x, jax.vmap(solution, (None, 0, None))(layers, x, t), label=f"t = {t:g}"
        )
    ax.set(title="Burgers' equation forms a shock at x = 0", xlabel="x", ylabel="u")
    ax.legend()
    figure.savefig(path)
    print(f"The solution: {path}")


if __name__ == "__main__":
    plot(train(STEPS), Path("burgers.png"))

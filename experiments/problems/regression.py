"""Fitting a photograph, solving a differential equation, and least squares."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from experiments.data import bundled
from experiments.problems.task import (
    Data,
    Layers,
    Task,
    divide,
    init_layers,
    matmul,
    perceptron,
)


def _photograph() -> Data:
    """Fourier features of random points, and the bilinearly interpolated colour."""
    rng, image = np.random.default_rng(0), bundled.photograph()
    points = rng.uniform(size=(200_000, 2))
    angles = 2 * np.pi * points @ rng.normal(scale=5, size=(2, 32))
    colours = [
        ndimage.map_coordinates(channel, points.T * (len(image) - 1), order=1)
        for channel in image.transpose(2, 0, 1)
    ]
    features = np.hstack([np.sin(angles), np.cos(angles)])
    return divide((features, np.transpose(colours) - 0.5), 4096)


def _colour_error(layers: Layers, features: jax.Array, colours: jax.Array) -> jax.Array:
    return jnp.mean((perceptron(jax.nn.relu, layers, features) - colours) ** 2)


def _poisson() -> Data:
    """Points of (-1, 1), with u = sin(pi x) + sin(3 pi x) / 3 and its source -u''."""
    x = np.random.default_rng(0).uniform(-1, 1, size=(100_000, 1))
    slow, fast = np.sin(np.pi * x), np.sin(3 * np.pi * x)
    return divide((x, np.pi**2 * (slow + 3 * fast), slow + fast / 3), 1024)


def _solution(layers: Layers, x: jax.Array) -> jax.Array:
    return (1 - x**2) * perceptron(jnp.tanh, layers, 3 * x)  # Zero at both ends.


def _residual(layers: Layers, x: jax.Array, source: jax.Array, _: Any) -> jax.Array:
    """The mean square of ``u'' + source``, over the source's own."""
    slope = lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]
    curvature = slope(slope(functools.partial(_solution, layers)))(x)
    return jnp.mean((curvature + source) ** 2) / (5 * np.pi**4)


def _solution_error(layers: Layers, x: jax.Array, _: Any, u: jax.Array) -> jax.Array:
    return jnp.linalg.norm(_solution(layers, x) - u) / jnp.linalg.norm(u)


def _power_law() -> Data:
    """Gaussian rows whose covariance has eigenvalues j**-1.5, and exact targets."""
    rng, size = np.random.default_rng(0), 512
    # In the eigenvectors' own basis, rescaling each coordinate would solve it.
    basis, _ = np.linalg.qr(rng.normal(size=(size, size)))
    rows = rng.normal(size=(20_000, size)) * np.arange(1, size + 1) ** -0.75 @ basis
    return divide((rows, rows @ rng.normal(size=size)), 2048)


def _squares(x: jax.Array, rows: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean((matmul(rows, x) - targets) ** 2) / 2


IMAGE = Task(
    {"dataset": "china.jpg", "problem": "image", "batch": 128},
    _photograph,
    functools.partial(init_layers, (64, 64, 64, 3)),
    _colour_error,
)
PINN = Task(
    {"dataset": "1-D Poisson equation", "problem": "pinn", "batch": 64},
    _poisson,
    functools.partial(init_layers, (1, 32, 32, 1)),
    _residual,
    extras={"test_solution_error": _solution_error},
)
LEAST_SQUARES = Task(
    {"dataset": "power-law spectrum", "problem": "least-squares", "batch": 32},
    _power_law,
    lambda key: jnp.zeros(512, "float32"),
    _squares,
)

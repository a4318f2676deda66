"""Fitting a photograph, and least squares."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from experiments.data import bundled
from experiments.networks.layers import (
    Layers,
    init_layers,
    matmul,
    perceptron,
)
from experiments.networks.tasks.examples import divide, task_of_examples
from experiments.networks.tasks.task import Data

_NOISE = 0.1  # The targets' own standard deviation is about 1.6.


def _photograph() -> Data:
    """Fourier features of random points, and the bilinearly interpolated colour."""
    rng = np.random.default_rng(0)
    image = bundled.photograph()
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


def _power_law(noise: float = 0.0) -> Data:
    """Gaussian rows whose covariance has eigenvalues j**-1.5, and their targets."""
    rng = np.random.default_rng(0)
    size = 512
    # In the eigenvectors' own basis, rescaling each coordinate would solve it.
    basis, _ = np.linalg.qr(rng.normal(size=(size, size)))
    rows = rng.normal(size=(20_000, size)) * np.arange(1, size + 1) ** -0.75 @ basis
    targets = rows @ rng.normal(size=size)
    return divide((rows, targets + noise * rng.normal(size=len(rows))), 2048)


def _squares(x: jax.Array, rows: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean((matmul(rows, x) - targets) ** 2) / 2


IMAGE = task_of_examples(
    "image",
    {"dataset": "china.jpg"},
    batch=128,
    make_splits=_photograph,
    init=functools.partial(init_layers, (64, 64, 64, 3)),
    score=_colour_error,
    rate=2**-5,
    plain_rate=2**3,
    is_smooth=True,
)
LEAST_SQUARES = task_of_examples(
    "least-squares",
    {"dataset": "power-law spectrum"},
    batch=32,
    make_splits=_power_law,
    init=lambda key: jnp.zeros(512, "float32"),
    score=_squares,
    rate=2**-2,
    plain_rate=2**3,
    is_noiseless=True,
)
NOISY_LEAST_SQUARES = task_of_examples(
    "noisy-least-squares",
    {"dataset": "power-law spectrum", "noise": _NOISE},
    batch=32,
    make_splits=functools.partial(_power_law, _NOISE),
    init=LEAST_SQUARES.init,
    score=_squares,
    rate=2**-3,
    plain_rate=2**2,
)

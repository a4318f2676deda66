"""A convolutional network that takes the noise out of tiles of two photographs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from experiments.data import bundled
from experiments.networks.layers import (
    Layers,
    matmul,
)
from experiments.networks.tasks.examples import divide, task_of_examples
from experiments.networks.tasks.task import Data

_TILE = 10  # A tile's side, in pixels.
_CHANNELS = (3, 16, 16, 3)
_NOISE = 0.1


def _tiles() -> Data:
    """Noisy and clean tiles that share no pixel. The pool has 8 turns and flips."""
    rng = np.random.default_rng(0)
    images = bundled.photographs()[:, :420] - 0.5
    tiles = images.reshape(-1, _TILE, 640 // _TILE, _TILE, 3).swapaxes(1, 2)
    splits = divide((rng.permutation(tiles.reshape(-1, _TILE, _TILE, 3)),), 512)
    turns = [np.rot90(splits["pool"][0], k, axes=(1, 2)) for k in range(4)]
    splits["pool"] = (np.concatenate([*turns, *(x[:, ::-1] for x in turns)]),)
    return {
        name: (clean + rng.normal(scale=_NOISE, size=clean.shape), clean)
        for name, (clean,) in splits.items()
    }


def _init(key: jax.Array) -> Layers:
    draw = jax.nn.initializers.glorot_normal()
    return [
        (
            draw(jax.random.fold_in(key, i), (3, 3, *sides), "float32"),
            jnp.zeros(sides[1], "float32"),
        )
        for i, sides in enumerate(itertools.pairwise(_CHANNELS))
    ]


def convolve(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """3 × 3 with no padding, as a product: XLA's own is slow under vmap on a CPU."""
    size = x.shape[1] - 2
    shifts = [x[:, i : i + size, j : j + size] for i in range(3) for j in range(3)]
    return matmul(jnp.concatenate(shifts, axis=-1), kernel.reshape(-1, kernel.shape[3]))


def _error(layers: Layers, noisy: jax.Array, clean: jax.Array) -> jax.Array:
    """The mean squared error in a tile's middle. The network predicts the noise."""
    x = noisy
    for i, (kernel, bias) in enumerate(layers):
        if i > 0:
            x = jax.nn.relu(x)
        x = convolve(x, kernel) + bias[None, None, None]
    edge = len(layers)  # Each convolution loses a pixel on every side.
    return jnp.mean((x - (noisy - clean)[:, edge:-edge, edge:-edge]) ** 2)


DENOISER = task_of_examples(
    "denoiser",
    {"dataset": "china.jpg and flower.jpg"},
    batch=8,
    make_splits=_tiles,
    init=_init,
    score=_error,
    rate=2**-6,
    plain_rate=2**2,
)

"""Greydanus's convolutional network on MNIST-1D, a small analogue of MNIST.

The data, the network and its test accuracy of 94% are from Greydanus's repository,
https://github.com/greydanus/mnist1d. Its package generates the data offline. The
original goes through the training set in order, where we draw each batch at random.
Over ten seeds, Adam's mean accuracy was 93.6% in either way.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
from mnist1d.data import make_dataset

from experiments.networks.layers import (
    Layers,
    cross_entropy,
)
from experiments.networks.recipe import Recipe, constant
from experiments.networks.tasks.task import AuthorsAdam, Data, Publication, Task

BATCH = 100
CHANNELS = 25
KERNEL_WIDTHS = (5, 3, 3)
CLASSES = 10

_FINAL_LENGTH = 5  # What the three convolutions leave of a signal's 40 points.
_HELD_OUT = 800


def load(data_dir: Path | None) -> Data:
    """Returns 4,000 signals to train on and 1,000 to test on. It needs no folder."""
    dataset = make_dataset()
    return {
        "train_signals": jnp.asarray(dataset["x"], "float32"),
        "train_labels": jnp.asarray(dataset["y"], "int32"),
        "test_signals": jnp.asarray(dataset["x_test"], "float32"),
        "test_labels": jnp.asarray(dataset["y_test"], "int32"),
    }


def hold_out(data: Data) -> Data:
    """Returns the data for tuning, which has nothing of the test set."""
    return {
        "train_signals": data["train_signals"][_HELD_OUT:],
        "train_labels": data["train_labels"][_HELD_OUT:],
        "test_signals": data["train_signals"][:_HELD_OUT],
        "test_labels": data["train_labels"][:_HELD_OUT],
    }


def init(key: jax.Array) -> Layers:
    """Draws as PyTorch does. A kernel is a matrix from a patch to the channels."""
    first_width, *later_widths = KERNEL_WIDTHS
    shapes = [
        (first_width, CHANNELS),
        *((width * CHANNELS, CHANNELS) for width in later_widths),
        (_FINAL_LENGTH * CHANNELS, CLASSES),
    ]
    layers = []
    for i, (inputs, outputs) in enumerate(shapes):
        weight_key, bias_key = jax.random.split(jax.random.fold_in(key, i))
        bound = inputs**-0.5
        weight = jax.random.uniform(weight_key, (inputs, outputs), "float32", -1, 1)
        bias = jax.random.uniform(bias_key, (outputs,), "float32", -1, 1)
        layers.append((bound * weight, bound * bias))
    return layers


def convolve(x: jax.Array, kernel: jax.Array, width: int) -> jax.Array:
    """Convolves with stride 2 and padding 1. The axes are signal, place and channel.

    It is a product with patches, since XLA's own convolution is slow on a CPU.
    """
    padded = jnp.pad(x, ((0, 0), (1, 1), (0, 0)))
    num_starts = padded.shape[1] - width + 1
    shifted = [padded[:, i : i + num_starts : 2] for i in range(width)]
    return jnp.concatenate(shifted, axis=-1) @ kernel


def logits(layers: Layers, signals: jax.Array) -> jax.Array:
    *convolutions, (weight, bias) = layers
    x = signals[..., None]
    for (kernel, kernel_bias), width in zip(convolutions, KERNEL_WIDTHS, strict=True):
        x = jax.nn.relu(convolve(x, kernel, width) + kernel_bias[None, None])
    return x.reshape(len(x), -1) @ weight + bias[None]


def loss(layers: Layers, data: Data, *, key: jax.Array) -> jax.Array:
    rows = jax.random.randint(key, (BATCH,), 0, len(data["train_labels"]))
    scores = logits(layers, data["train_signals"][rows])
    return cross_entropy(scores, data["train_labels"][rows])


def test_error(layers: Layers, data: Data) -> jax.Array:
    """Returns the percentage of the test signals that are misclassified."""
    predictions = logits(layers, data["test_signals"]).argmax(axis=1)
    return 100 * jnp.mean(predictions != data["test_labels"])


def errors(layers: Layers, data: Data) -> dict[str, jax.Array]:
    """In a run for tuning, the data's test set is the part that was held out."""
    error = test_error(layers, data)
    return {"validation": error, "test": error}


MNIST1D = Task(
    "mnist1d",
    load,
    init,
    loss,
    errors,
    rate=1e-2,
    publication=Publication(
        source="Greydanus's CNN",
        error_name="test error, %",
        error=6.0,
        recipe=Recipe(steps=6000, schedule=constant),
        curve_error=test_error,
        authors_adam=AuthorsAdam((0.9, 0.999), rate=1e-2),
        hold_out=hold_out,
        tuning_seeds=3,  # One run's accuracy on 800 signals is too noisy to choose by.
    ),
)

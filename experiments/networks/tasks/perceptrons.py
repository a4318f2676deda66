"""A deep autoencoder and two classifiers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.data import bundled
from experiments.networks.layers import (
    Layers,
    cross_entropy,
    init_layers,
    perceptron,
)
from experiments.networks.tasks.examples import divide, task_of_examples
from experiments.networks.tasks.task import Data, Task


def _reconstruction(layers: Layers, images: jax.Array, _: jax.Array) -> jax.Array:
    """Half the squared error of an image."""
    return (
        jnp.sum((perceptron(jnp.tanh, layers, images) - images) ** 2, axis=1).mean() / 2
    )


def _cross_entropy(layers: Layers, inputs: jax.Array, labels: jax.Array) -> jax.Array:
    return cross_entropy(perceptron(jax.nn.relu, layers, inputs), labels)


def _mistakes(layers: Layers, inputs: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean(perceptron(jax.nn.relu, layers, inputs).argmax(axis=1) != labels)


def _teacher_data() -> Data:
    """Gaussian inputs, with labels drawn from the softmax of a random network."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(200_000, 32))
    hidden = np.tanh(inputs @ rng.normal(size=(32, 32)) / 3)
    logits = 0.7 * hidden @ rng.normal(size=(32, 10))
    return divide(
        (inputs, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)), 8192
    )


def _task(
    name: str,
    dataset: str,
    make_splits: Callable[[], Data],
    widths: list[int],
    ridge: float = 0.0,
    **fields: Any,
) -> Task:
    """Returns an autoencoder if the first and last widths agree, else a classifier."""
    classifies = widths[-1] != widths[0]

    def penalty(layers: Layers) -> jax.Array:
        return ridge / 2 * jnp.asarray(sum(jnp.sum(weight**2) for weight, _ in layers))

    return task_of_examples(
        name,
        {"dataset": dataset, "widths": widths, "ridge": ridge},
        batch=32,
        make_splits=make_splits,
        init=functools.partial(init_layers, widths),
        score=_cross_entropy if classifies else _reconstruction,
        penalty=penalty if ridge else None,
        extras={"test_mistakes": _mistakes} if classifies else None,
        **fields,
    )


AUTOENCODER = _task(
    "autoencoder",
    "digits",
    bundled.digits,
    widths=[64, 48, 24, 8, 24, 48, 64],
    rate=2**-6,
    plain_rate=2**-1,
    is_smooth=True,
)
CLASSIFIER = _task(
    "classifier",
    "a random teacher",
    _teacher_data,
    widths=[32, 64, 64, 10],
    rate=2**-8,
    plain_rate=2**-2,
)

# Only `network` trains this one.
DIGITS = _task(
    "classifier", "digits", bundled.digits, [64, 48, 48, 10], ridge=1e-4, rate=2**-8
)

"""A deep autoencoder and a classifier for scikit-learn's handwritten digits."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

BATCH = 32
Layers = list[tuple[jax.Array, jax.Array]]


class Split(NamedTuple):
    images: jax.Array
    labels: jax.Array


def digits() -> dict[str, Split]:
    """One fixed, stratified split: 1,077 to train, 360 to validate and 360 to test."""
    images, labels = load_digits(return_X_y=True)
    rest, rows = np.arange(len(labels)), {}
    for name in ("test", "validation"):
        rest, rows[name] = train_test_split(
            rest, test_size=360, stratify=labels[rest], random_state=0
        )
    return {
        name: Split(
            jnp.asarray(images[i] / 16, "float32"), jnp.asarray(labels[i], "int32")
        )
        for name, i in (rows | {"train": rest}).items()
    }


class Task(NamedTuple):
    """A multilayer perceptron and what it is trained for."""

    name: str
    widths: tuple[int, ...]
    activation: Callable[[jax.Array], jax.Array]
    ridge: float

    @property
    def classifies(self) -> bool:
        return self.widths[-1] != self.widths[0]

    def init(self, key: jax.Array) -> Layers:
        draw, shapes = (
            jax.nn.initializers.glorot_normal(),
            itertools.pairwise(self.widths),
        )
        return [
            (
                draw(jax.random.fold_in(key, i), shape, "float32"),
                jnp.zeros(shape[1], "float32"),
            )
            for i, shape in enumerate(shapes)
        ]

    def outputs(self, layers: Layers, x: jax.Array) -> jax.Array:
        for i, (weight, bias) in enumerate(layers):
            x = (self.activation(x) if i else x) @ weight + bias[None]
        return x

    def score(self, layers: Layers, split: Split) -> jax.Array:
        """The mean over images of the cross-entropy, or of half the squared error."""
        outputs = self.outputs(layers, split.images)
        if self.classifies:
            return optax.softmax_cross_entropy_with_integer_labels(
                outputs, split.labels
            ).mean()
        return jnp.sum((outputs - split.images) ** 2, axis=1).mean() / 2

    def loss(
        self, layers: Layers, data: dict[str, Split], *, key: jax.Array
    ) -> jax.Array:
        """The score on a minibatch drawn with replacement, plus the ridge."""
        train = data["train"]
        rows = jax.random.randint(key, (BATCH,), 0, len(train.labels))
        value = self.score(layers, Split(train.images[rows], train.labels[rows]))
        if self.ridge:
            value += self.ridge / 2 * sum(jnp.sum(weight**2) for weight, _ in layers)
        return value

    def measure(
        self, layers: Layers, _: object, data: dict[str, Split]
    ) -> dict[str, jax.Array]:
        """The score on each whole split, and a classifier's share of test mistakes."""
        scores = {name: self.score(layers, split) for name, split in data.items()}
        if self.classifies:
            guesses = self.outputs(layers, data["test"].images).argmax(axis=1)
            scores["test_mistakes"] = jnp.mean(guesses != data["test"].labels)
        return scores


TASKS = (
    Task("autoencoder", (64, 48, 24, 8, 24, 48, 64), jnp.tanh, 0.0),
    Task("classifier", (64, 48, 48, 10), jax.nn.relu, 1e-4),
)

"""The parts that several tasks build their networks from."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

Layers = list[tuple[jax.Array, jax.Array]]

# A TPU's default product rounds its inputs to bfloat16, and a GPU's to 10 bits.
matmul = functools.partial(jnp.matmul, precision="highest")


def init_layers(widths: Sequence[int], key: jax.Array) -> Layers:
    draw = jax.nn.initializers.glorot_normal()
    return [
        (
            draw(jax.random.fold_in(key, i), shape, "float32"),
            jnp.zeros(shape[1], "float32"),
        )
        for i, shape in enumerate(itertools.pairwise(widths))
    ]


def perceptron(
    activation: Callable[..., Any], layers: Layers, x: jax.Array
) -> jax.Array:
    for i, (weight, bias) in enumerate(layers):
        if i > 0:
            x = activation(x)
        x = matmul(x, weight) + bias[None]
    return x


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

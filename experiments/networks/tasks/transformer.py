"""Causal transformers that predict the next character of real text."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.data import bundled
from experiments.networks.layers import (
    cross_entropy,
    matmul,
)
from experiments.networks.tasks.examples import divide, task_of_examples
from experiments.networks.tasks.task import Data, Task
from experiments.results.job import Settings

SYMBOLS = 95  # The printable ASCII characters.
CONTEXT = 16
HEADS = 2


def init(
    key: jax.Array, width: int = 32, depth: int = 2, context: int = CONTEXT
) -> dict[str, Any]:
    block = {
        "qkv": (width, 3 * width),
        "mix": (width, width),
        "up": (width, 2 * width),
        "down": (2 * width, width),
    }
    shapes = {
        "symbols": (SYMBOLS, width),
        "places": (context, width),
        "blocks": [block] * depth,
        "head": (width, SYMBOLS),
    }
    flat, structure = jax.tree.flatten(shapes, is_leaf=lambda x: isinstance(x, tuple))

    def draw(key: jax.Array, shape: tuple[int, int]) -> jax.Array:
        return jax.random.normal(key, shape, "float32") * (2 * width) ** -0.5

    keys = jax.random.split(key, len(flat))
    return jax.tree.unflatten(structure, map(draw, keys, flat))


def score(params: dict[str, Any], windows: jax.Array) -> jax.Array:
    """The cross-entropy of each character, given those before it in its window."""
    # By products, as the gradient of a lookup is a slow scatter.
    hot = jax.nn.one_hot(windows, SYMBOLS, dtype=params["head"].dtype)
    x = matmul(hot[:, :-1], params["symbols"]) + params["places"][None]
    for block in params["blocks"]:
        x += matmul(_attend(matmul(_normalise(x), block["qkv"])), block["mix"])
        x += matmul(jax.nn.relu(matmul(_normalise(x), block["up"])), block["down"])
    return cross_entropy(matmul(_normalise(x), params["head"]), windows[:, 1:])


def _row_sums(x: jax.Array) -> jax.Array:
    """In the shape of ``x``. By a product, as a CPU sums short rows slowly."""
    return matmul(x, jnp.ones((x.shape[-1],) * 2, x.dtype))


def _normalise(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(_row_sums(x**2) / x.shape[-1] + 1e-6)


def _softmax(x: jax.Array) -> jax.Array:
    powers = jnp.exp(x - jax.lax.stop_gradient(x.max(axis=-1, keepdims=True)))
    return powers / _row_sums(powers)


def _attend(qkv: jax.Array) -> jax.Array:
    batch, length, _ = qkv.shape
    heads = qkv.reshape(batch, length, HEADS, -1).swapaxes(1, 2)
    q, k, v = jnp.split(heads, 3, axis=-1)
    logits = matmul(q, k.swapaxes(2, 3)) / q.shape[-1] ** 0.5
    causal = np.tri(length, dtype=bool)[None, None]
    mixed = matmul(_softmax(jnp.where(causal, logits, -1e9)), v)
    return mixed.swapaxes(1, 2).reshape(batch, length, -1)


def _windows(text: np.ndarray, context: int) -> Data:
    """The text cut into windows that share no character, in random order."""
    size = context + 1
    windows = text[: len(text) // size * size].reshape(-1, size).astype(np.int32)
    return divide((np.random.default_rng(0).permutation(windows),), 256)


def _task(
    name: str,
    dataset: str,
    read_text: Callable[[], np.ndarray],
    width: int,
    context: int,
    only_families: tuple[str, ...] | None = None,
) -> Task:
    """Returns a task that reads its text only when it is first needed."""
    text = functools.cache(read_text)
    task = task_of_examples(
        name,
        {"dataset": dataset},
        batch=8,
        make_splits=lambda: _windows(text(), context),
        init=functools.partial(init, width=width, context=context),
        score=score,
        rate=2**-7,
        only_families=only_families,
    )

    @functools.cache
    def describe() -> Settings:
        digest = hashlib.sha256(text().tobytes()).hexdigest()
        return task.describe() | {"sha256": digest}

    return dataclasses.replace(task, describe=describe)


SMALL = _task(
    "transformer", "the Python language reference", bundled.prose, 32, CONTEXT
)
LARGE = _task(
    "large-transformer",
    "Python's standard library",
    bundled.source_code,
    width=128,
    context=32,
    only_families=("aggadam", "aggmuon", "Adam", "Muon"),
)

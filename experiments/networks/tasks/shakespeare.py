"""A GPT that predicts the characters of Shakespeare, by nanoGPT's recipe for a CPU.

The recipe and its validation loss of 1.88 are from the README of Karpathy's nanoGPT,
https://github.com/karpathy/nanoGPT. That figure is an estimate from 20 batches. Ours
is the mean over the whole validation text.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.data import shakespeare_text
from experiments.networks.layers import (
    cross_entropy,
)
from experiments.networks.recipe import Recipe, cosine
from experiments.networks.tasks.task import AuthorsAdam, Data, Publication, Task

SYMBOLS = 65
LAYERS = 4
HEADS = 4
WIDTH = 128
CONTEXT = 64
BATCH = 12

_CURVE_WINDOWS = 20 * BATCH


def load(data_dir: Path | None) -> Data:
    """Returns the first 90% of the text to train on, and windows of the rest."""
    characters = np.frombuffer(shakespeare_text.load(data_dir).encode(), np.uint8)
    _, tokens = np.unique(characters, return_inverse=True)
    train, validation = np.split(tokens.astype(np.int32), [int(0.9 * len(tokens))])
    # Neighbouring windows share one character, so that each is predicted once.
    windows = np.lib.stride_tricks.sliding_window_view(validation, CONTEXT + 1)
    windows = np.random.default_rng(0).permutation(windows[::CONTEXT])
    return {"train": jnp.asarray(train), "validation": jnp.asarray(windows)}


def init(key: jax.Array) -> optax.Params:
    keys = iter(jax.random.split(key, 2 + 4 * LAYERS))

    def normal(rows: int, columns: int, deviation: float = 0.02) -> jax.Array:
        return deviation * jax.random.normal(next(keys), (rows, columns), "float32")

    # The two projections of each layer add to one stream, so they start smaller.
    projection_deviation = 0.02 / (2 * LAYERS) ** 0.5
    return {
        "symbols": normal(SYMBOLS, WIDTH),
        "positions": normal(CONTEXT, WIDTH),
        "layers": [
            {
                "attention_norm": jnp.ones(WIDTH, "float32"),
                "qkv": normal(WIDTH, 3 * WIDTH),
                "attention_out": normal(WIDTH, WIDTH, projection_deviation),
                "mlp_norm": jnp.ones(WIDTH, "float32"),
                "mlp_in": normal(WIDTH, 4 * WIDTH),
                "mlp_out": normal(4 * WIDTH, WIDTH, projection_deviation),
            }
            for _ in range(LAYERS)
        ],
        "final_norm": jnp.ones(WIDTH, "float32"),
    }


def logits(params: optax.Params, tokens: jax.Array) -> jax.Array:
    """Returns each position's scores for the next character."""
    # By a product, since the gradient of a lookup is a slow scatter.
    x = jax.nn.one_hot(tokens, SYMBOLS) @ params["symbols"] + params["positions"][None]
    x = x.reshape(-1, WIDTH)
    for layer in params["layers"]:
        qkv = _layer_norm(x, layer["attention_norm"]) @ layer["qkv"]
        x += _attend(qkv) @ layer["attention_out"]
        hidden = _layer_norm(x, layer["mlp_norm"]) @ layer["mlp_in"]
        x += jax.nn.gelu(hidden, approximate=False) @ layer["mlp_out"]
    scores = _layer_norm(x, params["final_norm"]) @ params["symbols"].T
    return scores.reshape(*tokens.shape, SYMBOLS)


def _layer_norm(x: jax.Array, scale: jax.Array) -> jax.Array:
    centred = x - x.mean(axis=-1, keepdims=True)
    variance = jnp.mean(centred**2, axis=-1, keepdims=True)
    return centred * jax.lax.rsqrt(variance + 1e-5) * scale[None]


def _attend(qkv: jax.Array) -> jax.Array:
    """Causal attention. The rows are the positions of one window after another."""
    by_head = qkv.reshape(-1, CONTEXT, 3, HEADS, WIDTH // HEADS)
    query, key, value = by_head.transpose(2, 0, 3, 1, 4)
    scores = query @ key.swapaxes(-1, -2) / (WIDTH // HEADS) ** 0.5
    is_past = np.tri(CONTEXT, dtype=bool)[None, None]
    mixed = jax.nn.softmax(jnp.where(is_past, scores, -1e9)) @ value
    return mixed.swapaxes(1, 2).reshape(-1, WIDTH)


def _loss_on(params: optax.Params, windows: jax.Array) -> jax.Array:
    return cross_entropy(logits(params, windows[:, :-1]), windows[:, 1:])


def loss(params: optax.Params, data: Data, *, key: jax.Array) -> jax.Array:
    starts = jax.random.randint(key, (BATCH, 1), 0, len(data["train"]) - CONTEXT)
    return _loss_on(params, data["train"][starts + jnp.arange(CONTEXT + 1)[None]])


def _mean_loss(params: optax.Params, windows: jax.Array) -> jax.Array:
    """Scores one window at a time within a batch, which keeps the memory small."""

    def window_loss(window: jax.Array) -> jax.Array:
        return _loss_on(params, window[None])

    return jax.lax.map(window_loss, windows, batch_size=BATCH).mean()


def errors(params: optax.Params, data: Data) -> dict[str, jax.Array]:
    """The published figure is a validation loss, so that serves as both errors."""
    validation_loss = _mean_loss(params, data["validation"])
    return {"validation": validation_loss, "test": validation_loss}


def curve_error(params: optax.Params, data: Data) -> jax.Array:
    return _mean_loss(params, data["validation"][:_CURVE_WINDOWS])


SHAKESPEARE = Task(
    "shakespeare",
    load,
    init,
    loss,
    errors,
    rate=4e-3,
    publication=Publication(
        source="nanoGPT's recipe for a CPU",
        error_name="validation loss",
        error=1.88,
        recipe=Recipe(
            steps=2000,
            schedule=functools.partial(cosine, end=0.1),
            clip=1.0,
            weight_decay=0.1,
        ),
        curve_error=curve_error,
        authors_adam=AuthorsAdam((0.9, 0.99), rate=1e-3),
        timing_steps=20,
    ),
)

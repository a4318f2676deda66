"""Fits a photograph with a coordinate network: tuned Adam, then the advised AggHB.

Takes about a minute. Needs scikit-learn and Pillow, which the `experiments` extra has.
The photograph is scikit-learn's china.jpg, by danielbuechele (CC BY 2.0).
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.ndimage import map_coordinates
from sklearn.datasets import load_sample_image

from agghb_optax import agghb, power_weights, sweep

STEPS, BATCH = 2000, 128


def advised(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    def betas(k: jax.Array) -> Any:  # The last one's memory grows from 10 steps to 100.
        return 0.0, 0.9, 1 - 1 / (10 + 90 * jnp.minimum(k / (0.3 * STEPS), 1))

    weights = lambda k: power_weights(betas(k), 0.25)
    return optax.chain(
        optax.scale_by_rms(0.999, eps_in_sqrt=False, bias_correction=True),
        optax.inject_hyperparams(agghb)(rate, betas, weights=weights, stacked=False),
    )


def sample(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Fourier features of random points, and the photograph's colour there."""
    square = load_sample_image("china.jpg")[21:405, 128:512] / 255 - 0.5
    image = square.reshape(64, 6, 64, 6, 3).mean(axis=(1, 3))
    points = jax.random.uniform(key, (count, 2))
    angles = points @ np.random.default_rng(0).normal(scale=10 * np.pi, size=(2, 32))
    colours = [map_coordinates(image[..., c], list(63 * points.T), 1) for c in range(3)]
    return jnp.hstack([jnp.sin(angles), jnp.cos(angles)]), jnp.stack(colours, axis=1)


def error(layers: Any, x: jax.Array, colours: jax.Array) -> jax.Array:
    for i, (weight, bias) in enumerate(layers):
        x = (jax.nn.relu(x) if i else x) @ weight + bias
    return jnp.mean((x - colours) ** 2)


def batch_error(
    layers: Any, x: jax.Array, colours: jax.Array, key: jax.Array
) -> jax.Array:
    rows = jax.random.randint(key, (BATCH,), 0, len(x))
    return error(layers, x[rows], colours[rows])


def main() -> None:
    keys = (jax.random.key(i) for i in itertools.count())
    train, validation, test = (sample(next(keys), n) for n in (200_000, 4096, 4096))
    draw = jax.nn.initializers.glorot_normal()
    layers = [(draw(next(keys), (64, n)), jnp.zeros(n)) for n in (64, 64, 3)]
    shape, batches = (
        optax.warmup_cosine_decay_schedule(0, 1, STEPS // 20, STEPS),
        next(keys),
    )

    errors = {}
    for name, make in {
        "Adam(b1=0.8)": functools.partial(optax.adam, b1=0.8),
        "Adam(b1=0.9)": optax.adam,
        "AggHB": advised,
    }.items():
        rates = 2.0 ** np.arange(-9, -3)
        scheduled = lambda rate, make=make: make(lambda k: rate * shape(k))
        runs = sweep(
            batch_error,
            layers,
            scheduled,
            rates,
            STEPS,
            args=train,
            key=batches,
            record_every=STEPS,
        )
        best = runs.best_index(
            jax.vmap(lambda own: error(own, *validation))(runs.params)
        )
        errors[name] = float(error(runs.select(best).params, *test))
        print(
            f"{name}: rate {rates[best]:.2g}, test error {errors[name]:.2e}", flush=True
        )
    print(
        f"AggHB over the better Adam: {errors.pop('AggHB') / min(errors.values()):.2f}"
    )


if __name__ == "__main__":
    main()

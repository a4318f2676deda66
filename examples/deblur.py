"""Deblurs a photograph, with every pixel kept in [0, 1] and no learning rate to tune.

It needs the extra ``experiments``, for the photograph and the picture::

    python examples/deblur.py

The photograph is scikit-learn's china.jpg, by danielbuechele (CC BY 2.0).
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

from agghb_optax import minimize, prox

BLUR_WIDTH = 2.0  # In pixels.
NOISE = 0.005
SMOOTHING = 3e-4


def blur(image: jax.Array) -> jax.Array:
    """A Gaussian blur, which wraps around at the edges."""
    rows = jnp.fft.fftfreq(image.shape[0])[:, None]
    columns = jnp.fft.rfftfreq(image.shape[1])
    response = jnp.exp(-2 * (jnp.pi * BLUR_WIDTH) ** 2 * (rows**2 + columns**2))
    return jnp.fft.irfft2(response * jnp.fft.rfft2(image), image.shape)


def loss(image: jax.Array, observed: jax.Array) -> jax.Array:
    """The misfit, plus a total variation that is rounded off to be smooth."""
    misfit = jnp.sum((blur(image) - observed) ** 2) / 2
    slopes = jnp.stack([image - jnp.roll(image, 1, axis) for axis in (0, 1)])
    variation = jnp.sum(jnp.sqrt(jnp.sum(slopes**2, axis=0) + 0.01**2))
    return misfit + SMOOTHING * variation


def psnr(image: jax.Array, original: jax.Array) -> float:
    return float(-10 * jnp.log10(jnp.mean((image - original) ** 2)))


def main(path: Path = Path("deblur.png")) -> None:
    original = jnp.asarray(
        load_sample_image("china.jpg")[60:316, 70:326].mean(-1) / 255
    )
    noise = np.random.default_rng(0).normal(scale=NOISE, size=original.shape)
    observed = blur(original) + noise

    pixel_range = prox.box(0.0, 1.0)
    result = minimize(loss, observed, pixel_range, args=(observed,), tolerance=1e-3)

    titles = {
        "original": original,
        f"blurred: {psnr(observed, original):.1f} dB": observed,
        f"restored: {psnr(result.params, original):.1f} dB": result.params,
    }
    figure = Figure(figsize=(9, 3.45), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)
    print(f"{', '.join(list(titles)[1:])}, after {result.num_gradients} gradients.")
    print(f"See {path}")


if __name__ == "__main__":
    main()

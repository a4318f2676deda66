"""Twelve problems of the form ``loss + penalty``, or ``loss`` in a box.

The constants of `auto_agghb` and of FISTA were chosen on the `TUNING` half alone.
Features are standardised, unless they are all in [0, 1]. An intercept is not penalised.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage
from sklearn.datasets import load_diabetes, load_digits
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import PolynomialFeatures, scale

from agghb_optax import prox
from experiments.data import bundled
from experiments.data.dataset import Dataset
from experiments.problems import logistic

# Returns one of the paper's data sets, by its name.
Load: TypeAlias = Callable[[str], Dataset]
Problem = TypeVar("Problem")

_SHARE = 0.01  # A penalty's strength, over the least that sets all weights to zero.


class Composite(NamedTuple):
    """Minimise ``loss(x, *args) + prox.penalty(x)``, from ``start``.

    Attributes:
        L: A bound on the loss's curvature, or None if there is none.
        bounds: Those of the box, if the prox is one.
    """

    loss: Callable[..., jax.Array]
    args: tuple[Any, ...]
    start: np.ndarray
    prox: Any
    L: float | None
    bounds: tuple[float, float] | None = None


# Linear models with an l1 penalty


def _sparse_model(
    error: Callable[[jax.Array, jax.Array], jax.Array],
    curvature: float | None,
    features: np.ndarray,
    targets: np.ndarray,
) -> Composite:
    """Fits ``error(prediction, target)``, whose curvature is at most as given."""

    def loss(x: jax.Array, matrix: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.mean(error(matrix @ x, targets))

    matrix = _with_intercept(features)
    start = np.zeros(matrix.shape[1])
    slopes = jax.grad(loss)(start, matrix, targets)
    strengths = np.full(len(start), _SHARE * float(abs(slopes[:-1]).max()))
    strengths[-1] = 0
    L = None if curvature is None else curvature * _squared_norm(matrix) / len(matrix)
    return Composite(loss, (matrix, targets), start, prox.l1(strengths), L)


def lasso_diabetes(load: Load) -> Composite:
    """Lasso on the diabetes data, with all products of two features."""
    return _sparse_model(optax.l2_loss, 1, *_diabetes())


def lasso_madelon(load: Load) -> Composite:
    """Lasso on madelon, with the labels as targets."""
    return _sparse_model(optax.l2_loss, 1, *_standardised(load("madelon")))


def logistic_a9a(load: Load) -> Composite:
    """l1-logistic regression on a9a, with no intercept."""
    problem = logistic.make_problem(load("a9a"), "convex")
    start = np.zeros(problem.A.shape[1])
    slopes = jax.grad(logistic.loss)(start, *problem.args())
    penalty = prox.l1(_SHARE * float(abs(slopes).max()))
    return Composite(logistic.loss, problem.args(), start, penalty, problem.L)


def logistic_cancer(load: Load) -> Composite:
    """l1-logistic regression on the breast cancer data."""

    def error(prediction: jax.Array, label: jax.Array) -> jax.Array:
        return jax.nn.softplus(-label * prediction)

    return _sparse_model(error, 1 / 4, *_standardised(bundled.breast_cancer()))


def poisson_digits(load: Load) -> Composite:
    """l1-Poisson regression of the ink in a digit's middle on its other pixels."""

    def error(prediction: jax.Array, count: jax.Array) -> jax.Array:
        return jnp.exp(prediction) - count * prediction

    images, _ = load_digits(return_X_y=True)
    middle = 36
    return _sparse_model(
        error, None, np.delete(images, middle, 1) / 16, images[:, middle]
    )


def sigmoid_australian(load: Load) -> Composite:
    """Non-convex: a sigmoid loss with an l1 penalty, on australian."""

    def error(prediction: jax.Array, label: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(-label * prediction)

    return _sparse_model(error, 3**0.5 / 18, *_standardised(load("australian")))


def cauchy_diabetes(load: Load) -> Composite:
    """Non-convex: robust regression with Cauchy's loss and an l1 penalty."""

    def error(prediction: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.log1p((prediction - target) ** 2)

    return _sparse_model(error, 2, *_diabetes())


def group_lasso_digits(load: Load) -> Composite:
    """Softmax regression on the digits, with a group for each pixel's ten weights."""

    def loss(x: jax.Array, matrix: jax.Array, labels: jax.Array) -> jax.Array:
        return jnp.mean(
            optax.softmax_cross_entropy_with_integer_labels(matrix @ x, labels)
        )

    images, labels = load_digits(return_X_y=True)
    matrix = _with_intercept(images / 16)
    start = np.zeros((matrix.shape[1], 10))
    slopes = np.linalg.norm(jax.grad(loss)(start, matrix, labels), axis=1)
    strengths = np.full((len(start), 1), _SHARE * slopes[:-1].max())
    strengths[-1] = 0
    L = _squared_norm(matrix) / len(matrix) / 2
    return Composite(loss, (matrix, labels), start, prox.group_lasso(strengths), L)


# Problems in a box


def nnls_digits(load: Load) -> Composite:
    """Non-negative least squares: one digit as a sum of 1,000 others."""

    def loss(x: jax.Array, matrix: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.sum(optax.l2_loss(matrix @ x, target))

    images = load_digits().data / 16
    matrix = images[:1000].T
    args = (matrix, images[1000])
    return _in_box(loss, args, np.zeros(1000), _squared_norm(matrix), (0, np.inf))


def svm_australian(load: Load) -> Composite:
    """The dual of a linear SVM on australian, with C = 1."""
    features, labels = _standardised(load("australian"))
    return _svm_dual(features @ features.T, labels, C=1)


def svm_cancer(load: Load) -> Composite:
    """The dual of a Gaussian-kernel SVM on the breast cancer data, with C = 10."""
    features, labels = _standardised(bundled.breast_cancer())
    return _svm_dual(rbf_kernel(features), labels, C=10)


def deblur(load: Load) -> Composite:
    """Deblurring a noisy photograph of 128 × 128 pixels in [0, 1]."""

    def loss(x: jax.Array, blur: jax.Array, blurred: jax.Array) -> jax.Array:
        roughness = sum(jnp.sum(jnp.diff(x, axis=axis) ** 2) for axis in (0, 1))
        return jnp.sum(optax.l2_loss(blur @ x @ blur.T, blurred)) + 1e-4 * roughness

    grey = bundled.photographs()[0, 21:405, 128:512].mean(axis=-1)
    sharp = grey.reshape(128, 3, 128, 3).mean(axis=(1, 3))
    blur = ndimage.gaussian_filter1d(np.eye(128), sigma=2, axis=0)
    noise = np.random.default_rng(0).normal(scale=0.01, size=sharp.shape)
    args = (blur, blur @ sharp @ blur.T + noise)
    return _in_box(loss, args, np.full_like(sharp, 0.5), 1 + 16e-4, (0, 1))


def _svm_dual(kernel: np.ndarray, labels: np.ndarray, C: float) -> Composite:
    """The 1 that is added to the kernel stands for an intercept."""

    def loss(x: jax.Array, matrix: jax.Array) -> jax.Array:
        return x @ matrix @ x / 2 - jnp.sum(x)

    matrix = np.outer(labels, labels) * (kernel + 1)
    L = _squared_norm(matrix) ** 0.5
    return _in_box(loss, (matrix,), np.zeros(len(labels)), L, (0, C))


def _in_box(
    loss: Callable[..., jax.Array],
    args: tuple[Any, ...],
    start: np.ndarray,
    L: float,
    bounds: tuple[float, float],
) -> Composite:
    return Composite(loss, args, start, prox.box(*bounds), L, bounds)


# Data


def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    features, targets = load_diabetes(return_X_y=True)
    products = PolynomialFeatures(2, include_bias=False).fit_transform(features)
    return scale(products), scale(targets)


def _standardised(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    return scale(dataset.features.toarray()), dataset.labels


def _with_intercept(features: np.ndarray) -> np.ndarray:
    return np.column_stack([features, np.ones(len(features))])


def _squared_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2) ** 2)


def by_name(
    *makers: Callable[[Load], Problem], prefix: str = ""
) -> dict[str, Callable[[Load], Problem]]:
    return {prefix + maker.__name__.replace("_", "-"): maker for maker in makers}


TUNING = by_name(
    lasso_diabetes,
    logistic_a9a,
    nnls_digits,
    svm_australian,
    deblur,
    sigmoid_australian,
)
UNSEEN = by_name(
    lasso_madelon,
    logistic_cancer,
    poisson_digits,
    group_lasso_digits,
    svm_cancer,
    cauchy_diabetes,
)
PROBLEMS = TUNING | UNSEEN

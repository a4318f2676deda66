"""Eighteen problems in their data's own units, in two halves of the same kinds.

The constants of `minimize` were chosen without the `UNSEEN` half. No feature is centred
or scaled. A linear model starts at zero, and its last weight is a free intercept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from matplotlib import cbook
from sklearn import datasets, linear_model

from agghb_optax import prox
from experiments.solvers.problems import Load, by_name

# A penalty's strength, over the median of the slopes at the best model with no weights.
_SHARE = 0.01


class Raw(NamedTuple):
    """Minimise ``loss(x, *args)`` and these penalties, within these bounds.

    Attributes:
        l1, ridge: The strengths of an elastic net.
        rows: The strengths of a group lasso on the rows. It excludes the other fields.
        model: An estimator of scikit-learn that solves the same problem.
    """

    loss: Callable[..., jax.Array]
    args: tuple[Any, ...]
    start: np.ndarray
    l1: np.ndarray | None = None
    ridge: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    rows: np.ndarray | None = None
    model: Any = None

    @property
    def prox(self) -> Any:
        if self.rows is not None:
            return prox.group_lasso(self.rows)
        if all(x is None for x in (self.l1, self.ridge, self.lower, self.upper)):
            return None
        return prox.elastic_net(self.l1, self.ridge, lower=self.lower, upper=self.upper)

    def objective(self, x: jax.Array, *args: Any) -> jax.Array:
        return self.loss(x, *args) + (0 if self.prox is None else self.prox.penalty(x))


# Linear models


def _linear_model(
    error: Callable[[jax.Array, jax.Array], jax.Array],
    features: np.ndarray,
    targets: np.ndarray,
) -> Raw:
    """Fits ``error(prediction, target)``. A matrix of targets has a column for each."""

    def loss(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.sum(error(features @ x[:-1] + x[-1], targets)) / len(targets)

    start = np.zeros((features.shape[1] + 1, *targets.shape[1:]))
    return Raw(loss, (features, targets.astype(float)), start)


def _strength(features: np.ndarray, residuals: np.ndarray) -> float:
    """``residuals`` are the slopes of the errors, up to a constant."""
    slopes = features.T @ (residuals - residuals.mean(axis=0)) / len(features)
    return _SHARE * float(np.median(abs(slopes)))


def _on_weights(problem: Raw, value: float, on_intercept: float = 0.0) -> np.ndarray:
    column = np.append(np.full(len(problem.start) - 1, value), on_intercept)
    return column if problem.start.ndim == 1 else column[:, None]


def _logistic(features: np.ndarray, labels: np.ndarray) -> Raw:
    problem = _linear_model(optax.sigmoid_binary_cross_entropy, features, labels)
    strength = _strength(features, labels)
    model = linear_model.LogisticRegression(
        C=1 / (strength * len(labels)),
        l1_ratio=1,
        solver="liblinear",
        intercept_scaling=1e4,  # liblinear penalises the intercept, but then hardly.
        random_state=0,
    )
    return problem._replace(l1=_on_weights(problem, strength), model=model)


def _elastic_net(features: np.ndarray, targets: np.ndarray, l1_ratio: float) -> Raw:
    problem = _linear_model(optax.l2_loss, features, targets)
    alpha = _strength(features, targets) / l1_ratio
    return problem._replace(
        l1=_on_weights(problem, alpha * l1_ratio),
        ridge=None if l1_ratio == 1 else _on_weights(problem, alpha * (1 - l1_ratio)),
        model=linear_model.ElasticNet(alpha, l1_ratio=l1_ratio),
    )


def _poisson_error(prediction: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.exp(prediction) - count * prediction


def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    return datasets.load_diabetes(return_X_y=True, scaled=False)


def _one_column_on_the_rest(
    table: np.ndarray, column: int
) -> tuple[np.ndarray, np.ndarray]:
    return np.delete(table, column, axis=1), table[:, column]


def lasso_diabetes(load: Load) -> Raw:
    """Lasso on the diabetes data."""
    return _elastic_net(*_diabetes(), l1_ratio=1)


def elastic_net_cancer(load: Load) -> Raw:
    """Elastic net for a tumour's worst texture, from its 29 other measurements."""
    table = datasets.load_breast_cancer().data
    return _elastic_net(*_one_column_on_the_rest(table, 21), l1_ratio=0.5)


def logistic_australian(load: Load) -> Raw:
    """l1-logistic regression on australian."""
    dataset = load("australian")
    return _logistic(dataset.features.toarray(), (dataset.labels > 0).astype(float))


def logistic_cancer(load: Load) -> Raw:
    """l1-logistic regression on the breast cancer data."""
    return _logistic(*datasets.load_breast_cancer(return_X_y=True))


def huber_wine(load: Load) -> Raw:
    """Huber regression with an l1 penalty, for a wine's alcohol from its chemistry."""
    features, targets = _one_column_on_the_rest(datasets.load_wine().data, 0)
    problem = _linear_model(optax.huber_loss, features, targets)
    return problem._replace(l1=_on_weights(problem, _strength(features, targets)))


def poisson_diabetes(load: Load) -> Raw:
    """l1-Poisson regression on the diabetes data."""
    features, counts = _diabetes()
    problem = _linear_model(_poisson_error, features, counts)
    return problem._replace(l1=_on_weights(problem, _strength(features, counts)))


def _non_negative_lasso(features: np.ndarray, targets: np.ndarray) -> Raw:
    problem = _elastic_net(features, targets, l1_ratio=1)
    problem.model.set_params(positive=True)
    return problem._replace(lower=_on_weights(problem, 0.0, on_intercept=-np.inf))


def positive_lasso_cancer(load: Load) -> Raw:
    """Non-negative lasso for a tumour's worst area, from its ten mean measurements."""
    table = datasets.load_breast_cancer().data
    return _non_negative_lasso(table[:, :10], table[:, 23])


def positive_lasso_wine(load: Load) -> Raw:
    """Non-negative lasso for the intensity of a wine's colour."""
    return _non_negative_lasso(*_one_column_on_the_rest(datasets.load_wine().data, 9))


def group_softmax_wine(load: Load) -> Raw:
    """Softmax regression for a wine's cultivar, with a group for each feature."""
    features, labels = datasets.load_wine(return_X_y=True)
    targets = np.eye(3)[labels]
    problem = _linear_model(optax.softmax_cross_entropy, features, targets)
    return problem._replace(rows=_on_weights(problem, _strength(features, targets)))


def multi_task_diabetes(load: Load) -> Raw:
    """Multi-task lasso for six blood serum values, from age, sex, BMI and pressure."""
    table, _ = _diabetes()
    features, targets = table[:, :4], table[:, 4:]
    problem = _linear_model(optax.l2_loss, features, targets)
    strength = _strength(features, targets)
    model = linear_model.MultiTaskLasso(strength)
    return problem._replace(rows=_on_weights(problem, strength), model=model)


def poisson_wine(load: Load) -> Raw:
    """No prox: Poisson regression for a wine's magnesium."""
    features, counts = _one_column_on_the_rest(datasets.load_wine().data, 4)
    model = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky")
    return _linear_model(_poisson_error, features, counts)._replace(model=model)


def gamma_diabetes(load: Load) -> Raw:
    """No prox: Gamma regression on the diabetes data."""

    def error(prediction: jax.Array, target: jax.Array) -> jax.Array:
        return target * jnp.exp(-prediction) + prediction

    model = linear_model.GammaRegressor(alpha=0, solver="newton-cholesky")
    return _linear_model(error, *_diabetes())._replace(model=model)


# Curves in a box


def _curve(
    curve: Callable[[jax.Array, jax.Array], jax.Array],
    data: tuple[np.ndarray, np.ndarray],
    *parameters: tuple[float, float, float],
) -> Raw:
    """Each parameter is given as its lower bound, its start and its upper bound."""

    def loss(x: jax.Array, inputs: jax.Array, outputs: jax.Array) -> jax.Array:
        return jnp.mean(optax.l2_loss(curve(x, inputs), outputs))

    lower, start, upper = np.array(parameters, float).T
    return Raw(loss, data, start, lower=lower, upper=upper)


def _stocks() -> np.ndarray:
    """Matplotlib's monthly prices from Yahoo Finance: eight shares and two indices."""
    path = cbook.get_sample_data("Stocks.csv", asfileobj=False)
    prices = np.genfromtxt(path, delimiter=",", skip_header=2, usecols=range(1, 11))
    return prices[np.isfinite(prices[:, 0])]


def growth_nasdaq(load: Load) -> Raw:
    """An exponential and a constant, for the NASDAQ index against days since 1990."""
    index = _stocks()[:, -1]
    data = (30.44 * np.arange(len(index)), index)
    return _curve(
        lambda x, days: x[0] * jnp.exp(x[1] * days) + x[2],
        data,
        (0, 500, 1e4),
        (0, 1e-4, 1e-3),
        (0, 0, 1e4),
    )


def saturation_wine(load: Load) -> Raw:
    """A logistic curve and a constant, for a wine's alcohol against its proline."""
    table = datasets.load_wine().data
    return _curve(
        lambda x, proline: x[0] * jax.nn.sigmoid(x[1] * (proline - x[2])) + x[3],
        (table[:, 12], table[:, 0]),
        (0, 1, 10),
        (0, 1e-2, 1),
        (0, 1000, 2000),
        (0, 10, 20),
    )


# Mixtures


def _gaussian_mixture(samples: np.ndarray) -> Raw:
    """The parameters are the first part's share, two means and two deviations."""

    def loss(x: jax.Array, samples: jax.Array) -> jax.Array:
        log_shares = jnp.log(jnp.stack([x[0], 1 - x[0]]))
        parts = log_shares + norm.logpdf(samples[:, None], x[1:3], x[3:])
        return -jnp.mean(jax.nn.logsumexp(parts, axis=1))

    spread = samples.std()
    start = np.array([0.5, *np.quantile(samples, [0.25, 0.75]), spread, spread])
    lower = np.array([0.01, -np.inf, -np.inf, spread / 100, spread / 100])
    upper = np.array([0.99, *[np.inf] * 4])
    return Raw(loss, (samples,), start, lower=lower, upper=upper)


def mixture_proline(load: Load) -> Raw:
    """The likelihood of two Gaussians, for the proline of wines."""
    return _gaussian_mixture(datasets.load_wine().data[:, 12])


def mixture_area(load: Load) -> Raw:
    """The likelihood of two Gaussians, for the area of tumours."""
    return _gaussian_mixture(datasets.load_breast_cancer().data[:, 3])


# Portfolios, in numbers of shares and in dollars


def _mean_variance(prices: np.ndarray) -> tuple[Raw, np.ndarray]:
    """Returns the problem with no prox, and today's prices."""

    def loss(x: jax.Array, means: jax.Array, covariance: jax.Array) -> jax.Array:
        risk_aversion = 1e-4  # Per dollar.
        return risk_aversion * x @ covariance @ x / 2 - means @ x

    prices = prices[np.isfinite(prices).all(axis=1)]
    gains = prices[-1] * np.diff(prices, axis=0) / prices[:-1]
    args = (gains.mean(axis=0), np.cov(gains.T))
    return Raw(loss, args, np.zeros(prices.shape[1])), prices[-1]


def portfolio_long(load: Load) -> Raw:
    """A mean-variance portfolio of nine assets since 2004, with no short sales."""
    problem, _ = _mean_variance(np.delete(_stocks(), 5, axis=1))
    return problem._replace(lower=np.zeros(9))


def portfolio_fees(load: Load) -> Raw:
    """One of ten assets since 2016, with a fee of 0.1%, and $50,000 at most in each."""
    problem, prices = _mean_variance(_stocks())
    return problem._replace(l1=1e-3 * prices, lower=-5e4 / prices, upper=5e4 / prices)


TUNING = by_name(
    lasso_diabetes,
    logistic_australian,
    huber_wine,
    positive_lasso_cancer,
    group_softmax_wine,
    poisson_wine,
    growth_nasdaq,
    mixture_proline,
    portfolio_long,
    prefix="raw-",
)
UNSEEN = by_name(
    elastic_net_cancer,
    logistic_cancer,
    poisson_diabetes,
    positive_lasso_wine,
    multi_task_diabetes,
    gamma_diabetes,
    saturation_wine,
    mixture_area,
    portfolio_fees,
    prefix="raw-",
)
PROBLEMS = TUNING | UNSEEN

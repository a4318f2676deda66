"""`minimize` in three uses: a derivative, a cross-validation, and a large problem."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from sklearn import datasets, linear_model, model_selection
from sklearn.exceptions import ConvergenceWarning

from agghb_optax import minimize, prox
from benchmarks.timing import interleave, ratio
from experiments.data import bundled
from experiments.results.markdown import table
from experiments.solvers import curves, methods, raw_jobs

_FOLDS, _STRENGTHS = 5, 20


def solver_tables(rounds: int) -> Iterator[str]:
    yield _derivative_table(rounds)
    with jax.enable_x64():
        yield _derivative_table(rounds)
        yield _cross_validation_table(max(1, rounds // 5))
        yield _large_table(side=1000, steps=400)


def _waiting(function: Callable[..., Any], *args: object) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(function(*args))


def _derivative_table(rounds: int) -> str:
    """The slope of a lasso's validation error in its strength, with the solve."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 200)) + 0.7 * rng.normal(size=(200, 1))
    targets = features[:, :8] @ rng.normal(0, 2, size=8) + rng.normal(size=200)
    (A, V), (b, v) = np.split(features, 2), np.split(targets, 2)
    start, strength = jnp.zeros(200), 0.05

    def misfit(w: jax.Array, A: Any, b: Any) -> jax.Array:
        return jnp.mean((A @ w - b) ** 2) / 2

    def ours(tolerance: float | None, strength: jax.Array) -> jax.Array:
        lasso = prox.l1(strength)
        return minimize(misfit, start, lasso, args=(A, b), tolerance=tolerance).params

    def theirs(options: dict[str, float], strength: jax.Array) -> jax.Array:
        jaxopt = methods.jaxopt()
        solver = jaxopt.ProximalGradient(misfit, jaxopt.prox.prox_lasso, **options)
        return solver.run(start, strength, jnp.asarray(A), jnp.asarray(b)).params

    def slope_of(fit: Callable[[jax.Array], jax.Array]) -> Callable[[], Any]:
        return _waiting(jax.jit(jax.grad(lambda s: misfit(fit(s), V, v))), strength)

    slopes = {
        "JAXopt": slope_of(functools.partial(theirs, {})),
        "JAXopt, tol=1e-8": slope_of(
            functools.partial(theirs, {"tol": 1e-8, "maxiter": 10**4})
        ),
        "minimize": slope_of(functools.partial(ours, None)),
        "minimize, tolerance=1e-4": slope_of(functools.partial(ours, 1e-4)),
    }
    # On the solution's support, the slope has a closed form.
    w = (
        linear_model.Lasso(strength, fit_intercept=False, tol=1e-14, max_iter=10**6)
        .fit(A, b)
        .coef_
    )
    support = A[:, w != 0]
    change = -len(b) * np.linalg.solve(support.T @ support, np.sign(w[w != 0]))
    exact = (V.T @ (V @ w - v) / len(v))[w != 0] @ change
    times = interleave(slopes, rounds)
    rows = [
        [
            name,
            f"{1e3 * np.median(times[name]):.1f}",
            ratio(times, name, "JAXopt"),
            f"{abs(slope() / exact - 1):.0e}",
        ]
        for name, slope in slopes.items()
    ]
    return table(
        [f"derivative, {start.dtype}", "ms", "time / JAXopt", "relative error"], rows
    )


def _cross_validation_table(rounds: int) -> str:
    """100 fits in raw units. The excess is that of the worst objective over ours."""
    diabetes = datasets.load_diabetes(return_X_y=True, scaled=False)
    cancer = datasets.load_breast_cancer(return_X_y=True)

    def logistic(strength: float, num_rows: int) -> Any:
        return linear_model.LogisticRegression(
            C=1 / (strength * num_rows),
            l1_ratio=1,
            solver="liblinear",
            intercept_scaling=1e4,
            random_state=0,
        )

    cases = {
        "lasso, diabetes": (
            diabetes,
            lambda z, y: (z - y) ** 2 / 2,
            np.geomspace(0.01, 100, _STRENGTHS),
            lambda strength, _: linear_model.Lasso(strength),
        ),
        "l1-logistic, breast cancer": (
            cancer,
            lambda z, y: jax.nn.softplus(z) - y * z,
            np.geomspace(1e-3, 1, _STRENGTHS),
            logistic,
        ),
    }
    rows = [[name, *_cross_validate(*case, rounds)] for name, case in cases.items()]
    header = [
        "100 fits",
        "minimize, s",
        "converged",
        "time / scikit-learn",
        "scikit-learn's excess",
    ]
    return table(header, rows)


def _cross_validate(
    data: tuple[np.ndarray, np.ndarray],
    error: Callable[..., jax.Array],
    strengths: np.ndarray,
    make_model: Callable[[float, int], Any],
    rounds: int,
) -> list[str]:
    features, targets = data
    folds = [rows for rows, _ in model_selection.KFold(_FOLDS).split(features)]
    masks = np.array([np.isin(np.arange(len(targets)), rows) for rows in folds], float)
    start = {"w": np.zeros(features.shape[1]), "b": 0.0}

    def loss(model: dict[str, Any], mask: jax.Array) -> jax.Array:
        return mask @ error(features @ model["w"] + model["b"], targets) / mask.sum()

    def fit(mask: jax.Array, strength: jax.Array) -> Any:
        return minimize(loss, start, prox.l1({"w": strength, "b": None}), args=(mask,))

    def theirs() -> list[list[Any]]:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return [
                [
                    make_model(s, len(rows)).fit(features[rows], targets[rows])
                    for s in strengths
                ]
                for rows in folds
            ]

    def objective(model: Any, mask: Any, strength: float) -> jax.Array:
        params = {"w": model.coef_.ravel(), "b": model.intercept_}
        return loss(params, mask) + strength * abs(params["w"]).sum()

    ours = _waiting(
        jax.jit(jax.vmap(jax.vmap(fit, (None, 0)), (0, None))), masks, strengths
    )
    times = interleave({"ours": ours, "theirs": theirs}, rounds)
    solutions = ours()
    their_values = [
        [objective(model, mask, s) for model, s in zip(models, strengths, strict=True)]
        for models, mask in zip(theirs(), masks, strict=True)
    ]
    excess = np.max(np.array(their_values) / solutions.value - 1)
    seconds = np.median(times["ours"])
    return [
        f"{seconds:.2g}",
        f"{solutions.converged.sum()}",
        ratio(times, "ours", "theirs"),
        f"{excess:.0e}",
    ]


def _large_table(side: int, steps: int) -> str:
    """Denoising a photograph in [0, 1], whose pixels' noise spans two decades."""
    grey = bundled.photographs()[0].mean(axis=-1)
    sharp = ndimage.zoom(grey, side / np.array(grey.shape), order=1)
    rng = np.random.default_rng(0)
    noise = 10 ** rng.uniform(-2.5, -0.5, sharp.shape)
    noisy = sharp + noise * rng.normal(size=sharp.shape)

    def loss(x: jax.Array, noisy: jax.Array, noise: jax.Array) -> jax.Array:
        roughness = sum(jnp.sum(jnp.diff(x, axis=axis) ** 2) for axis in (0, 1))
        return jnp.sum(((x - noisy) / noise) ** 2) + 300 * roughness

    task = curves.Task(
        loss, loss, jax.device_put((noisy, noise)), np.full_like(sharp, 0.5)
    )
    theirs = curves.follow_lbfgsb(task, (0, 1), steps // 2, raw_jobs.DEFAULT_MEMORY)
    ours = curves.follow_minimize(task, prox.box(0.0, 1.0), steps, [theirs])
    target = curves.target_for([ours, theirs])
    rows = []
    for name, curve in (("minimize", ours), ("SciPy's L-BFGS-B", theirs)):
        gradients = curves.arrival(curve.errors, target)
        seconds = "never" if gradients is None else f"{curve.seconds(gradients):.3g}"
        rows.append([name, f"{gradients or 'never'}", seconds])
    return table([f"{sharp.size:,} variables", "gradients", "seconds"], rows)

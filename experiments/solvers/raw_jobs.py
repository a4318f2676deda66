"""The solvers of a problem in raw units. Each may take twice ``--steps`` gradients.

The ablation runs in *ideal scales*, which give the Hessian at the solution a diagonal
of 1. No solver could know those beforehand. They are free, and nothing is centred.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from agghb_optax import minimize
from experiments.results.job import Job, Progress, Values
from experiments.solvers import curves, methods, raw_problems
from experiments.solvers.curves import Curve, Task
from experiments.solvers.methods import Solver
from experiments.solvers.problems import Load
from experiments.solvers.raw_problems import Raw

MINIMIZE = "minimize"
AUTO = "auto_agghb"
LBFGSB = "L-BFGS-B"
JAXOPT_LBFGSB = "JAXopt LBFGSB"
JAXOPT_FISTA = "JAXopt ProximalGradient"
OPTAX_LBFGS = "optax.lbfgs"
# Each L-BFGS-B also runs with its default memory, which makes a step cheaper.
DEFAULT_MEMORY = 10
DEFAULT_LBFGSB = f"{LBFGSB}, memory {DEFAULT_MEMORY}"
DEFAULT_JAXOPT_LBFGSB = f"{JAXOPT_LBFGSB}, memory {DEFAULT_MEMORY}"
PEERS = (
    LBFGSB,
    DEFAULT_LBFGSB,
    JAXOPT_LBFGSB,
    DEFAULT_JAXOPT_LBFGSB,
    JAXOPT_FISTA,
    OPTAX_LBFGS,
)

SCALED_LBFGSB = "L-BFGS-B, ideal scales"
SCALED_BETAS = {
    "auto_agghb, ideal scales": None,
    **{
        f"betas {x}, ideal scales": x for x in ((0.0, 0.999), (0.999,), (0.99,), (0.9,))
    },
}


def job(name: str, load: Load, steps: int) -> Job:
    def compute(progress: Progress) -> Values:
        with jax.enable_x64():
            problem = raw_problems.PROBLEMS[name](load)
            return _compare(problem, 2 * steps, progress)

    half = "tuning" if name in raw_problems.TUNING else "unseen"
    settings = {"problem": name, "part": f"raw {half}", "steps": steps}
    return Job(name, settings, compute, runs_alone=True)


def _compare(problem: Raw, cap: int, progress: Progress) -> Values:
    task = as_task(problem)
    found = {AUTO: _follow(methods.auto(problem.prox), task, cap)}
    progress(1, 4, "peers")
    fista = methods.jaxopt_fista(problem.prox, _bound_loss(task))
    found[JAXOPT_FISTA] = _follow(fista, task, cap)
    if problem.prox is None:
        found[OPTAX_LBFGS] = _follow(methods.lbfgs(), task, cap)
    if problem.rows is None:
        smooth, bounds = in_a_box(problem)
        for in_scipy, in_jaxopt, memory in (
            (LBFGSB, JAXOPT_LBFGSB, methods.LBFGSB_MEMORY),
            (DEFAULT_LBFGSB, DEFAULT_JAXOPT_LBFGSB, DEFAULT_MEMORY),
        ):
            found[in_scipy] = curves.follow_lbfgsb(smooth, bounds, cap, memory)
            lbfgsb = methods.jaxopt_lbfgsb(bounds, _bound_loss(smooth), memory)
            found[in_jaxopt] = _follow(lbfgsb, smooth, cap)

    progress(2, 4, "ablation")
    scaled = _in_ideal_scales(problem)
    for name, betas in SCALED_BETAS.items():
        found[name] = _follow(methods.auto(scaled.prox, betas), as_task(scaled), cap)
    if problem.rows is None:
        found[SCALED_LBFGSB] = curves.follow_lbfgsb(*in_a_box(scaled), cap)

    progress(3, 4, MINIMIZE)
    rivals = list(found.values())
    found[MINIMIZE] = curves.follow_minimize(task, problem.prox, cap, rivals)
    target = curves.target_for(list(found.values()))
    values = curves.measure(found, target)
    if problem.model is not None:
        values["model_seconds"] = _model_seconds(problem, target)
    return values


def as_task(problem: Raw) -> Task:
    args = jax.device_put(problem.args)
    return Task(problem.loss, problem.objective, args, problem.start)


def _bound_loss(task: Task) -> methods.Loss:
    return lambda x: task.loss(x, *task.args)


def _follow(solver: Solver, task: Task, cap: int) -> Curve:
    """A step may take several gradients. Those beyond the cap do not count."""
    curve = curves.follow(solver, task, cap)
    errors = np.where(curve.gradients <= cap, curve.errors, np.nan)
    return curve._replace(errors=errors, gradients=np.minimum(curve.gradients, cap))


def in_a_box(problem: Raw) -> tuple[Task, tuple[np.ndarray, np.ndarray]]:
    """Returns a smooth problem with the same solution, and its bounds.

    An entry with an l1 penalty is split into a positive and a negative part, unless it
    cannot be negative. The negative parts come last.
    """
    size = len(problem.start)
    l1, ridge, lower, upper = (
        np.full(size, default) if given is None else given
        for given, default in (
            (problem.l1, 0.0),
            (problem.ridge, 0.0),
            (problem.lower, -np.inf),
            (problem.upper, np.inf),
        )
    )
    is_split = (l1 > 0) & (lower < 0)
    split = np.flatnonzero(is_split)

    def merge(parts: jax.Array) -> jax.Array:
        return jnp.asarray(parts[:size]).at[split].add(-parts[size:])

    def loss(parts: jax.Array, *args: Any) -> jax.Array:
        x = merge(parts)
        penalty = np.append(l1, l1[split]) @ parts + ridge @ x**2 / 2
        return problem.loss(x, *args) + penalty

    def error(parts: jax.Array, *args: Any) -> jax.Array:
        return problem.objective(merge(parts), *args)

    zeros = np.zeros(len(split))
    start = np.append(problem.start, zeros)  # The entries that are split start at zero.
    lowest = np.append(np.where(is_split, 0, lower), zeros)
    highest = np.append(upper, -lower[split])
    return Task(loss, error, jax.device_put(problem.args), start), (lowest, highest)


def _in_ideal_scales(problem: Raw) -> Raw:
    """Returns the problem in the variables z, where x = d * z."""
    with warnings.catch_warnings(action="ignore"):  # A point near the solution will do.
        x = minimize(
            problem.loss, problem.start, problem.prox, args=problem.args
        ).params
    hessian = jax.hessian(problem.loss)(x, *problem.args).reshape(x.size, x.size)
    diagonal = np.diag(hessian).reshape(x.shape)
    if problem.rows is not None:
        diagonal = diagonal.max(axis=1, keepdims=True)
    d = diagonal**-0.5

    def times(option: np.ndarray | None, factor: np.ndarray) -> np.ndarray | None:
        return None if option is None else option * factor

    return problem._replace(
        loss=lambda z, *args: problem.loss(d * z, *args),
        start=problem.start / d,
        l1=times(problem.l1, d),
        ridge=times(problem.ridge, d**2),
        rows=times(problem.rows, d),
        lower=times(problem.lower, 1 / d),
        upper=times(problem.upper, 1 / d),
    )


def _model_seconds(problem: Raw, target: float) -> float:
    """Times scikit-learn at the loosest tolerance that reaches the target."""
    for tolerance in 10.0 ** -np.arange(1, 13):
        model = clone(problem.model).set_params(tol=tolerance, max_iter=100_000)
        fit = functools.partial(model.fit, *problem.args)
        with (
            threadpoolctl.threadpool_limits(1),
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        ):
            if (
                problem.objective(
                    jnp.asarray(weights_of(fit(), problem)), *problem.args
                )
                <= target
            ):
                return curves.best_time(fit)
    return np.nan


def weights_of(model: Any, problem: Raw) -> np.ndarray:
    """Returns a fitted estimator's weights and intercept, shaped like the start."""
    weights = np.atleast_2d(model.coef_).T
    return np.vstack([weights, model.intercept_]).reshape(problem.start.shape)

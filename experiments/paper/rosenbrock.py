"""HB and AggHB on the Rosenbrock function, as in the paper's first figure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import sweep
from experiments import methods
from experiments.results.job import Job, Progress, Result, Values, lowest

FAMILY = (methods.heavy_ball(0.95), methods.aggregated((0.9, 0.95, 0.99, 0.999)))
START, STEPS = (-2.0, 2.0), 500
GRID = (1e-6, 1.0, 1201)  # For np.geomspace: 200 step sizes a decade.


class Protocol(NamedTuple):
    """How the step size is tuned."""

    clip: bool  # Whether the gradient is clipped to norm 1.
    budget: int  # The step at which the distance counts.
    stride: int  # Only every so many step sizes of the grid are tried.


# The first is the paper's. Its outcome depends on the grid, so coarser ones follow.
PROTOCOLS = (
    *(Protocol(True, 100, stride) for stride in (1, 2, 5, 10, 20)),
    Protocol(True, 500, 1),
    Protocol(False, 100, 1),
    Protocol(False, 500, 1),
)


def rosenbrock(point: Any) -> Any:
    x, y = point
    return (1 - x) ** 2 + 100 * (y - x**2) ** 2


def job(dtype: str) -> Job:
    """Tunes both methods on the distance to (1, 1), under each protocol."""
    settings = {
        "dataset": "rosenbrock",
        "problem": "rosenbrock",
        "dtype": dtype,
        "methods": [method.name for method in FAMILY],
        "start": list(START),
        "steps": STEPS,
        "geomspace": list(GRID),
        "protocols": [list(protocol) for protocol in PROTOCOLS],
    }

    def compute(progress: Progress) -> Values:
        rates = np.geomspace(*GRID)
        with jax.enable_x64(dtype == "float64"):
            runs = {clip: _paths(rates, clip) for clip in (True, False)}
        chosen, paths = [], []
        for clip, budget, stride in PROTOCOLS:
            best = [
                stride * lowest(distance(own[::stride, budget])) for own in runs[clip]
            ]
            chosen.append(rates[best])
            paths.append(runs[clip][range(len(FAMILY)), best])
        return {"learning_rate": np.array(chosen), "path": np.array(paths)}

    return Job("rosenbrock", settings, compute)


def distance(points: np.ndarray) -> np.ndarray:
    """To the minimiser."""
    return np.hypot(points[..., 0] - 1, points[..., 1] - 1)


def _paths(rates: np.ndarray, clip: bool) -> np.ndarray:
    """The axes are method, step size, step and coordinate. NaN if it diverged."""

    def make(hyperparams: Any) -> optax.GradientTransformation:
        clipping = optax.clip_by_global_norm(1.0) if clip else optax.identity()
        return optax.chain(clipping, methods.make_optimizer(hyperparams))

    hyperparams = methods.stack(FAMILY, rates)
    result = sweep(
        rosenbrock, jnp.array(START), make, hyperparams, STEPS, record=lambda x, _: x
    )
    paths = np.array(result.records, float)
    paths[np.asarray(result.diverged)] = np.nan
    return paths.reshape(len(FAMILY), len(rates), STEPS + 1, 2)


class Tuned(NamedTuple):
    """A method's best run under one protocol. The measures stop at the budget."""

    method: str
    learning_rate: float
    path: np.ndarray
    error: float
    length: float
    at_edge: bool


def tuned(result: Result) -> dict[Protocol, list[Tuned]]:
    """Both methods' runs, by protocol."""
    settings, values, found = result.settings, result.values, {}
    for i, protocol in enumerate(Protocol(*p) for p in settings["protocols"]):
        budget = protocol.budget
        found[protocol] = [
            Tuned(
                method,
                float(rate),
                path,
                float(distance(path[budget])),
                float(
                    np.linalg.norm(np.diff(path[: budget + 1], axis=0), axis=1).sum()
                ),
                rate in settings["geomspace"][:2],
            )
            for method, rate, path in zip(
                settings["methods"],
                values["learning_rate"][i],
                values["path"][i],
                strict=True,
            )
        ]
    return found

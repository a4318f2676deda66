"""Every optimizer on every task, over a grid of learning rates and several seeds."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from agghb_optax import agghb, exponential_betas, sweep, theory
from experiments import methods
from experiments.problems.digits import BATCH, TASKS, Task, digits
from experiments.results.job import Job, Progress, Values

FAMILY = (
    *map(
        methods.aggregated,
        (exponential_betas(3), methods.PAPER_BETAS, exponential_betas(4)),
    ),
    *map(methods.heavy_ball, (0.9, 0.99, 0.999)),
    *map(methods.nesterov, (0.9, 0.99)),
    methods.quasi_hyperbolic(0.999, 0.7),
    methods.quasi_hyperbolic(0.999, 0.97),
    methods.quasi_hyperbolic(0.99, 0.9),
)
ADAPTIVE: dict[str, Callable[..., optax.GradientTransformation]] = {
    "Adam": optax.adam,
    # Optax's b3 of 0.9999 remembers for longer than these runs last.
    "AdEMAMix": functools.partial(optax.contrib.ademamix, b3=0.999),
}
_RECORDS = 10


def _grid(top: float) -> list[float]:
    """Every method's budget: 15 powers of two, ending at the one nearest to top."""
    return [2.0 ** (round(np.log2(top)) + k) for k in range(-14, 1)]


def jobs(steps: int, seeds: int) -> list[Job]:
    """One job for each task and optimizer."""
    entries: list[tuple[str, Any, dict[str, Any], list[float]]] = []
    for name, betas, weights in FAMILY:
        top = 32 / theory.constants(1, betas, weights).F  # The same effective steps.
        options = {"betas": list(betas), "weights": list(weights)}
        entries.append((name, agghb, options, _grid(top)))
    entries += [(name, factory, {}, _grid(0.25)) for name, factory in ADAPTIVE.items()]
    return [
        Job(
            f"{task.name}-{name}",
            {
                "dataset": "digits",
                "problem": task.name,
                "widths": list(task.widths),
                "ridge": task.ridge,
                "batch": BATCH,
                "steps": steps,
                "seeds": seeds,
                "rates": rates,
                "method": name,
                **options,
            },
            functools.partial(_train, task, factory, options, rates, steps, seeds),
        )
        for task in TASKS
        for name, factory, options, rates in entries
    ]


@functools.cache  # One function object, so that methods of one size compile once.
def _with_decay(
    factory: Any, steps: int
) -> Callable[[Any], optax.GradientTransformation]:
    decay = optax.cosine_decay_schedule(1.0, steps)
    return lambda h: factory(lambda k: h["rate"] * decay(k), **h["options"])


def _train(
    task: Task,
    factory: Any,
    options: dict[str, Any],
    rates: list[float],
    steps: int,
    seeds: int,
    progress: Progress,
) -> Values:
    """The scores' axes are seed, learning rate and record. NaN if it diverged."""
    tiled = {name: np.tile(value, (len(rates), 1)) for name, value in options.items()}
    data, scores = digits(), []
    for seed in range(seeds):
        start, batches = jax.random.split(jax.random.key(seed))
        result = sweep(
            task.loss,
            task.init(start),
            _with_decay(factory, steps),
            {"rate": np.array(rates), "options": tiled},
            steps,
            args=(data,),
            key=batches,
            record_every=max(1, steps // _RECORDS),
            record=task.measure,
        )
        diverged = np.asarray(result.diverged)[:, None]
        scores.append(
            {k: np.where(diverged, np.nan, v) for k, v in result.records.items()}
        )
        progress(seed + 1, seeds)
    stacked = {name: np.array([seed[name] for seed in scores]) for name in scores[0]}
    return stacked | {"steps": np.asarray(result.steps)}

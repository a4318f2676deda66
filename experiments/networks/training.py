"""One run of a published task, and the time that its steps take."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

import agghb_optax
from experiments.networks.family import Setting
from experiments.networks.recipe import NUM_RECORDS, Recipe
from experiments.networks.tasks.task import Data, Task
from experiments.results.job import Progress, Values

_TIMING_ROUNDS = 7

TrainState: TypeAlias = tuple[optax.Params, optax.OptState]


def make_optimizer(
    recipe: Recipe, setting: Setting, rate: float | jax.Array
) -> optax.GradientTransformation:
    as_array = functools.partial(jnp.asarray, dtype="float32")
    options = {name: as_array(value) for name, value in setting.options.items()}
    return recipe.optimizer(setting.factory, as_array(rate), options)


def train(
    task: Task,
    data: Data,
    setting: Setting,
    rate: float,
    seed: int,
    steps: int,
    progress: Progress,
) -> Values:
    """Returns a run's curve and its last errors, which are NaN if it diverged."""
    params, key = task.start(seed)
    recipe = task.published.recipe._replace(steps=steps)

    def record(params: optax.Params, state: optax.OptState, data: Data) -> jax.Array:
        return task.published.curve_error(params, data)

    with jax.default_matmul_precision("highest"):
        result = agghb_optax.run(
            task.loss,
            params,
            make_optimizer(recipe, setting, rate),
            steps,
            args=(data,),
            key=key,
            record_every=max(1, steps // NUM_RECORDS),
            record=record,
            progress=progress,
        )
        errors = jax.jit(task.errors)(result.params, data)
    values: Values = {
        split: math.nan if result.diverged else float(error)
        for split, error in errors.items()
    }
    return values | {
        "steps": np.asarray(result.steps),
        "curve": np.asarray(result.records),
    }


def take_steps(
    task: Task,
    optimizer: optax.GradientTransformation,
    steps: int,
    train_state: TrainState,
    data: Data,
    key: jax.Array,
) -> TrainState:
    """Trains on, with no records in between. Call it under `jax.jit`."""
    params, state = train_state
    with jax.default_matmul_precision("highest"):
        result = agghb_optax.run(
            task.loss,
            params,
            optimizer,
            steps,
            args=(data,),
            key=key,
            record_every=steps,
            state=state,
        )
    return result.params, result.state


def step_timer(
    task: Task, data: Data, setting: Setting, full_steps: int
) -> Callable[[], float]:
    """Returns a function that trains a while, and returns the seconds of one step."""
    steps = min(task.published.timing_steps, full_steps)
    optimizer = make_optimizer(task.published.recipe, setting, task.rate)
    compiled = jax.jit(functools.partial(take_steps, task, optimizer, steps))

    # The first call compiles, and gets past what only a first step does.
    params, key = task.start(seed=0)
    warm_state = compiled((params, optimizer.init(params)), data, key)
    jax.block_until_ready(compiled(warm_state, data, key))

    def step_seconds() -> float:
        began = time.perf_counter()
        jax.block_until_ready(compiled(warm_state, data, key))
        return (time.perf_counter() - began) / steps

    return step_seconds


def time_steps(
    task: Task,
    data: Data,
    settings: Sequence[Setting],
    full_steps: int,
    progress: Progress,
) -> Values:
    """Returns the seconds of a whole training step, by the family of each setting.

    The settings take turns, so that a change in the machine's speed meets them alike.
    """
    timers = {
        setting.family: step_timer(task, data, setting, full_steps)
        for setting in settings
    }
    samples: dict[str, list[float]] = {family: [] for family in timers}
    for done in range(_TIMING_ROUNDS):
        for family, timer in timers.items():
            samples[family].append(timer())
        progress(done + 1, _TIMING_ROUNDS)
    return {family: float(np.median(seconds)) for family, seconds in samples.items()}

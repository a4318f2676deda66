"""Training one setting on one task, over a grid of learning rates and several seeds."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import chex
import jax
import numpy as np
import optax

from agghb_optax import sweep
from experiments.networks import tuning
from experiments.networks.family import Factory, Setting
from experiments.networks.recipe import (
    NUM_RECORDS,
    USUAL_CLIP,
    WARMUP_SHARE,
    Recipe,
    constant,
    cosine,
)
from experiments.networks.tasks.task import Data, Task
from experiments.results.job import Job, Progress, Values, part_of, silent

_MAX_WIDENINGS = 6


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What all optimizers of an experiment share.

    Attributes:
        block: The number of rates in one sweep.
        widens: Whether a grid whose best rate is at an edge grows by another block.
        warmup: The share of the steps over which the rate rises from zero, before it
            falls to zero on a cosine.
        clip: The norm that gradients are clipped to, if any.
        constant_rate: Whether the rate stays at its peak throughout, with no warm-up.
    """

    steps: int
    seeds: int
    block: int
    widens: bool = False
    warmup: float = 0.0
    clip: float | None = None
    first_seed: int = 0
    constant_rate: bool = False

    @property
    def recipe(self) -> Recipe:
        if self.constant_rate:
            return Recipe(self.steps, constant, self.clip)
        schedule = functools.partial(cosine, warmup=self.warmup)
        return Recipe(self.steps, schedule, self.clip)


def usual_protocol(steps: int, seeds: int, first_seed: int = 0) -> Protocol:
    """Returns the protocol of `compare`."""
    return Protocol(
        steps,
        seeds,
        block=2,
        widens=True,
        warmup=WARMUP_SHARE,
        clip=USUAL_CLIP,
        first_seed=first_seed,
    )


def rates_around(setting: Setting, guess: float, offsets: range) -> list[float]:
    """Returns powers of two, counted from the one nearest to guess / gain."""
    middle = round(np.log2(guess / setting.gain))
    return [2.0 ** (middle + offset) for offset in offsets]


def first_rates(task: Task, setting: Setting, count: int) -> list[float]:
    """Returns the grid with which a setting starts on a task.

    Two of its rates lie below the task's guess. ``count`` must fill whole blocks.
    """
    guess = task.rate if setting.is_adaptive else task.plain_rate
    return rates_around(setting, guess, range(-2, count - 2))


def job(task: Task, setting: Setting, rates: list[float], protocol: Protocol) -> Job:
    """Returns the job that calls `tune`."""
    settings = task.describe() | setting.options
    settings |= {"method": setting.name, "rates": rates}
    settings |= {"steps": protocol.steps, "seeds": protocol.seeds}
    # `network` is the one study whose grids do not widen. Its stored folders have none
    # of these fields, so it must not gain them.
    if protocol.widens:
        names = ("block", "widens", "warmup", "clip", "first_seed")
        settings |= {name: getattr(protocol, name) for name in names}
    key = f"{task.name}-{setting.name}"
    return Job(key, settings, functools.partial(tune, task, setting, rates, protocol))


class _Block(NamedTuple):
    """The results of one block of rates.

    Attributes:
        steps: The steps at which the scores were taken.
        measures: Each score by seed, rate and record, or NaN for a run that diverged.
            Also "seconds", by seed and rate: what one step of the whole block took.
    """

    rates: np.ndarray
    steps: np.ndarray
    measures: dict[str, np.ndarray]


def tune(
    task: Task,
    setting: Setting,
    rates: list[float],
    protocol: Protocol,
    progress: Progress,
) -> Values:
    """Trains at these rates, and at more while the best is at an edge of the grid.

    Returns the "rates", the "steps" that were recorded, and a `_Block`'s measures.
    """
    blocks: dict[float, _Block] = {}  # By their first rates.
    num_first_blocks = len(rates) // protocol.block

    def train_at(grid: list[float]) -> _Block:
        """Trains the grid's new blocks, and joins all of them."""
        all_rates = np.reshape(grid, (-1, protocol.block))
        for block_rates in all_rates:
            if block_rates[0] not in blocks:
                stage: Progress = silent
                if len(blocks) < num_first_blocks:
                    stage = part_of(progress, len(blocks), num_first_blocks)
                block = _train(task, setting, block_rates, protocol, stage)
                blocks[block_rates[0]] = block
        return _join([blocks[block_rates[0]] for block_rates in all_rates])

    def errors_at(grid: list[float]) -> np.ndarray:
        return train_at(grid).measures["validation"][..., -1].mean(axis=0)

    max_widenings = _MAX_WIDENINGS if protocol.widens else 0
    tried = train_at(tuning.widen(rates, errors_at, protocol.block, max_widenings))
    return tried.measures | {"rates": tried.rates, "steps": tried.steps}


def _join(blocks: Sequence[_Block]) -> _Block:
    measures = {
        name: np.concatenate([block.measures[name] for block in blocks], axis=1)
        for name in blocks[0].measures
    }
    rates = np.concatenate([block.rates for block in blocks])
    return _Block(rates, blocks[0].steps, measures)


def _train(
    task: Task,
    setting: Setting,
    rates: np.ndarray,
    protocol: Protocol,
    progress: Progress,
) -> _Block:
    """Runs one sweep over these rates for each seed."""
    train = program(task, setting.factory, protocol)
    grid = hyperparams(setting, rates)
    task_data = cached_data(task)
    by_seed = []
    for i in range(protocol.seeds):
        start, batch_key = jax.block_until_ready(task.start(protocol.first_seed + i))

        began = time.perf_counter()
        trained = jax.block_until_ready(train(start, batch_key, grid, task_data))
        seconds_per_step = (time.perf_counter() - began) / protocol.steps

        scores = jax.device_get(_measure(task, trained.params, task_data))
        diverged = np.asarray(trained.diverged)[:, None]
        measures = {name: np.where(diverged, np.nan, x) for name, x in scores.items()}
        measures["seconds"] = np.full(len(rates), seconds_per_step)
        by_seed.append(measures)
        progress(i + 1, protocol.seeds)
    stacked = {name: np.array([seed[name] for seed in by_seed]) for name in by_seed[0]}
    return _Block(rates, np.asarray(trained.steps), stacked)


class Hyperparams(NamedTuple):
    """A sweep's hyperparameters: the peak learning rate, and the setting's options."""

    rate: chex.Array
    options: dict[str, chex.Array]


def hyperparams(setting: Setting, rates: np.ndarray) -> Hyperparams:
    """Returns one run for each rate.

    The options are the same for all runs. Passing them as data lets the settings of
    one factory share a compiled program.
    """
    options = {
        name: np.array([value] * len(rates), float)
        for name, value in setting.options.items()
    }
    return Hyperparams(rates, options)


class Trained(NamedTuple):
    """A sweep's recorded steps, its parameters there, and which runs diverged."""

    steps: jax.Array
    params: optax.Params
    diverged: jax.Array


Program: TypeAlias = Callable[[optax.Params, jax.Array, Hyperparams, Data], Trained]


# A CPU program takes hundreds of memory mappings, and Linux allows a process about
# 65,000. So a long experiment must let go of old programs, or the compiler crashes.
@functools.lru_cache(maxsize=32)
def program(task: Task, factory: Factory, protocol: Protocol) -> Program:
    """Returns one seed's sweep, jitted. Otherwise each call would trace it again."""

    def make_optimizer(run: Hyperparams) -> optax.GradientTransformation:
        return protocol.recipe.optimizer(factory, run.rate, run.options)

    @jax.jit
    @jax.default_matmul_precision("highest")  # This also reaches Muon and SOAP.
    def train(
        start: optax.Params, key: jax.Array, grid: Hyperparams, data: Data
    ) -> Trained:
        has_several_devices = jax.device_count() > 1
        result = sweep(
            task.loss,
            start,
            make_optimizer,
            grid,
            protocol.steps,
            args=(data,),
            key=key,
            record_every=max(1, protocol.steps // NUM_RECORDS),
            record=_params_to_score,
            devices=jax.devices()[: protocol.block] if has_several_devices else None,
        )
        return Trained(result.steps, result.records, result.diverged)

    return train


def _params_to_score(
    params: optax.Params, state: optax.OptState, data: Data
) -> optax.Params:
    """Returns the parameters, or for a schedule-free optimizer their average."""
    if isinstance(state[-1], optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state[-1], params)
    return params


@functools.partial(jax.jit, static_argnums=0)  # It compiles once for each task.
def _measure(task: Task, params: chex.ArrayTree, data: Data) -> dict[str, jax.Array]:
    """Scores parameters that have the axes of the rates and of the records first."""

    def measure_records(records: chex.ArrayTree) -> dict[str, jax.Array]:
        return jax.lax.map(lambda record: task.errors(record, data), records)

    return jax.vmap(measure_records)(params)


@functools.lru_cache(maxsize=1)
def cached_data(task: Task) -> Data:
    """Returns the task's data on the device. Only the latest task's is kept."""
    return jax.block_until_ready(task.load(None))

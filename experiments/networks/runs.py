"""One optimizer on one task, over a grid of learning rates and several seeds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import sweep
from experiments.networks.optimizers import Factory, Setting
from experiments.problems.task import Data, Task
from experiments.results.job import Job, Progress, Values, lowest, part_of, silent

_RECORDS = 10
_MAX_WIDENINGS = 6


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What all optimizers of an experiment share.

    Attributes:
        block: The rates in one sweep. If ``widens``, a grid whose best rate is at an
            edge grows by as many.
        warmup: The share of the steps over which the rate rises from zero, before it
            falls to zero on a cosine.
        clip: The norm that gradients are clipped to, if any.
    """

    steps: int
    seeds: int
    block: int
    widens: bool = False
    warmup: float = 0.0
    clip: float | None = None
    first_seed: int = 0


def job(task: Task, setting: Setting, rates: list[float], protocol: Protocol) -> Job:
    settings = task.settings | setting.options
    settings |= {"method": setting.name, "rates": rates}
    settings |= {"steps": protocol.steps, "seeds": protocol.seeds}
    if protocol.widens:  # Folders of `network` have none of these.
        settings |= dataclasses.asdict(protocol)
    key = f"{task.settings['problem']}-{setting.name}"
    return Job(key, settings, functools.partial(_tune, task, setting, rates, protocol))


def _tune(
    task: Task,
    setting: Setting,
    rates: list[float],
    protocol: Protocol,
    progress: Progress,
) -> Values:
    """The scores' axes are seed, learning rate and record. NaN if it diverged."""
    blocks = np.reshape(rates, (-1, protocol.block))
    parts = [
        _train(task, setting, block, protocol, part_of(progress, i, len(blocks)))
        for i, block in enumerate(blocks)
    ]
    for _ in range(_MAX_WIDENINGS * protocol.widens):
        joined = _join(parts)
        best, tried = (
            lowest(joined["validation"][..., -1].mean(axis=0)),
            joined["rates"],
        )
        if 0 < best < len(tried) - 1:
            break
        factors = 2.0 ** np.arange(1, protocol.block + 1)
        block = tried[-1] * factors if best else tried[0] / factors[::-1]
        part = _train(task, setting, block, protocol, silent)
        parts.insert(len(parts) if best else 0, part)
    return _join(parts)


def _join(parts: list[Values]) -> Values:
    joined = {
        name: np.concatenate([part[name] for part in parts], axis=int(name != "rates"))
        for name in parts[0].keys() - {"steps"}
    }
    return joined | {"steps": parts[0]["steps"]}


def _train(
    task: Task,
    setting: Setting,
    rates: np.ndarray,
    protocol: Protocol,
    progress: Progress,
) -> Values:
    scores = []
    for i in range(protocol.seeds):
        key = jax.random.key(protocol.first_seed + i)
        report = part_of(progress, i, protocol.seeds)
        result = program(task, setting, rates, protocol, key, _data(task), report)
        diverged = np.asarray(result.diverged)[:, None]
        scores.append(
            {k: np.where(diverged, np.nan, v) for k, v in result.records.items()}
        )
    stacked = {name: np.array([seed[name] for seed in scores]) for name in scores[0]}
    return stacked | {"steps": np.asarray(result.steps), "rates": rates}


def program(
    task: Task,
    setting: Setting,
    rates: np.ndarray,
    protocol: Protocol,
    key: jax.Array,
    data: Data,
    progress: Progress | None = None,
) -> Any:
    """One seed's sweep over the rates."""
    start, batches = jax.random.split(key)
    repeat = lambda value: np.repeat(np.array([value], float), len(rates), axis=0)
    options = {name: repeat(value) for name, value in setting.options.items()}
    return sweep(
        task.loss,
        task.init(start),
        _scheduled(setting.factory, protocol),
        {"rate": rates, "options": options},
        protocol.steps,
        args=(data,),
        key=batches,
        record_every=max(1, protocol.steps // _RECORDS),
        record=task.measure,
        progress=progress,
        devices=jax.devices()[: len(rates)] if jax.device_count() > 1 else None,
    )


@functools.lru_cache(maxsize=1)
def _data(task: Task) -> Data:
    return jax.tree.map(jnp.asarray, task.data())


@functools.cache  # A sweep's compiled program lives as long as its functions do.
def _scheduled(factory: Factory, protocol: Protocol) -> Callable[[Any], Any]:
    steps, clip = protocol.steps, protocol.clip
    shape = optax.warmup_cosine_decay_schedule(
        0, 1, int(protocol.warmup * steps), steps
    )
    clipping = optax.clip_by_global_norm(clip) if clip else optax.identity()
    return lambda h: optax.chain(
        clipping, factory(lambda k: h["rate"] * shape(k), steps, **h["options"])
    )

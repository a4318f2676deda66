"""Tasks whose data is a fixed set of examples, in three splits."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from experiments.networks.tasks.task import Data, Task
from experiments.results.job import Settings

SPLITS = ("train", "validation", "test")

# Arrays with one row for each example.
Split: TypeAlias = tuple[Any, ...]

# Called as score(params, *split).
Score: TypeAlias = Callable[..., jax.Array]


def task_of_examples(
    name: str,
    about: Settings,
    *,
    batch: int,
    make_splits: Callable[[], Data],
    score: Score,
    objective: Score | None = None,
    penalty: Callable[[optax.Params], jax.Array] | None = None,
    extras: Mapping[str, Score] | None = None,
    **fields: Any,
) -> Task:
    """Returns a task that trains on minibatches, which are drawn with replacement.

    Args:
        about: What results store about the task. Its "dataset" names the data.
        make_splits: Minibatches come from the split "pool" if it is there, and "train"
            is then a sample of it.
        score: The error on a split.
        objective: What training minimises, if that is not the score.
        penalty: Added to the objective.
        extras: More measures on the test split, by name.
        fields: The other fields of `Task`.
    """

    def load(data_dir: Path | None) -> Data:
        return jax.tree.map(jnp.asarray, make_splits())

    def loss(params: optax.Params, data: Data, *, key: jax.Array) -> jax.Array:
        pool = data["pool" if "pool" in data else "train"]
        rows = jax.random.randint(key, (batch,), 0, len(pool[0]))
        value = (objective or score)(params, *(column[rows] for column in pool))
        return value + penalty(params) if penalty else value

    def errors(params: optax.Params, data: Data) -> dict[str, jax.Array]:
        scores = {split: score(params, *data[split]) for split in SPLITS}
        for measure, extra_score in (extras or {}).items():
            scores[measure] = extra_score(params, *data["test"])
        return scores

    def describe() -> Settings:
        return about | {"problem": name, "batch": batch}

    return Task(name, load, loss=loss, errors=errors, describe=describe, **fields)


def divide(columns: Split, held_out: int) -> Data:
    """Splits independent rows: ``held_out`` to validate, as many to test."""

    def part(rows: slice) -> Split:
        return tuple(column[rows] for column in columns)

    return {
        "validation": part(slice(held_out)),
        "test": part(slice(held_out, 2 * held_out)),
        "train": part(slice(2 * held_out, 2 * held_out + held_out // 4)),
        "pool": part(slice(2 * held_out, None)),
    }

"""What a task consists of."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import optax

from experiments.networks.recipe import Recipe
from experiments.results.job import Settings

# A task's arrays, or tuples of them, by name.
Data: TypeAlias = dict[str, Any]

USUAL_SEEDS = 3


class AuthorsAdam(NamedTuple):
    """The setting of Adam that gave a published error."""

    decays: tuple[float, float]
    rate: float


@dataclasses.dataclass(frozen=True)
class Publication:
    """An error that others published, and how `published` trains beside it.

    Attributes:
        curve_error: Estimates the test error cheaply, for the curve.
        authors_adam: None unless the recipe is the authors' own, with Adam.
        hold_out: If the task has no validation set, returns the data for tuning, in
            which a part of the training set stands in for the test set.
        tuning_seeds: The seeds on which a rate, or a shorter run, is judged.
        timing_steps: The length of one sample of the time that a step takes.
    """

    source: str
    error_name: str
    error: float
    recipe: Recipe
    curve_error: Callable[[optax.Params, Data], jax.Array]
    authors_adam: AuthorsAdam | None = None
    hold_out: Callable[[Data], Data] | None = None
    tuning_seeds: int = 1
    timing_steps: int = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A model, its data and its *error*, for which lower is always better.

    Attributes:
        name: Stored folders know the task by it.
        load: Returns the data. It takes the folder of ``--data-dir``, or None.
        loss: ``loss(params, data, key=...)`` draws a minibatch and scores it.
        errors: Returns the errors "validation" and "test", and maybe more measures.
        rate: A guess at Adam's best learning rate. Grids start around it.
        plain_rate: The same for gradient descent, which only `compare` runs.
        describe: Returns what `compare` and `switch` store about the task, so that they
            notice a change. It must hold the names "problem" and "dataset".
        seeds: The runs of each setting, unless the user gives ``--seeds``.
        is_pinn: Whether it is a physics-informed network.
        is_smooth: Whether it is a smooth regression. Those have a summary of their own.
        is_noiseless: Whether its error can fall without limit. Ratios of such errors
            would swamp any summary, so it has no part in one.
        only_families: For a task too slow to run unless it is named, the few families
            that run on it by default.
        publication: A task with one belongs to `published`, and any other to `compare`.
    """

    name: str
    load: Callable[[Path | None], Data]
    init: Callable[[jax.Array], optax.Params]
    loss: Callable[..., jax.Array]
    errors: Callable[[optax.Params, Data], dict[str, jax.Array]]
    rate: float
    plain_rate: float = 1.0
    describe: Callable[[], Settings] = dict
    seeds: int = USUAL_SEEDS
    is_pinn: bool = False
    is_smooth: bool = False
    is_noiseless: bool = False
    only_families: tuple[str, ...] | None = None
    publication: Publication | None = None

    def start(self, seed: int) -> tuple[optax.Params, jax.Array]:
        """Returns a seed's first parameters, and the key of its minibatches."""
        init_key, batch_key = jax.random.split(jax.random.key(seed))
        return self.init(init_key), batch_key

    @property
    def published(self) -> Publication:
        """The publication of a task that must have one."""
        if self.publication is None:
            raise ValueError(f"nothing is published for {self.name}")
        return self.publication

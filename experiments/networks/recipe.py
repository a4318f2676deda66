"""What all optimizers share in a run: its length, schedule, clipping and decay."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import optax

from experiments.networks.family import Factory

WARMUP_SHARE = 0.05  # The share of a run over which the rate rises.
USUAL_CLIP = 5.0
NUM_RECORDS = 10  # The points on a run's curve, after its start.


def cosine(
    steps: int, warmup: float = WARMUP_SHARE, end: float = 0.0
) -> optax.Schedule:
    """Rises from 0 to 1 over a share of the run, and then falls on a cosine."""
    return optax.warmup_cosine_decay_schedule(0, 1, int(warmup * steps), steps, end)


def constant(steps: int) -> optax.Schedule:
    return optax.constant_schedule(1.0)


class Recipe(NamedTuple):
    """How a task is trained, whatever the optimizer.

    Attributes:
        schedule: Given the steps, returns the learning rate over its peak.
        clip: The norm that gradients are clipped to, if any.
        weight_decay: It applies to the leaves with two axes.
    """

    steps: int
    schedule: Callable[[int], optax.Schedule]
    clip: float | None = None
    weight_decay: float = 0.0

    def optimizer(
        self, factory: Factory, peak_rate: jax.Array, options: Mapping[str, jax.Array]
    ) -> optax.GradientTransformation:
        """Returns a setting's optimizer.

        JAX would compile a bare number into the program. An array is data, so all
        rates and options share one program.
        """
        shape = self.schedule(self.steps)

        def rate(step: jax.Array) -> jax.Array:
            return peak_rate * shape(step)

        clipping = optax.identity()
        if self.clip is not None:
            clipping = optax.clip_by_global_norm(self.clip)
        decay = {"weight_decay": self.weight_decay} if self.weight_decay else {}
        return optax.chain(clipping, factory(rate, self.steps, **options, **decay))

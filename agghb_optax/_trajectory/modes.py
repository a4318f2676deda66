"""What is known of a step before the loop starts.

A scan needs the types of its carry in advance, so in the `Compiled` mode a step is
traced to learn them. Under ``jax.disable_jit`` the user's functions must see no tracer.
That is the `Eager` mode, where a scan is a Python loop and can do without those types.
"""

from typing import NamedTuple

import jax

from agghb_optax._dtypes import cast, dtype_of
from agghb_optax._trajectory.values import Record, StepResult, TrainState


class Compiled(NamedTuple):
    """The usual mode, with the shapes and dtypes of one run's first step."""

    shapes: StepResult

    @property
    def example_record(self) -> Record:
        return self.shapes.record

    def with_loop_dtypes(self, train_state: TrainState) -> TrainState:
        """Converts a train state to the dtypes that it has after a first step.

        A scan's carry cannot change its dtypes, as some optimizers do in that step.
        """

        def convert(x: jax.Array, target: jax.ShapeDtypeStruct) -> jax.Array:
            return x if dtype_of(x) == target.dtype else cast(x, target.dtype)

        return jax.tree.map(convert, train_state, self.shapes.train_state)

    def piece_steps(self, wanted: int) -> int:
        return wanted


class Eager:
    """The mode under ``jax.disable_jit``."""

    example_record = None

    def with_loop_dtypes(self, train_state: TrainState) -> TrainState:
        return train_state

    def piece_steps(self, wanted: int) -> int:
        return 1  # So a debugger sees no step after a stop.

"""The arrays that the parts of a run pass around."""

from typing import NamedTuple

import chex
import jax
import optax

from agghb_optax._trajectory.result import RunState
from agghb_optax._types import Scalar


class TrainState(NamedTuple):
    """What training changes.

    Attributes:
        opt_state: At a start, None asks for a new one.
        model_state: None if the run has none.
    """

    params: optax.Params
    opt_state: optax.OptState
    model_state: chex.ArrayTree

    @classmethod
    def from_arguments(
        cls, params: optax.Params, state: optax.OptState, model_state: chex.ArrayTree
    ) -> "TrainState":
        """Takes the arguments of `run`. A `RunState` brings its own model state."""
        if isinstance(state, RunState):
            return cls(params, state.optimizer, state.model)
        return cls(params, state, model_state)

    @property
    def state(self) -> optax.OptState:
        """What the user sees as ``state``."""
        if self.model_state is None:
            return self.opt_state
        return RunState(self.opt_state, self.model_state)


class Batches(NamedTuple):
    """The batches of consecutive steps, in arrays with a row for each step.

    Attributes:
        first_step: The step of row 0, counted from the run's start.
    """

    rows: chex.ArrayTree
    first_step: Scalar


class Inputs(NamedTuple):
    """What the steps read, and never change.

    Attributes:
        hyperparams: The argument of ``make_optimizer``. None in a single run.
    """

    hyperparams: chex.ArrayTree
    args: tuple[object, ...]
    key: jax.Array | None
    batches: Batches | None
    start_step: Scalar
    tolerance: Scalar | None

    @property
    def has_minibatches(self) -> bool:
        return self.key is not None or self.batches is not None


class Record(NamedTuple):
    """What is kept of one step. A *log* is a Record with a first axis for the steps.

    Attributes:
        extra: What the user's ``record`` returned, or else the loss's aux, or None.
    """

    loss: jax.Array
    grad_norm: jax.Array
    extra: chex.ArrayTree


class StepResult(NamedTuple):
    """The train state after a step, and the record from before it."""

    train_state: TrainState
    record: Record

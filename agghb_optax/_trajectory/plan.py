"""The arguments of a call, checked and sorted into three kinds.

The `Plan` is all that is no array. The `TrainState` has the arrays that a step changes,
and the `Inputs` have those that it only reads.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from agghb_optax._checks import check_count, is_traced
from agghb_optax._trajectory.result import RunState, Snapshot
from agghb_optax._types import Scalar

# The user's functions. The first two also take the user's own ``args``.
LossFn: TypeAlias = Callable[..., jax.typing.ArrayLike | tuple[Any, ...]]
RecordFn: TypeAlias = Callable[..., chex.ArrayTree]
MakeOptimizer: TypeAlias = Callable[[Any], optax.GradientTransformation]
ProgressFn: TypeAlias = Callable[[int, int], object]
CallbackFn: TypeAlias = Callable[[Snapshot], object]

# The names of a sweep's two axes, for collectives such as jax.lax.psum.
DEVICE_AXIS = "agghb_runs"  # Over the devices.
VMAP_AXIS = "agghb_batch"  # Over the runs that one device advances together.

# An array of a sweep has a first axis over the runs, or is shared by them.
PER_RUN = True
SHARED = False
# One of those two for each array of a tree, or for a whole subtree.
PerRunMask: TypeAlias = Any

Tree = TypeVar("Tree")

_MAX_STEP = np.iinfo(np.int32).max - 1  # Steps are counted in int32.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What to compute. The fields with a default are set only for a sweep.

    Attributes:
        make_optimizer: Makes a run's optimizer from its hyperparameters.
        groups: The runs that advance together, with a row of run numbers for each
            group. Repeats of the last run fill the last row.
        start_mask, inputs_mask: Which arrays of the first `TrainState` and of the
            `Inputs` differ between the runs.
        mesh: The devices that each group is spread over, if any.
    """

    loss: LossFn
    has_aux: bool
    make_optimizer: MakeOptimizer
    record: RecordFn | None
    num_steps: int
    record_every: int

    groups: np.ndarray | None = None
    start_mask: PerRunMask = SHARED
    inputs_mask: PerRunMask = SHARED
    mesh: Mesh | None = None

    @property
    def is_sweep(self) -> bool:
        return self.groups is not None

    @property
    def num_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups)

    @property
    def batches_mask(self) -> PerRunMask:
        return self.inputs_mask.batches if self.is_sweep else SHARED

    @property
    def num_records(self) -> int:
        """One for every ``record_every``-th step, and one after the last step."""
        return len(range(0, self.num_steps, self.record_every)) + 1

    @property
    def record_axis(self) -> int:
        """The axis of a log that counts its records. A sweep's run axis comes first."""
        return 1 if self.is_sweep else 0

    def drop_repeats(self, results: Tree) -> Tree:
        """Removes the results of the runs that only filled a sweep's last group."""
        if self.groups is None:
            return results
        num_runs = int(self.groups.max()) + 1
        if num_runs == self.groups.size:
            return results
        return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, num_runs), results)


class TrainState(NamedTuple):
    """What a step changes.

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


class Inputs(NamedTuple):
    """What the steps read, and never change.

    Attributes:
        hyperparams: The argument of ``make_optimizer``. None in a single run.
        batches: Arrays with a row for each of some consecutive steps.
    """

    hyperparams: chex.ArrayTree
    args: tuple[object, ...]
    key: jax.Array | None
    batches: chex.ArrayTree
    start_step: Scalar
    tolerance: Scalar | None

    @property
    def has_minibatches(self) -> bool:
        return self.key is not None or self.batches is not None


def make_plan(
    loss: LossFn,
    has_aux: bool,
    make_optimizer: MakeOptimizer,
    record: RecordFn | None,
    num_steps: int,
    record_every: int,
) -> Plan:
    """Returns the plan of a single run. A sweep adds to it."""
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {loss!r}")
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, got {has_aux!r}")
    num_steps = check_count("num_steps", num_steps, minimum=0)
    if num_steps > _MAX_STEP:
        raise ValueError(f"num_steps must be at most {_MAX_STEP}, got {num_steps}")
    record_every = check_count("record_every", record_every, minimum=1)
    record_every = min(record_every, _MAX_STEP)  # A longer one has the same records.
    return Plan(loss, bool(has_aux), make_optimizer, record, num_steps, record_every)


def check_start_step(start_step: Scalar, num_steps: int) -> Scalar:
    if is_traced(start_step):
        return jnp.asarray(start_step).astype(np.int32)
    first_step = check_count("start_step", start_step, minimum=0)
    if first_step + num_steps > _MAX_STEP + 1:
        raise ValueError(
            f"start_step + num_steps must be at most {_MAX_STEP + 1}, got "
            f"{first_step + num_steps}"
        )
    return np.int32(first_step)

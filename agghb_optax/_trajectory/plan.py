"""The arguments of a run or a sweep that are compiled into its program."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import chex
import jax
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from agghb_optax._trajectory.modes import Compiled, Eager

# The names of a sweep's two axes, for collectives such as jax.lax.psum.
DEVICE_AXIS = "agghb_runs"  # Over the devices.
VMAP_AXIS = "agghb_batch"  # Over the runs that one device advances together.

# The user's functions. The first two also take the user's own ``args``.
LossFn: TypeAlias = Callable[..., jax.typing.ArrayLike | tuple[Any, ...]]
RecordFn: TypeAlias = Callable[..., chex.ArrayTree]
MakeOptimizer: TypeAlias = Callable[[Any], optax.GradientTransformation]

# An array of a sweep has a first axis over the runs, or is shared by them.
PER_RUN = True
SHARED = False
# One of those two for each array of a tree, or for a whole subtree.
PerRunMask: TypeAlias = Any

Result = TypeVar("Result")
Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What to compute. The arrays to compute it from are a start and the `Inputs`.

    Attributes:
        make_optimizer: Makes a run's optimizer from its hyperparameters.
        mode: What is known of a step. It is set at the launch.
        start_mask, inputs_mask: Which arrays differ between the runs of a sweep.
        mesh: The devices that a sweep is spread over, if any.
    """

    loss: LossFn
    has_aux: bool
    make_optimizer: MakeOptimizer
    record: RecordFn | None
    num_steps: int
    record_every: int
    mode: Compiled | Eager = dataclasses.field(default_factory=Eager)

    is_sweep: bool = False
    start_mask: PerRunMask = SHARED
    inputs_mask: PerRunMask = SHARED
    mesh: Mesh | None = None

    @property
    def num_records(self) -> int:
        """One for every ``record_every``-th step, and one after the last step."""
        return len(range(0, self.num_steps, self.record_every)) + 1

    def recorded_steps(self) -> np.ndarray:
        """Returns the step of each record, counted from the run's start."""
        block_starts = np.arange(0, self.num_steps, self.record_every)
        return np.append(block_starts, self.num_steps).astype(np.int32)

    def map_runs(
        self, function: Callable[..., Result], *masks: PerRunMask
    ) -> Callable[..., Result]:
        """Maps a function of one run over the runs of a sweep.

        There is a mask for each of its arguments. The result gets a run axis. For a
        single run, this is the function itself.
        """
        if not self.is_sweep:
            return function
        in_axes = jax.tree.map(lambda is_per_run: 0 if is_per_run else None, masks)
        on_one_device = jax.vmap(function, in_axes, axis_name=VMAP_AXIS)
        if self.mesh is None:
            return on_one_device

        split = PartitionSpec(DEVICE_AXIS)
        replicated = PartitionSpec()
        return jax.shard_map(
            on_one_device,
            mesh=self.mesh,
            in_specs=jax.tree.map(
                lambda is_per_run: split if is_per_run else replicated, masks
            ),
            out_specs=split,
            # This check refuses a scan whose carry starts equal on all devices and then
            # differs, as the runs' parameters do.
            check_vma=False,
        )


def map_per_run(
    function: Callable[[list[jax.Array]], list[jax.Array]], mask: PerRunMask, tree: Tree
) -> Tree:
    """Passes the arrays with a run axis through ``function``, and keeps the rest."""
    leaves, structure = jax.tree.flatten(tree)
    is_per_run = jax.tree.leaves(jax.tree.broadcast(mask, tree))
    indices = np.flatnonzero(is_per_run)
    results = function([leaves[index] for index in indices])
    for index, result in zip(indices, results, strict=True):
        leaves[index] = result
    return jax.tree.unflatten(structure, leaves)

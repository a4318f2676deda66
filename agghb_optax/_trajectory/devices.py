"""Putting each of a call's arrays on its devices, once."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.tree_util import keystr

from agghb_optax._checks import is_traced
from agghb_optax._compile import is_inside_jit
from agghb_optax._specs import partitions_of
from agghb_optax._trajectory.plan import (
    DEVICE_AXIS,
    Inputs,
    PerRunMask,
    Plan,
    TrainState,
    Tree,
)

# A leaf of the user's arguments: any library's array, a number, or a jax.Ref.
_Leaf: TypeAlias = Any


class Home(NamedTuple):
    """The devices on which a call runs.

    Attributes:
        sharding: Replicates an array on those devices. It is None if nothing has chosen
            any, so that JAX takes its default device.
        sweep_mesh: The same devices, if they are the argument of a sweep.
    """

    sharding: Sharding | None
    sweep_mesh: Mesh | None = None

    @classmethod
    def of_sweep(cls, mesh: Mesh) -> "Home":
        return cls(NamedSharding(mesh, PartitionSpec()), mesh)

    @property
    def num_devices(self) -> int:
        return 1 if self.sharding is None else self.sharding.num_devices

    @property
    def has_several_processes(self) -> bool:
        return self.sharding is not None and not self.sharding.is_fully_addressable

    def share(self, tree: Tree, name: str | None = None) -> Tree:
        """Puts each array on all devices, unless the user has placed it.

        A sweep's ``devices`` overrule the user's placing. An error calls the array by
        this ``name``, or else by its path.
        """
        overrules = self.sweep_mesh is not None
        return _put(tree, self.sharding, overrules, name)

    def spread(self, tree: Tree, run_axis: int = 0) -> Tree:
        """Puts each array of a sweep's runs where those runs are."""
        if self.sweep_mesh is None:
            return self.share(tree)
        spec = PartitionSpec(*[None] * run_axis, DEVICE_AXIS)
        sharding = NamedSharding(self.sweep_mesh, spec)
        return _put(tree, sharding, overrules=True, name=None)


def find_home(plan: Plan, arrays: object, named_meshes: Sequence[Mesh]) -> Home:
    """Returns the devices that ``jit`` would choose for a step on these arrays."""
    if plan.mesh is not None:
        return Home.of_sweep(plan.mesh)
    if not jax.sharding.get_abstract_mesh().empty:
        return Home(_zero().sharding)  # A result lies on the mesh of jax.set_mesh.
    shardings = [x.sharding for x in jax.tree.leaves(arrays) if _is_placed(x)]
    meshes = [x.mesh for x in shardings if isinstance(x, NamedSharding)]
    meshes += named_meshes
    if meshes:
        return Home(NamedSharding(meshes[0], PartitionSpec()))
    if shardings and shardings[0].num_devices == 1:
        return Home(shardings[0])
    return Home(None)


@jax.jit
def _zero() -> jax.Array:
    return jnp.int32(0)


# The groups of a sweep


def place(
    plan: Plan, home: Home, given: TrainState, inputs: Inputs
) -> list[tuple[TrainState, Inputs]]:
    """Returns each group's arrays, on their devices. A single run is one group."""
    if plan.groups is None:
        return [(home.share(given), home.share(inputs))]
    given, inputs = map_arrays(plan, given, inputs, shared=home.share)
    groups = (select_runs(plan, numbers, given, inputs) for numbers in plan.groups)
    return [map_arrays(plan, *group, per_run=home.spread) for group in groups]


def select_runs(
    plan: Plan, run_numbers: np.ndarray, given: TrainState, inputs: Inputs
) -> tuple[TrainState, Inputs]:
    """Indexes the run axis with these numbers. A NumPy array stays on the host."""

    def select(x: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        takes_all_in_order = run_numbers.size == len(x)
        if takes_all_in_order and run_numbers.ndim == 1:
            return x
        if takes_all_in_order:
            return x.reshape(*run_numbers.shape, *x.shape[1:])
        if isinstance(x, jax.Array):
            return wait_on_cpus(_take(x, jax.device_put(run_numbers)))
        return x[run_numbers]

    return map_arrays(plan, given, inputs, per_run=lambda x: jax.tree.map(select, x))


@jax.jit
def _take(x: jax.Array, indices: jax.Array) -> jax.Array:
    return x[indices]


def map_arrays(
    plan: Plan,
    given: TrainState,
    inputs: Inputs,
    per_run: Callable[[Any], Any] = lambda tree: tree,
    shared: Callable[[Any], Any] = lambda tree: tree,
) -> tuple[TrainState, Inputs]:
    """Passes the arrays with a run axis through one function, and the rest another.

    Each function gets a tree that has None in place of the other's arrays.
    """

    def map_tree(mask: PerRunMask, tree: Tree) -> Tree:
        mask = jax.tree.broadcast(mask, tree)
        own = jax.tree.map(lambda is_own, x: x if is_own else None, mask, tree)
        rest = jax.tree.map(lambda is_own, x: None if is_own else x, mask, tree)
        return jax.tree.map(
            lambda is_own, x, y: x if is_own else y, mask, per_run(own), shared(rest)
        )

    return map_tree(plan.start_mask, given), map_tree(plan.inputs_mask, inputs)


# Single arrays


def wait_on_cpus(result: jax.Array) -> jax.Array:
    """Returns a program's result, after waiting for it if it is on several CPUs.

    Such devices can deadlock if dozens of programs are queued behind a collective.
    So call this wherever a loop launches a program for each piece, group or leaf.
    """
    if isinstance(result, jax.Array) and not is_traced(result):
        devices: list[jax.Device] = list(result.sharding.device_set)
        if len(devices) > 1 and devices[0].platform == "cpu":
            result.block_until_ready()
    return result


def is_local(leaf: object) -> bool:
    """Whether this process holds all of a value that is not traced."""
    return getattr(leaf, "is_fully_addressable", True)


def _is_placed(leaf: object) -> bool:
    """Whether the user has chosen this array's devices. JAX may move any other."""
    return isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed


def _put(
    tree: Tree, sharding: Sharding | None, overrules: bool, name: str | None
) -> Tree:
    """Moves a tree's arrays. Those that the user placed move only if ``overrules``."""
    spans_processes = sharding is not None and not sharding.is_fully_addressable
    own_values = {}

    def put(path: jax.tree_util.KeyPath, x: _Leaf) -> _Leaf:
        if isinstance(x, jax.Array):
            if not overrules and (sharding is None or _is_placed(x)):
                return x
        elif not hasattr(x, "__array__") and not np.isscalar(x):
            return x  # It is a jax.Ref, which must stay the one that the user holds.
        if not spans_processes or is_traced(x) or not is_local(x) or is_inside_jit():
            return _copy_to(x, sharding)
        assert sharding is not None
        own_values[path] = x
        return _from_each_process(x, sharding)

    placed = jax.tree.map_with_path(put, tree)
    if own_values:
        assert isinstance(sharding, NamedSharding)
        _require_same_on_all_processes(own_values, sharding, name)
    return placed


def _copy_to(x: _Leaf, sharding: Sharding | None) -> jax.Array:
    """Like ``jax.device_put``, but a later change to a NumPy array has no effect."""
    array = jax.device_put(x, sharding)
    if isinstance(x, jax.Array) or is_traced(array) or np.isscalar(x):
        return array
    source = np.asarray(x)
    owner = source.base if isinstance(source.base, np.ndarray) else source
    if not owner.flags.writeable:
        return array
    # On a CPU, JAX shares a NumPy array's memory if that is aligned.
    cpu_shards = [
        s.data for s in array.addressable_shards if s.device.platform == "cpu"
    ]
    if any(np.may_share_memory(shard, source) for shard in cpu_shards):
        array = jax.device_put(array, may_alias=False)
    return array.block_until_ready()


def _from_each_process(x: _Leaf, sharding: Sharding) -> jax.Array:
    """Returns a global array, to which each process gives its part of ``x``."""
    if np.isscalar(x) or (jnp.ndim(x) == 0 and not _is_placed(x)):
        return jax.jit(jnp.copy, out_shardings=sharding)(x)  # This keeps a weak type.
    return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])


def _require_same_on_all_processes(
    values: dict[jax.tree_util.KeyPath, _Leaf],
    sharding: NamedSharding,
    name: str | None,
) -> None:
    """Refuses values that stand for one global array, yet differ between processes."""
    checksums = np.array([[_checksum(x) for x in values.values()]], np.uint32)
    mesh = Mesh(sharding.mesh.devices.ravel(), "all")
    row_for_each_device = jax.make_array_from_callback(
        (mesh.size, len(values)),
        NamedSharding(mesh, PartitionSpec("all")),
        lambda index: checksums,
    )
    differs = jax.device_get(_columns_differ(row_for_each_device))
    if differs.any():
        path = list(values)[differs.argmax()]
        raise ValueError(
            f"{name or keystr(path).lstrip('.')} differs between the processes, so "
            "their copies of the parameters would drift apart. Give all processes the "
            "same value. To give each its own data, make a global array with "
            "jax.make_array_from_process_local_data"
        )


def _checksum(x: _Leaf) -> int:
    if jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return zlib.crc32(np.ascontiguousarray(jax.device_get(x)).view(np.uint8).data)


@jax.jit
def _columns_differ(table: jax.Array) -> jax.Array:
    return table.min(axis=0) != table.max(axis=0)


def unshard_first_axis(x: Tree) -> Tree | jax.Array:
    """Replicates the first axis of an array, if an explicit mesh shards it.

    JAX can neither index nor sort such an axis, as is done with runs and with batches.
    """
    if not isinstance(x, jax.Array):
        return x
    spec = jax.typeof(x).sharding.spec
    partitions = partitions_of(spec)
    if not partitions or not partitions[0]:
        return x
    # A tracer has only its type's mesh, which names no devices.
    sharding = jax.typeof(x).sharding if is_traced(x) else x.sharding
    assert isinstance(sharding, NamedSharding)  # Only those have a sharded spec.
    spec = spec.update(partitions=(None, *partitions[1:]))
    return jax.sharding.reshard(x, NamedSharding(sharding.mesh, spec))

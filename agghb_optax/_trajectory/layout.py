"""Where the arrays of a call go: to which runs of a sweep, and on which devices."""

import dataclasses
import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.tree_util import KeyPath, keystr

from agghb_optax._checks import is_traced
from agghb_optax._compile import is_inside_jit
from agghb_optax._specs import partitions_of

Tree = TypeVar("Tree")

# A leaf of the user's arguments: any library's array, a number, or a jax.Ref.
_Leaf: TypeAlias = Any

# The names of a sweep's two axes, for collectives such as jax.lax.psum.
DEVICE_AXIS = "agghb_runs"  # Over the devices.
_VMAP_AXIS = "agghb_batch"  # Over the runs that one device advances together.

# The runs of a sweep


@dataclasses.dataclass
class PerRun:
    """Marks a tree whose arrays have a first axis over the runs. Others are shared."""

    tree: chex.ArrayTree


_MARK = ""  # A PerRun adds this to a leaf's path. It is empty, so that errors omit it.
jax.tree_util.register_pytree_with_keys(
    PerRun, lambda x: ([(_MARK, x.tree)], None), lambda _, children: PerRun(*children)
)


def is_per_run(path: KeyPath) -> bool:
    return _MARK in path


def unmark(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.tree if _is_mark(x) else x, tree, is_leaf=_is_mark)


def _is_mark(node: object) -> bool:
    return isinstance(node, PerRun)


def map_per_run(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """Applies the function to each array with a run axis, and keeps the others."""
    return jax.tree.map_with_path(
        lambda path, x: function(x) if is_per_run(path) else x, tree
    )


class Groups(NamedTuple):
    """The runs of a sweep that advance together.

    Attributes:
        numbers: A row of run numbers for each group. Repeats of the last run fill it.
        mesh: The devices that each group is spread over, if any.
    """

    numbers: np.ndarray
    mesh: Mesh | None

    def vectorise(self, function: Callable[..., Tree], *args: object) -> Tree:
        """Calls the function for each run of a group. The result gets a run axis."""
        nodes, structure = jax.tree.flatten(args, _is_mark)
        own = {i: x.tree for i, x in enumerate(nodes) if _is_mark(x)}
        shared = {i: x for i, x in enumerate(nodes) if i not in own}

        def for_one_run(own: dict[int, Any], shared: dict[int, Any]) -> Tree:
            both = own | shared
            return function(*jax.tree.unflatten(structure, map(both.get, sorted(both))))

        mapped = jax.vmap(for_one_run, in_axes=(0, None), axis_name=_VMAP_AXIS)
        if self.mesh is not None:
            split = PartitionSpec(DEVICE_AXIS)
            specs: Any = {"in_specs": (split, PartitionSpec()), "out_specs": split}
            # The check would refuse a loop in the user's functions whose carry starts
            # equal on all devices, and then differs.
            mapped = jax.shard_map(mapped, mesh=self.mesh, check_vma=False, **specs)
        return mapped(own, shared)

    def drop_repeats(self, x: jax.Array) -> jax.Array:
        """Removes the results of the runs that only filled the last group."""
        num_runs = int(self.numbers.max()) + 1
        return x if len(x) == num_runs else jax.lax.slice_in_dim(x, 0, num_runs)


def select_runs(numbers: np.ndarray, tree: Tree) -> Tree:
    """Indexes the run axis with these numbers. A NumPy array stays on the host."""

    def select(x: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        if numbers.size == len(x):  # These are all runs, in their order.
            return x if numbers.ndim == 1 else x.reshape(numbers.shape + x.shape[1:])
        if isinstance(x, jax.Array):
            return wait_on_cpus(_take(x, jax.device_put(numbers)))
        return x[numbers]

    return map_per_run(select, tree)


_take = jax.jit(lambda x, indices: x[indices])

# The devices


class Home(NamedTuple):
    """The devices on which a call runs.

    Attributes:
        sharding: Replicates an array on those devices. It is None if nothing has chosen
            any, so that JAX takes its default device.
        sweep_mesh: The same devices, if they are the argument of a sweep. Only those
            overrule where the user has placed an array.
    """

    sharding: Sharding | None
    sweep_mesh: Mesh | None = None

    @property
    def has_several_processes(self) -> bool:
        return self.sharding is not None and not self.sharding.is_fully_addressable

    @property
    def is_left_to_the_compiler(self) -> bool:
        """Whether the compiler chooses how a run's arrays lie on several devices."""
        is_several = self.sharding is not None and self.sharding.num_devices > 1
        return is_several and self.sweep_mesh is None

    def share(self, tree: Tree, name: str | None = None) -> Tree:
        """Puts each shared array on all devices. An error calls it by this name."""
        return self._put(tree, self.sharding, name, per_run=False)

    def spread(self, tree: Tree, run_axis: int = 0) -> Tree:
        """Puts each array with a run axis where its runs are."""
        sharding = self.sharding
        if self.sweep_mesh is not None:
            spec = PartitionSpec(*[None] * run_axis, DEVICE_AXIS)
            sharding = NamedSharding(self.sweep_mesh, spec)
        return self._put(tree, sharding, name=None, per_run=True)

    def _put(
        self, tree: Tree, sharding: Sharding | None, name: str | None, per_run: bool
    ) -> Tree:
        spans_processes = self.has_several_processes and not is_inside_jit()
        own_values = []

        def put(path: KeyPath, x: _Leaf) -> _Leaf:
            if is_per_run(path) != per_run or not self._may_move(x):
                return x
            if not spans_processes or is_traced(x) or not is_local(x):
                return _copy_to(x, sharding)
            assert sharding is not None
            own_values.append((name or keystr(path).lstrip("."), x))
            return _from_each_process(x, sharding)

        placed = jax.tree.map_with_path(put, tree)
        if own_values:
            assert isinstance(sharding, NamedSharding)
            _require_same_on_all_processes(own_values, sharding.mesh.devices)
        return placed

    def _may_move(self, x: _Leaf) -> bool:
        if not isinstance(x, jax.Array):  # A jax.Ref must stay the user's own.
            return hasattr(x, "__array__") or np.isscalar(x)
        is_free = self.sharding is not None and not _is_placed(x)
        return is_free or self.sweep_mesh is not None


def home_of_sweep(groups: Groups | None) -> Home:
    """Returns the ``devices`` of a sweep. Without those, it leaves them to JAX."""
    if groups is None or groups.mesh is None:
        return Home(None)
    return Home(NamedSharding(groups.mesh, PartitionSpec()), groups.mesh)


def find_home(groups: Groups | None, arrays: object, named: list[Mesh]) -> Home:
    """Returns the devices that ``jit`` would choose for these arrays and meshes."""
    if groups is not None and groups.mesh is not None:
        return home_of_sweep(groups)
    if not jax.sharding.get_abstract_mesh().empty:
        return Home(_zero().sharding)  # A result lies on the mesh of jax.set_mesh.
    shardings = [x.sharding for x in jax.tree.leaves(arrays) if _is_placed(x)]
    meshes = [x.mesh for x in shardings if isinstance(x, NamedSharding)]
    meshes += named
    if meshes:
        return Home(NamedSharding(meshes[0], PartitionSpec()))
    return Home(shardings[0] if shardings and shardings[0].num_devices == 1 else None)


_zero = jax.jit(functools.partial(jnp.int32, 0))

# Single arrays


def wait_on_cpus(result: Tree) -> Tree:
    """Returns a program's result, after waiting for it if it is on several CPUs.

    Such devices can deadlock if dozens of programs are queued behind a collective.
    So call this wherever a loop launches a program for each piece, group or leaf.
    """
    if jax.device_count() == 1:
        return result
    first = next(iter(jax.tree.leaves(result)), None)  # The others are ready with it.
    if isinstance(first, jax.Array) and not is_traced(first):
        devices: list[jax.Device] = list(first.sharding.device_set)
        if len(devices) > 1 and devices[0].platform == "cpu":
            first.block_until_ready()
    return result


def is_local(leaf: object) -> bool:
    """Whether this process holds all of a value that is not traced."""
    return getattr(leaf, "is_fully_addressable", True)


def _is_placed(leaf: object) -> bool:
    """Whether the user has chosen this array's devices. JAX may move any other."""
    return isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed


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
    named_values: list[tuple[str, _Leaf]], devices: np.ndarray
) -> None:
    """Refuses values that stand for one global array, yet differ between processes."""
    names, values = zip(*named_values, strict=True)
    checksums = np.array([[_checksum(x) for x in values]], np.uint32)
    by_row = NamedSharding(Mesh(devices.ravel(), "all"), PartitionSpec("all"))
    shape = (devices.size, len(values))
    table = jax.make_array_from_callback(shape, by_row, lambda index: checksums)
    differs = jax.device_get(_columns_differ(table))
    if differs.any():
        raise ValueError(
            f"{names[differs.argmax()]} differs between the processes, so their copies "
            "of the parameters would drift apart. Give all processes the same value. "
            "To give each its own data, make a global array with "
            "jax.make_array_from_process_local_data"
        )


def _checksum(x: _Leaf) -> int:
    if jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return zlib.crc32(np.ascontiguousarray(jax.device_get(x)).view(np.uint8).data)


_columns_differ = jax.jit(lambda table: table.min(axis=0) != table.max(axis=0))


def unshard_axis(x: Tree, axis: int) -> Tree | jax.Array:
    """Replicates an axis of an array, if an explicit mesh shards it.

    JAX can neither index nor sort such an axis, as is done with runs and with batches.
    """
    if not isinstance(x, jax.Array):
        return x
    spec = jax.typeof(x).sharding.spec
    partitions = list(partitions_of(spec))
    if axis >= len(partitions) or not partitions[axis]:
        return x
    # A tracer has only its type's mesh, which names no devices.
    sharding = jax.typeof(x).sharding if is_traced(x) else x.sharding
    assert isinstance(sharding, NamedSharding)  # Only those have a sharded spec.
    partitions[axis] = None
    spec = spec.update(partitions=tuple(partitions))
    return jax.sharding.reshard(x, NamedSharding(sharding.mesh, spec))

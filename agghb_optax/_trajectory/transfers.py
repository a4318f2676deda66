"""Moving arrays to where a run needs them."""

from typing import TypeVar

import jax
from jax.sharding import NamedSharding

from agghb_optax._checks import is_traced
from agghb_optax._specs import partitions_of

Leaf = TypeVar("Leaf")


def move_to_device(leaf: Leaf) -> Leaf | jax.Array:
    """Moves a NumPy value to the device now, or each piece would move it again."""
    # A trace may hold a NumPy array inside a wrapper of JAX's, which is no np.ndarray.
    is_on_host = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
    return jax.device_put(leaf) if is_on_host else leaf


def unshard_first_axis(x: Leaf) -> Leaf | jax.Array:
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

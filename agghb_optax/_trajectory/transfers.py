"""Moving arrays to where a run needs them."""

from typing import TypeVar

import jax

Leaf = TypeVar("Leaf")


def move_to_device(leaf: Leaf) -> Leaf | jax.Array:
    """Moves a NumPy value to the device now, or each piece would move it again."""
    # A trace may hold a NumPy array inside a wrapper of JAX's, which is no np.ndarray.
    is_on_host = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
    return jax.device_put(leaf) if is_on_host else leaf

"""Matrix products on a mesh with explicit axes.

There JAX refuses a product whose sharding is ambiguous. An optimizer cannot know the
best choice, so it leaves that to the compiler.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding

Result = TypeVar("Result")


def call_with_auto_axes(
    function: Callable[..., Result], *args: object, sharded_like: Result
) -> Result:
    """Returns ``function(*args)``, sharded as the arrays in ``sharded_like`` are."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    shardings = jax.tree.map(
        lambda x: NamedSharding(mesh, jax.typeof(x).sharding.spec), sharded_like
    )
    axes = mesh.explicit_axes
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=shardings)(*args)

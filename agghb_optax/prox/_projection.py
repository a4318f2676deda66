"""A constraint, from the projection onto it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import real_working_dtype
from agghb_optax._types import Prox


def from_projection(
    projection: Callable[..., optax.Params], *args: object, **kwargs: object
) -> Prox:
    """The constraint onto which ``projection(params, *args, **kwargs)`` projects.

    Any function of ``optax.projections`` will do. Those take the whole tree for one
    vector. The arrays and floats among the arguments are the leaves of the prox.

    Examples:
        >>> ball = from_projection(optax.projections.projection_l2_ball, scale=2.5)
        >>> print(ball(jnp.array([3.0, -4.0]), 0.1))
        [ 1.5 -2. ]
    """
    if not callable(projection):
        raise TypeError(f"projection must be a function, got {projection!r}")
    leaves, structure = jax.tree.flatten((args, kwargs))
    numbers: dict[int, jax.typing.ArrayLike] = {}
    others = []
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, jax.Array | np.ndarray | np.inexact | float):
            numbers[place] = leaf
        else:
            others.append((place, leaf))
    return _Constraint(numbers, projection, structure, tuple(others))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Constraint:
    """``numbers`` and ``others`` hold the leaves of the arguments, by their places."""

    numbers: dict[int, jax.typing.ArrayLike]
    projection: Callable[..., optax.Params] = dataclasses.field(
        metadata={"static": True}
    )
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    others: tuple[tuple[int, object], ...] = dataclasses.field(
        metadata={"static": True}
    )

    def __call__(self, params: optax.Params, step_size: jax.Array) -> optax.Params:
        by_place = dict(self.others) | self.numbers
        leaves = [by_place[place] for place in range(len(by_place))]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.projection(params, *args, **kwargs)

    def penalty(self, params: optax.Params) -> jax.Array:
        return jnp.zeros((), real_working_dtype(*jax.tree.leaves(params)))

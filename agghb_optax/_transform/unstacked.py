"""The layout of ``stacked=False``: a tree like the parameters for each buffer."""

import dataclasses
from typing import Any

import jax
import numpy as np

from agghb_optax._hyperparams import Vector
from agghb_optax._transform import leaves, rule
from agghb_optax._transform.state import UnstackedAggHBState


def needs_buffer(betas: Vector) -> tuple[bool, ...]:
    """False for a beta that is zero and can never change.

    The type decides, not the value: ``optax.inject_hyperparams`` leaves a tuple or a
    list as it is, but traces an array, sometimes in ``update`` alone.
    """
    if not isinstance(betas, tuple | list):
        return (True,) * len(betas)
    return tuple(not (isinstance(beta, int | float) and beta == 0) for beta in betas)


@dataclasses.dataclass(frozen=True)
class Unstacked:
    kept: tuple[bool, ...]  # Which betas have a buffer.

    State = UnstackedAggHBState

    def init(self, params: Any, dtype: np.dtype | None) -> UnstackedAggHBState:
        zeros = lambda: jax.tree.map(lambda p: leaves.zero_buffer(p, dtype), params)
        return UnstackedAggHBState(tuple(zeros() if k else None for k in self.kept))

    def split(self, state: Any, grads: Any) -> list[Any]:
        """Returns each gradient's buffers, with None for a beta that has none."""
        found = tuple(tree is not None for tree in state.momentum)
        if found != self.kept and jax.tree.leaves(grads):
            raise ValueError(
                f"the AggHB state was made for other betas: it has {_describe(found)}, "
                f"but these betas need {_describe(self.kept)}. Only a Python zero in "
                "a tuple or list goes without a buffer"
            )
        columns = [
            leaves.pair(grads, tree, f"momentum[{i}]")
            if tree is not None
            else [None] * len(leaves.flatten(grads)[0])
            for i, tree in enumerate(state.momentum)
        ]
        return list(zip(*columns, strict=True))

    def join(self, state: Any, buffers: list[Any]) -> UnstackedAggHBState:
        """The inverse of `split`."""
        return UnstackedAggHBState(
            tuple(
                leaves.refill(tree, [own[i] for own in buffers])
                for i, tree in enumerate(state.momentum)
            )
        )

    @staticmethod
    def advance(betas: jax.Array, buffers: Any, grad: jax.Array) -> Any:
        return tuple(
            None if buffer is None else rule.advance_stored(beta, buffer, grad)
            for beta, buffer in zip(betas, buffers, strict=True)
        )


def _describe(kept: tuple[bool, ...]) -> str:
    return f"({', '.join('buffer' if k else 'None' for k in kept)})"

"""Where arrays lie: on the host, or on which devices."""

from collections.abc import Iterable
from typing import NamedTuple

from jax.sharding import Sharding


class Placement(NamedTuple):
    """Where an array lies. A value on the host has no sharding.

    Attributes:
        is_committed: Whether the user chose its devices. JAX may move any other array.
    """

    sharding: Sharding | None
    is_committed: bool


def placements(leaves: Iterable[object]) -> tuple[Placement, ...]:
    return tuple(
        Placement(getattr(x, "sharding", None), getattr(x, "committed", False))
        for x in leaves
    )

"""The optimizers' states. Checkpoints and pickles depend on these fields."""

from typing import Any, NamedTuple

import jax
import optax


class ScaleByAggHBState(NamedTuple):
    """The state of `scale_by_agghb`.

    Attributes:
        momentum: The parameters' tree, each leaf of shape ``(m, *leaf.shape)``.
    """

    momentum: optax.Updates


class UnstackedAggHBState(NamedTuple):
    """The state of `scale_by_agghb` with ``stacked=False``.

    Attributes:
        momentum: One entry for each beta: a tree shaped exactly like the parameters,
            or None where the beta is a Python zero, which needs no buffer.
    """

    momentum: tuple[optax.Updates | None, ...]


class ScaleByAggAdamState(NamedTuple):
    """The state of `aggadam` and of `scale_by_aggadam`.

    Attributes:
        count: The number of updates so far. Schedules are read at it.
        momentum: As in `UnstackedAggHBState`.
        nu: The second moment: a tree like the parameters, real and at least float32.
    """

    count: jax.Array  # type: ignore[assignment]
    momentum: tuple[optax.Updates | None, ...]
    nu: optax.Updates


class AggMuonState(NamedTuple):
    """The state of `aggmuon`.

    Attributes:
        count, momentum: As in `ScaleByAggAdamState`.
        nu: The same, but with an ``optax.MaskedNode`` for each matrix.
    """

    count: jax.Array  # type: ignore[assignment]
    momentum: tuple[optax.Updates | None, ...]
    nu: optax.Updates


# Pickles name a class by its module, so that must not depend on this file's name.
ScaleByAggHBState.__module__ = UnstackedAggHBState.__module__ = "agghb_optax._transform"
ScaleByAggAdamState.__module__ = AggMuonState.__module__ = "agghb_optax._transform"


def check_state(state: Any, expected: type) -> None:
    if isinstance(state, expected):
        return
    cause = "by another optimizer"
    if {type(state), expected} == {ScaleByAggHBState, UnstackedAggHBState}:
        cause = f"with stacked={isinstance(state, ScaleByAggHBState)}"
    raise ValueError(
        f"the state was made {cause}: it holds {type(state).__name__} in place of "
        f"{expected.__name__}"
    )

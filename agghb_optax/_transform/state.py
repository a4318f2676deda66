"""The two layouts of the state. Checkpoints and pickles depend on these fields."""

from typing import NamedTuple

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


# Pickles name a class by its module, so that must not depend on this file's name.
ScaleByAggHBState.__module__ = UnstackedAggHBState.__module__ = "agghb_optax._transform"

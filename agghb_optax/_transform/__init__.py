"""The optimizer. The method itself is in rule.py."""

from agghb_optax._transform.optimizer import agghb, scale_by_agghb
from agghb_optax._transform.sharding import state_shardings
from agghb_optax._transform.state import ScaleByAggHBState, UnstackedAggHBState

__all__ = [
    "ScaleByAggHBState",
    "UnstackedAggHBState",
    "agghb",
    "scale_by_agghb",
    "state_shardings",
]

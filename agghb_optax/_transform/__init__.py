"""The optimizers. The method itself is in rule.py."""

from agghb_optax._transform.adaptive import aggadam, aggmuon, scale_by_aggadam
from agghb_optax._transform.optimizer import agghb, scale_by_agghb
from agghb_optax._transform.sharding import state_shardings
from agghb_optax._transform.state import (
    AggMuonState,
    ScaleByAggAdamState,
    ScaleByAggHBState,
    UnstackedAggHBState,
)

__all__ = [
    "AggMuonState",
    "ScaleByAggAdamState",
    "ScaleByAggHBState",
    "UnstackedAggHBState",
    "aggadam",
    "agghb",
    "aggmuon",
    "scale_by_aggadam",
    "scale_by_agghb",
    "state_shardings",
]

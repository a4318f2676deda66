"""The optimizers. Start with agghb.py, which has the paper's method."""

import sys

from agghb_optax._transform.aggadam import aggadam, scale_by_aggadam
from agghb_optax._transform.agghb import agghb, scale_by_agghb
from agghb_optax._transform.aggmuon import aggmuon
from agghb_optax._transform.aggsoap import aggsoap, scale_by_aggsoap
from agghb_optax._transform.hidden import hidden_matrices
from agghb_optax._transform.sharding import state_shardings
from agghb_optax._transform.state import (
    AggMuonState,
    ScaleByAggAdamState,
    ScaleByAggHBState,
    ScaleByAggSoapState,
    UnstackedAggHBState,
)

__all__ = [
    "AggMuonState",
    "ScaleByAggAdamState",
    "ScaleByAggHBState",
    "ScaleByAggSoapState",
    "UnstackedAggHBState",
    "aggadam",
    "agghb",
    "aggmuon",
    "aggsoap",
    "hidden_matrices",
    "scale_by_aggadam",
    "scale_by_agghb",
    "scale_by_aggsoap",
    "state_shardings",
]

# A pickle names a function by its module. Stored pickles name these two modules, whose
# functions are all found here.
sys.modules[f"{__name__}.optimizer"] = sys.modules[__name__]
sys.modules[f"{__name__}.adaptive"] = sys.modules[__name__]

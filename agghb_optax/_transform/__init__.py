"""The optimizers. Start with agghb.py, which has the paper's method."""

from agghb_optax._transform.aggadam import aggadam, scale_by_aggadam
from agghb_optax._transform.agghb import agghb, scale_by_agghb
from agghb_optax._transform.aggmuon import aggmuon
from agghb_optax._transform.aggsoap import aggsoap, scale_by_aggsoap
from agghb_optax._transform.auto import auto_agghb
from agghb_optax._transform.matrices.hidden import hidden_matrices
from agghb_optax._transform.proximal import proximal_agghb
from agghb_optax._transform.state import (
    AggMuonState,
    AutoAggHBState,
    ProximalAggHBState,
    ScaleByAggAdamState,
    ScaleByAggHBState,
    ScaleByAggSoapState,
    UnstackedAggHBState,
)
from agghb_optax._transform.trees.sharding import state_shardings

__all__ = [
    "AggMuonState",
    "AutoAggHBState",
    "ProximalAggHBState",
    "ScaleByAggAdamState",
    "ScaleByAggHBState",
    "ScaleByAggSoapState",
    "UnstackedAggHBState",
    "aggadam",
    "agghb",
    "aggmuon",
    "aggsoap",
    "auto_agghb",
    "hidden_matrices",
    "proximal_agghb",
    "scale_by_aggadam",
    "scale_by_agghb",
    "scale_by_aggsoap",
    "state_shardings",
]

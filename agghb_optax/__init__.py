"""The Aggregated Heavy-Ball method (AggHB, also called AggMo) for JAX and Optax."""

from agghb_optax import prox, theory
from agghb_optax._hyperparams import exponential_betas, power_weights
from agghb_optax._minimize import Solution, minimize
from agghb_optax._trajectory import RunState, Snapshot, Trajectory, run, sweep
from agghb_optax._transform import (
    AggMuonState,
    AutoAggHBState,
    ProximalAggHBState,
    ScaleByAggAdamState,
    ScaleByAggHBState,
    ScaleByAggSoapState,
    UnstackedAggHBState,
    aggadam,
    agghb,
    aggmuon,
    aggsoap,
    auto_agghb,
    hidden_matrices,
    proximal_agghb,
    scale_by_aggadam,
    scale_by_agghb,
    scale_by_aggsoap,
    state_shardings,
)

# The one source of the version. The build reads it from here.
__version__ = "0.7.0"

__all__ = [
    "AggMuonState",
    "AutoAggHBState",
    "ProximalAggHBState",
    "RunState",
    "ScaleByAggAdamState",
    "ScaleByAggHBState",
    "ScaleByAggSoapState",
    "Snapshot",
    "Solution",
    "Trajectory",
    "UnstackedAggHBState",
    "aggadam",
    "agghb",
    "aggmuon",
    "aggsoap",
    "auto_agghb",
    "exponential_betas",
    "hidden_matrices",
    "minimize",
    "power_weights",
    "prox",
    "proximal_agghb",
    "run",
    "scale_by_aggadam",
    "scale_by_agghb",
    "scale_by_aggsoap",
    "state_shardings",
    "sweep",
    "theory",
]

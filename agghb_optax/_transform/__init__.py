"""The optimizer."""

from agghb_optax._transform.optimizer import ScaleByAggHBState, agghb, scale_by_agghb
from agghb_optax._transform.sharding import state_shardings

__all__ = ["ScaleByAggHBState", "agghb", "scale_by_agghb", "state_shardings"]

ScaleByAggHBState.__module__ = __name__  # Pickles name it so.

"""Whole runs and sweeps."""

from agghb_optax._trajectory.result import Trajectory
from agghb_optax._trajectory.run import run
from agghb_optax._trajectory.sweep import sweep

__all__ = ["Trajectory", "run", "sweep"]

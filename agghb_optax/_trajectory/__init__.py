"""Whole runs and sweeps.

The loop is in scan.py, and one step of it in step.py. Those two say what a run
computes. launch.py and the files that it imports only decide how that is launched.
"""

from agghb_optax._trajectory.result import RunState, Snapshot, Trajectory
from agghb_optax._trajectory.run import run
from agghb_optax._trajectory.sweep import sweep

__all__ = ["RunState", "Snapshot", "Trajectory", "run", "sweep"]

"""Whole runs and sweeps. A call goes through four files on its way to the scan:

1. run.py checks the arguments, and sorts them into the three kinds of step.py.
2. tracing.py traces the one step of step.py.
3. driver.py cuts the run into pieces, and takes them from Python. A call under ``jit``,
   ``vmap`` or ``grad`` skips this file.
4. loop.py has the ``lax.scan`` of a piece.

sweep.py adds an axis over the runs. batches.py reads the data, and layout.py gives
each array to its runs and devices. result.py has what the user gets back.
"""

from agghb_optax._trajectory.result import RunState, Snapshot, Trajectory
from agghb_optax._trajectory.run import run
from agghb_optax._trajectory.sweep import sweep

__all__ = ["RunState", "Snapshot", "Trajectory", "run", "sweep"]

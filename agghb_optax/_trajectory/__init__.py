"""Whole runs and sweeps. Start with run.py.

1. `run` and `sweep` check their arguments with arguments.py, and sort them into the
   records of plan.py. Then both call `launch`, which does the rest.
2. tracing.py traces the one step of step.py.
3. devices.py puts the arrays on their devices.
4. pieces.py cuts the run, and driver.py takes the pieces in turn, with the data from
   batches.py. programs.py compiles each piece from the functions of loop.py.
5. stopping.py says whether the run has stopped or diverged. result.py has the result.
   Both ask states.py what the optimizer's state adds to the loss.

Under ``jit``, ``vmap`` or ``grad``, loop.py does step 4 in one program.
"""

from agghb_optax._trajectory.result import RunState, Snapshot, Trajectory
from agghb_optax._trajectory.run import run
from agghb_optax._trajectory.sweep import sweep

__all__ = ["RunState", "Snapshot", "Trajectory", "run", "sweep"]

"""The solver. Start with minimize.py, and then read solve.py.

1. problem.py traces the loss and the prox, as functions on lists of arrays.
2. solve.py takes the steps of `auto_agghb`, in the units that scales.py measures. It
   asks verdict.py whether a point is a solution.
3. implicit.py gives the solution its derivative. solution.py has the result.
"""

from agghb_optax._minimize.minimize import minimize
from agghb_optax._minimize.solution import Solution

__all__ = ["Solution", "minimize"]

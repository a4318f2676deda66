"""The solver. Start with minimize.py, and then read solve.py.

1. problem.py traces the loss and the prox, as functions on lists of arrays.
2. solve.py goes in rounds, each of which has three parts:

   - gauge.py finds variables in which the problem has no units, with the help of
     centring.py and scales.py.
   - verdict.py says whether the run has ended, and why.
   - descent.py takes steps of `auto_agghb`.

3. implicit.py gives the solution its derivative. solution.py has the result.
"""

from agghb_optax._minimize.minimize import minimize
from agghb_optax._minimize.solution import Solution

__all__ = ["Solution", "minimize"]

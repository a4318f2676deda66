"""The convergence theory of AggHB: step sizes, guarantees and exact rates.

==========================  ====================  ===========================
what you know about f       step size             what you then get
==========================  ====================  ===========================
L-smooth                    `safe_stepsize`       `nonconvex_guarantee`
and convex                  2/L, default betas    `convex_guarantee`
and strongly convex         `accelerated`         `strongly_convex_guarantee`
the same, your own betas    `certified_stepsize`  `strongly_convex_guarantee`
minibatches                 below the safe one    the first two, with noise
quadratic in [mu, L]        < `stability_limit`   `quadratic_rate`
a tuned ``optax.sgd``       `stepsize_from_sgd`   no guarantee
==========================  ====================  ===========================

Without noise, the default "safe" bounds also hold for `proximal_agghb`. There f + h
takes the place of f, for any convex penalty h, and ``gap`` must be given.

For `agghb` without noise, ask for ``theorem="certified"``, which needs the extra
``certify``.

The paper's own step sizes are `nonconvex_stepsize` and `convex_stepsize`, and its
bounds come with ``theorem="paper"``. All of these, and `constants`, take concrete
numbers and compute in NumPy float64, whatever JAX's precision. `virtual_iterate`
and `average_iterates` work on JAX pytrees, in their precision but at least float32.
"""

from agghb_optax.theory._certified import certified_stepsize
from agghb_optax.theory._constants import Constants, constants
from agghb_optax.theory._guarantees import Guarantee
from agghb_optax.theory._iterates import AverageState, average_iterates, virtual_iterate
from agghb_optax.theory._quadratic import quadratic_rate, stability_limit
from agghb_optax.theory._stepsizes import (
    accelerated,
    convex_stepsize,
    nonconvex_stepsize,
    safe_stepsize,
    stepsize_from_sgd,
)
from agghb_optax.theory._theorems import (
    convex_guarantee,
    nonconvex_guarantee,
    strongly_convex_guarantee,
)

__all__ = [
    "AverageState",
    "Constants",
    "Guarantee",
    "accelerated",
    "average_iterates",
    "certified_stepsize",
    "constants",
    "convex_guarantee",
    "convex_stepsize",
    "nonconvex_guarantee",
    "nonconvex_stepsize",
    "quadratic_rate",
    "safe_stepsize",
    "stability_limit",
    "stepsize_from_sgd",
    "strongly_convex_guarantee",
    "virtual_iterate",
]

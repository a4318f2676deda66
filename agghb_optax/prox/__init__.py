"""Ready-made penalties and constraints.

Each function returns a *prox*, for `minimize`, `proximal_agghb` or `auto_agghb`. For
the penalty h, ``prox(params, step_size)`` is the z that minimises
``h(z) + |z - params|**2 / (2 * step_size)``. ``prox.penalty(params)`` is h itself. A
constraint adds nothing to ``penalty``. A prox is a pytree, so it can pass through
``jit`` and ``vmap``.

A strength or a bound is a number or an array that broadcasts to each parameter. It may
also be a tree of those, like the parameters or a prefix of them, in which None leaves a
parameter free. A dict of bounds may leave out the free parameters. A value may be
traced, and then gives NaN if it is out of range.
"""

from agghb_optax.prox._entrywise import box, elastic_net, l1
from agghb_optax.prox._groups import group_lasso
from agghb_optax.prox._nuclear import nuclear_norm
from agghb_optax.prox._projection import from_projection

__all__ = ["box", "elastic_net", "from_projection", "group_lasso", "l1", "nuclear_norm"]

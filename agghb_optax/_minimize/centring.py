"""Centring: a change of variables that scaling cannot make.

Features with large means are nearly parallel to the intercept, at any scale. The cure
is to subtract their means, and to let the intercept stand for the mean prediction. In
terms of the loss alone, one entry is the *pivot*, and the solver works with::

    y[pivot] = x[pivot] + sum(means * x),   means = H[:, pivot] / H[pivot, pivot]

and with y = x elsewhere. In y, the Hessian hardly couples the pivot to another entry.
The pivot must be free of any penalty and bound, so that the prox stays the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast
from agghb_optax._minimize.arrays import all_finite, times
from agghb_optax._norm import inner, norm
from agghb_optax._transform.trees.trainable import Arrays

# With all of its mean, a constant feature would be left with only rounding errors.
_SHARE_OF_MEAN = 0.999
_MOST_COUPLING = 0.5  # Of the pivot in the scaled Hessian, before it is centred anew.


class Centring(NamedTuple):
    """``pivot`` is 1 at one entry, or nowhere if none is free. ``means`` is 0 there."""

    pivot: Arrays
    means: Arrays

    @classmethod
    def first(cls, x: Arrays, is_free: Arrays) -> "Centring":
        """Returns a centring whose means are zero.

        The pivot is the last free entry of the smallest leaf that has one, since that
        is usually the intercept. Any other pivot does no harm, but may gain less.
        """
        pivot = list(x)
        is_taken = jnp.array(False)
        for i in sorted(range(len(x)), key=lambda i: (x[i].size, -i)):
            places = jnp.arange(x[i].size).reshape(x[i].shape)
            last = jnp.max(jnp.where(is_free[i], places, -1), initial=-1)
            pivot[i] = jnp.zeros_like(x[i]) + cast(
                (places == last) & ~is_taken, x[i].dtype
            )
            is_taken |= last >= 0
        return cls(pivot, optax.tree.zeros_like(x))

    def centre(self, x: Arrays) -> Arrays:
        return _add_multiple(x, inner(self.means, x), self.pivot)

    def uncentre(self, y: Arrays) -> Arrays:
        return _add_multiple(y, -inner(self.means, y), self.pivot)

    def centre_gradient(self, grads: Arrays) -> Arrays:
        return _add_multiple(grads, -inner(self.pivot, grads), self.means)

    def magnitudes(self, y: Arrays) -> Arrays:
        """Returns for each entry the size of the numbers whose rounding it suffers."""
        sizes, mean_sizes = (jax.tree.map(abs, tree) for tree in (y, self.means))
        return _add_multiple(
            sizes, inner(mean_sizes, sizes), jax.tree.map(abs, self.pivot)
        )

    def renewed(
        self, column: Arrays, step_sizes: Arrays, must_renew: jax.Array
    ) -> tuple["Centring", jax.Array]:
        """Returns the centring for this column of H, and whether it is a new one."""
        curvature = inner(self.pivot, column)
        others = _add_multiple(column, -curvature, self.pivot)
        means = times(_SHARE_OF_MEAN / curvature, others)
        scales = [jnp.sqrt(w) for w in step_sizes]
        coupling = norm(times(scales, optax.tree.sub(means, self.means))) * jnp.sqrt(
            curvature
        )
        is_usable = (curvature > 0) & all_finite(means)
        is_new = is_usable & (must_renew | (coupling > _MOST_COUPLING))
        return optax.tree.where(is_new, self._replace(means=means), self), is_new


def _add_multiple(arrays: Arrays, factor: jax.Array, others: Arrays) -> Arrays:
    return optax.tree.add(arrays, times(factor, others))

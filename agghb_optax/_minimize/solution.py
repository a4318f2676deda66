"""The result of `minimize`."""

import dataclasses
import enum

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax


class Status(enum.IntEnum):
    RUNNING = -1
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    NO_MINIMUM = 3
    NOT_FINITE = 4
    SADDLE = 5

    @staticmethod
    def first_of(*cases: tuple[jax.Array, "Status"]) -> jax.Array:
        """Returns the first status whose condition holds, or else RUNNING."""
        conditions = [condition for condition, _ in cases]
        codes = [np.int32(status) for _, status in cases]
        return jnp.select(conditions, codes, default=np.int32(Status.RUNNING))


_MESSAGES = {
    Status.CONVERGED: "It has converged.",
    Status.OUT_OF_STEPS: (
        "It has used up max_steps. Raise max_steps, or call it again from these "
        "params. If that does not help, check that the objective has a minimum, and "
        "give like units to the entries that the prox mixes."
    ),
    Status.STALLED: (
        "It has stopped making progress, short of a solution. The gradient may be "
        "noisy, or the loss may have a kink such as that of abs, which belongs in the "
        "prox. If rounding is the cause, use float64 or pass a larger tolerance."
    ),
    Status.NO_MINIMUM: (
        "The objective seems to have no minimum, as it falls for as long as some "
        "parameters grow. Add a penalty or bounds."
    ),
    Status.NOT_FINITE: (
        "The objective or its gradient is not finite at the start. Check the data and "
        "the prox, and start inside the loss's domain."
    ),
    Status.SADDLE: (
        "The gradient is zero, but the loss curves down, so this is a saddle or a "
        "maximum. Start from a point that is less symmetric, such as a random one."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """What `minimize` returns. It is a pytree, and may gain fields.

    Attributes:
        params: The solution, or else the best point that was seen.
        value: The loss plus the penalty there. It is None if a prox of your own has no
            attribute ``penalty``.
        aux: The loss's aux there, or None.
        converged: Whether ``params`` is a solution.
        status: Why it ended. It is 0 if it converged, 1 at ``max_steps``, 2 after a
            stall, 3 if there seems to be no minimum, 4 if the start is not finite, and
            5 at a saddle.
        num_gradients: The gradients that it took. A product with the Hessian counts as
            one.
    """

    params: optax.Params
    value: jax.Array | None
    aux: chex.ArrayTree
    converged: jax.Array
    status: jax.Array
    num_gradients: jax.Array

    @property
    def message(self) -> str:
        """The ``status`` in words, with the cure. After ``vmap``, each that occurs."""
        codes = np.unique(jax.device_get(self.status))
        return " ".join(_MESSAGES[Status(code)] for code in codes)


# Pickles name a class by its module, so that must not depend on this file's name.
Solution.__module__ = "agghb_optax._minimize"

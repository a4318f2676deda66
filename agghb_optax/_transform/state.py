"""The optimizers' states. Checkpoints and pickles depend on these fields."""

from typing import NamedTuple, TypeAlias

import chex
import jax
import optax

from agghb_optax._checks import require_restored_state

# One entry for each beta: a tree like the parameters, or None if it needs no buffer.
BufferTrees: TypeAlias = tuple[optax.Updates | None, ...]


class ScaleByAggHBState(NamedTuple):
    """The state of `scale_by_agghb`.

    Attributes:
        momentum: The parameters' tree, each leaf of shape ``(m, *leaf.shape)``.
    """

    momentum: optax.Updates


class UnstackedAggHBState(NamedTuple):
    """The state of `scale_by_agghb` with ``stacked=False``.

    Attributes:
        momentum: One entry for each beta: a tree shaped exactly like the parameters,
            or None where the beta is a Python zero, which needs no buffer.
    """

    momentum: BufferTrees


class ProximalAggHBState(NamedTuple):
    """The state of `proximal_agghb`.

    Attributes:
        count: The number of updates so far. A schedule is read at it.
        momentum: As in `ScaleByAggHBState`.
        step_size: That of the last prox. If it is 0, ``subgradient`` was not renewed.
        subgradient: A subgradient of the penalty at the parameters, from the last prox.
            At a solution it cancels the loss's gradient.
        penalty: The penalty at the parameters, or None if the prox does not tell.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides tuple.count.
    momentum: optax.Updates
    step_size: jax.Array
    subgradient: optax.Updates
    penalty: jax.Array | None


class AutoAggHBState(NamedTuple):
    """The state of `auto_agghb`.

    Attributes:
        momentum, subgradient, penalty: As in `ProximalAggHBState`. Without a prox, the
            last two are None.
        curvature: The estimate of the loss's largest curvature, or 0 at the start.
            If `run` has not ended on its last iterate, this is negated, and the first
            buffer of ``momentum`` holds that iterate.
        is_opening: Whether that estimate is still falling quickly from a high guess.
        slope: The component of ``last_grads`` and the prox's subgradient along the
            last step. With the gradient's change, it gives the slope at the step's end.
        last_params: The parameters from which the last step was taken. Unlike the
            current ones, they have passed the test for a step that was too long.
        last_grads: The gradient there.
    """

    momentum: optax.Updates
    subgradient: optax.Updates | None
    penalty: jax.Array | None
    curvature: jax.Array
    is_opening: jax.Array
    slope: jax.Array
    last_params: optax.Params
    last_grads: optax.Updates


class ScaleByAggAdamState(NamedTuple):
    """The state of `aggadam` and of `scale_by_aggadam`.

    Attributes:
        count: The number of updates so far. Schedules are read at it.
        momentum: As in `UnstackedAggHBState`.
        nu: The second moment: a tree like the parameters, real and at least float32.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides tuple.count.
    momentum: BufferTrees
    nu: optax.Updates


class AggMuonState(NamedTuple):
    """The state of `aggmuon`.

    Attributes:
        count: The number of updates so far. Schedules are read at it.
        momentum: As in `UnstackedAggHBState`.
        nu: The second moment, with an ``optax.MaskedNode`` for each matrix.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides tuple.count.
    momentum: BufferTrees
    nu: optax.Updates


class ScaleByAggSoapState(NamedTuple):
    """The state of `aggsoap` and of `scale_by_aggsoap`.

    The momentum and the second moments are shaped like the parameters, but they are
    coordinates in the bases.

    Attributes:
        count: The number of updates so far. Schedules are read at it.
        momentum: As in `UnstackedAggHBState`.
        fast_nu: The second moment with the short memory, real and at least float32.
        slow_nu: The one with the long memory.
        grams: For each parameter, a tuple with the Gram matrix of each side, or None
            for a side that has no basis. The axes of a stack of matrices come first.
            A side in k blocks of size b has a tuple with an array (…, k, b, b), and
            with another (…, 1, r, r) if there is a rest of length r.
        bases: Likewise each side's basis, with its vectors in the columns.
    """

    count: jax.Array  # type: ignore[assignment]  # It hides tuple.count.
    momentum: BufferTrees
    fast_nu: optax.Updates
    slow_nu: optax.Updates
    grams: chex.ArrayTree
    bases: chex.ArrayTree


# The states whose momentum is a tree of stacks.
StackedState: TypeAlias = ScaleByAggHBState | ProximalAggHBState | AutoAggHBState

# The states that hold a count, an unstacked momentum, and trees for a preconditioner.
PreconditionedState: TypeAlias = (
    ScaleByAggAdamState | AggMuonState | ScaleByAggSoapState
)

# Pickles name a class by its module, so that must not depend on this file's name.
ScaleByAggHBState.__module__ = "agghb_optax._transform"
UnstackedAggHBState.__module__ = "agghb_optax._transform"
ProximalAggHBState.__module__ = "agghb_optax._transform"
AutoAggHBState.__module__ = "agghb_optax._transform"
ScaleByAggAdamState.__module__ = "agghb_optax._transform"
AggMuonState.__module__ = "agghb_optax._transform"
ScaleByAggSoapState.__module__ = "agghb_optax._transform"


def check_state(state: object, expected_type: type) -> None:
    """Raises a ValueError that says where a state of another type came from."""
    if isinstance(state, expected_type):
        return
    require_restored_state(state)
    cause = "by another optimizer"
    if {type(state), expected_type} == {ScaleByAggHBState, UnstackedAggHBState}:
        cause = f"with stacked={isinstance(state, ScaleByAggHBState)}"
    message = (
        f"the state was made {cause}: it holds {type(state).__name__} in place of "
        f"{expected_type.__name__}"
    )
    if _holds_adams_state(state):
        message += (
            ". To move from Adam in the middle of a run, start a fresh state with "
            "init, and shift the schedule by the steps taken. Adam's moments cannot be "
            'copied. The page "Moving from another optimizer" has the code'
        )
    raise ValueError(message)


def _holds_adams_state(state: object) -> bool:
    def is_adams(node: object) -> bool:
        return isinstance(node, optax.ScaleByAdamState)

    return any(map(is_adams, jax.tree.leaves(state, is_leaf=is_adams)))

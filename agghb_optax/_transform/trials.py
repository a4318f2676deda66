"""How `run` ends `auto_agghb` on a good point, and still resumes it exactly.

Each iterate of `auto_agghb` is a *trial*, which the next step may undo. If the last one
is bad, the run returns a better point, and *parks* the trial in the state. The stored
state has no spare field, so the trial takes the first momentum buffer, and a negative
curvature marks that. No later step reads this buffer if its beta is 0, as by default,
or if the trial is undone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from agghb_optax._dtypes import cast, is_inexact
from agghb_optax._norm import norm
from agghb_optax._transform.state import AutoAggHBState
from agghb_optax._transform.trees import align
from agghb_optax._transform.wrapped import (
    Part,
    Probe,
    find_nodes,
    replace_nodes,
    solver_states,
)


def takes_trials(state: optax.OptState) -> bool:
    return bool(find_nodes(state, AutoAggHBState))


def report_invalid(
    state: optax.OptState, value: jax.Array, grad: optax.Updates
) -> tuple[optax.OptState, optax.Updates]:
    """Marks a trial that is not finite by an infinite slope, and zeros its gradient.

    Otherwise ``optax.apply_if_finite`` would never let the optimizer undo that trial.
    """
    is_valid = jnp.isfinite(value) & jnp.isfinite(norm(grad))
    marked = [
        node._replace(slope=jnp.where(is_valid, node.slope, jnp.inf))
        for node in find_nodes(state, AutoAggHBState)
    ]
    grad = jax.tree.map(lambda x: jnp.where(is_valid, x, 0), grad)
    return replace_nodes(state, AutoAggHBState, marked), grad


def last_kept(
    params: optax.Params, state: optax.OptState, next_state: optax.OptState
) -> optax.Params:
    """Returns where the next step starts: at the trial, or at the point before.

    The state after that step tells, as it keeps its origin as ``last_params``.
    """
    for node, next_node in zip(
        find_nodes(state, AutoAggHBState),
        find_nodes(next_state, AutoAggHBState),
        strict=True,
    ):
        part = Part.of(node, params)
        if part.paths:
            origin = part.put(params, next_node.last_params)
            has_stepped = node.curvature > 0
            params = _where(has_stepped, origin, params)
    return params


def no_worse_than_start(
    probe: Probe,
    loss: Callable[[optax.Params], jax.Array],
    params: optax.Params,
    start: optax.Params,
    start_state: optax.OptState,
) -> optax.Params:
    """Returns the start in place of ``params`` if it is known to be better.

    A resumed run must end like the run that it continues. So its start counts only if
    that is the first run's start, to which the first run has fallen back.
    """
    nodes = find_nodes(start_state, AutoAggHBState)
    trained = {path for node in nodes for path in Part.of(node, params).paths}
    if trained != align.arrays_by_path(params).keys():
        return params  # The leaves of another optimizer could not be parked.

    def objective(point: optax.Params) -> jax.Array:
        value = loss(point)
        for answer in probe.answers(point):
            value = cast(value, answer.penalty.dtype) + answer.penalty
            value = jnp.where(answer.knows_objective, value, jnp.inf)
        return value

    def is_first_start(node: AutoAggHBState) -> jax.Array:
        own_start = Part.of(node, start).take(start)
        is_elsewhere = norm(optax.tree.sub(own_start, node.last_params)) != 0
        is_fresh, is_parked = node.curvature == 0, node.curvature < 0
        return is_fresh | (is_parked & is_elsewhere)

    start_counts = jnp.array([is_first_start(node) for node in nodes]).any()
    at_end = objective(params)
    is_worse = jnp.isfinite(at_end) & (at_end > objective(start))
    return _where(start_counts & is_worse, start, params)


def park(probe: Probe, trial: optax.Params, params: optax.Params) -> optax.OptState:
    """Returns the state for a run that ends at ``params``, and not at its trial."""
    nodes = solver_states(probe.state)
    if not all(Part.of(node, params).paths for node in nodes):
        return probe.state
    parked = []
    for node, answer in zip(nodes, probe.answers(params), strict=True):
        if not isinstance(node, AutoAggHBState):
            continue
        part = Part.of(node, params)
        own_trial = part.take(trial)
        has_moved = norm(optax.tree.sub(own_trial, part.take(params))) != 0
        new = node._replace(
            momentum=_with_first_buffers(node, jax.tree.leaves(own_trial)),
            curvature=-node.curvature,
        )
        if node.penalty is not None:
            new = new._replace(penalty=cast(answer.penalty, node.penalty.dtype))
        parked.append(_where(has_moved, new, node))
    return replace_nodes(probe.state, AutoAggHBState, parked)


def unpark(
    params: optax.Params, state: optax.OptState
) -> tuple[optax.Params, optax.OptState]:
    """Undoes `park`, if that has marked the state."""
    restored = []
    for node in find_nodes(state, AutoAggHBState):
        is_parked = node.curvature < 0
        trial = [stack[0] for stack in jax.tree.leaves(node.momentum)]
        part = Part.of(node, params)
        if part.paths:
            own_trial = align.refill(part.like, trial)
            params = _where(is_parked, part.put(params, own_trial), params)
        momentum = _with_first_buffers(node, optax.tree.zeros_like(trial))
        new = node._replace(momentum=momentum, curvature=-node.curvature)
        restored.append(_where(is_parked, new, node))
    return params, replace_nodes(state, AutoAggHBState, restored)


def _with_first_buffers(node: AutoAggHBState, arrays: list[jax.Array]) -> optax.Updates:
    pairs = zip(jax.tree.leaves(node.momentum), arrays, strict=True)
    stacks = [jnp.concatenate([first[None], stack[1:]]) for stack, first in pairs]
    return align.refill(node.momentum, stacks)


def _where(condition: jax.Array, new: optax.Params, old: optax.Params) -> optax.Params:
    """Chooses between trees that differ only in their floating-point leaves."""
    return jax.tree.map(
        lambda x, y: jnp.where(condition, x, y) if is_inexact(y) else y, new, old
    )

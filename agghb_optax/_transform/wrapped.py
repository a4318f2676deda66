"""What `run` learns about the objective, through any wrappers around an optimizer.

The loss may be only a part of what an optimizer minimises. stationarity.py has the
question that finds the rest, and this file asks it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import GetAttrKey, KeyPath

from agghb_optax._dtypes import cast, dtype_of, is_inexact
from agghb_optax._norm import norm
from agghb_optax._transform.state import AutoAggHBState, ProximalAggHBState
from agghb_optax._transform.stationarity import UNANSWERED, Answer, Question
from agghb_optax._transform.trees import align

Node = TypeVar("Node")
SolverState: TypeAlias = ProximalAggHBState | AutoAggHBState

_PROBE_STEPS = 50  # These outlast a rate of zero at the start, or an accumulation.
_PROBE_VALUE = 1.1  # Each parameter gets this, whose multiples are not round.
_MOST_SPACINGS = 16  # An update of more spacings of the floats is no rounding.


def find_nodes(tree: object, node_type: type[Node]) -> list[Node]:
    """Returns the outermost nodes of this type in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, node_type))
    return [node for node in nodes if isinstance(node, node_type)]


def replace_nodes(
    tree: chex.ArrayTree, node_type: type, replacements: list[chex.ArrayTree]
) -> chex.ArrayTree:
    """Returns the tree with these in place of the nodes that `find_nodes` finds."""
    new = iter(replacements)
    return jax.tree.map(
        lambda node: next(new) if isinstance(node, node_type) else node,
        tree,
        is_leaf=lambda node: isinstance(node, node_type),
    )


def solver_states(state: optax.OptState) -> list[SolverState]:
    """Returns the states of `proximal_agghb` and `auto_agghb` in a nest of states."""
    return find_nodes(state, SolverState)  # type: ignore[arg-type]


def states_with_prox(state: optax.OptState) -> list[SolverState]:
    return [node for node in solver_states(state) if node.subgradient is not None]


@dataclasses.dataclass(frozen=True)
class Part:
    """The parameters that one wrapped optimizer trains, as that optimizer sees them.

    Attributes:
        like: A tree from its state that is shaped like its parameters.
        paths: Their places among all parameters. There are none if a wrapper has
            rearranged them in another way than ``optax.masked`` or ``optax.flatten``.
        is_flat: Whether it sees them as one vector.
    """

    like: chex.ArrayTree
    paths: list[KeyPath]
    is_flat: bool

    @classmethod
    def of(cls, state: SolverState, params: optax.Params) -> "Part":
        if isinstance(state, AutoAggHBState):
            like = state.last_params
        else:
            like = state.subgradient
        own, all_shapes = _shapes(like), _shapes(params)
        if own.items() <= all_shapes.items():
            return cls(like, list(own), is_flat=False)
        if own == {(): (optax.tree.size(params),)}:
            return cls(like, list(all_shapes), is_flat=True)
        return cls(like, [], is_flat=False)

    def take(self, tree: chex.ArrayTree) -> chex.ArrayTree:
        """Returns this part of a tree that is like all parameters."""
        by_path = align.arrays_by_path(tree)
        arrays = [by_path[path] for path in self.paths]
        if self.is_flat:
            return jnp.concatenate([cast(x, self.like.dtype).ravel() for x in arrays])
        pairs = zip(arrays, jax.tree.leaves(self.like), strict=True)
        own = [cast(x, like.dtype) if is_inexact(x) else like for x, like in pairs]
        return align.refill(self.like, own)

    def put(self, tree: chex.ArrayTree, own: chex.ArrayTree) -> chex.ArrayTree:
        """Undoes `take`: returns the tree with this as its part."""
        by_path = align.arrays_by_path(tree)
        arrays = jax.tree.leaves(own)
        if self.is_flat:
            ends = np.cumsum([np.size(by_path[path]) for path in self.paths])
            arrays = jnp.split(own, ends[:-1])
        for path, array in zip(self.paths, arrays, strict=True):
            old = by_path[path]
            if is_inexact(old):
                by_path[path] = cast(array.reshape(np.shape(old)), dtype_of(old))
        return align.refill(tree, list(by_path.values()))


def _shapes(tree: chex.ArrayTree) -> dict[KeyPath, tuple[int, ...]]:
    return {path: np.shape(x) for path, x in align.arrays_by_path(tree).items()}


class Probe(NamedTuple):
    """An optimizer that is given gradients of zero, to see what it does by itself.

    Attributes:
        update: ``update(state, params)``, on such a gradient.
        state: The state that the optimizer has in the run.
    """

    init: Callable[[optax.Params], optax.OptState]
    update: Callable[..., tuple[optax.Updates, optax.OptState]]
    state: optax.OptState

    def answers(
        self,
        params: optax.Params,
        grad: optax.Updates | None = None,
        tolerance: jax.typing.ArrayLike | None = None,
    ) -> list[Answer]:
        """Returns an answer from each of the `solver_states`.

        Its residual is right only if the loss's gradient is given.
        """
        _, answered = self.update(self._questions(params, grad, tolerance), params)
        return [question.answer for question in find_nodes(answered, Question)]

    def grad_norm(
        self,
        params: optax.Params,
        grad: optax.Updates,
        tolerance: jax.typing.ArrayLike | None,
    ) -> jax.Array:
        """Returns the norm of the objective's gradient, or of its least subgradient."""
        parts = [Part.of(node, params) for node in solver_states(self.state)]
        if not parts or not all(part.paths for part in parts):
            return norm(grad)
        answered = {path for part in parts for path in part.paths}
        others = [x for path, x in align.by_path(grad).items() if path not in answered]
        answers = self.answers(params, grad, tolerance)
        return norm([others, [answer.residual_norm for answer in answers]])

    def has_known_objective(self, params: optax.Params) -> jax.Array:
        """Whether `grad_norm` covers all that the optimizer minimises.

        It does not if the optimizer moves the parameters with no gradient, as a weight
        decay does. Only a constant decay before a solver is covered.
        """
        if not all(Part.of(node, params).paths for node in solver_states(self.state)):
            return jnp.array(False)
        # A decay shows only at parameters that are not zero.
        point = jax.tree.map(
            lambda x: jnp.full_like(x, _PROBE_VALUE) if is_inexact(x) else x, params
        )

        def step(
            state: optax.OptState, _: None
        ) -> tuple[optax.OptState, tuple[jax.Array, list[jax.Array]]]:
            updates, new_state = self.update(state, point)
            added = [x.answer.added_norm for x in find_nodes(new_state, Question)]
            return jax.tree.map(_cast_like, new_state, state), (_moves(updates), added)

        questions = self._questions(point, grad=None, tolerance=None)
        _, (moves, all_added) = jax.lax.scan(step, questions, length=_PROBE_STEPS)
        is_known = ~moves.any()
        for added in all_added:
            is_constant = (added == added[0]).all()
            is_known &= is_constant & (added[0] != UNANSWERED)
        return is_known

    def _questions(
        self,
        params: optax.Params,
        grad: optax.Updates | None,
        tolerance: jax.typing.ArrayLike | None,
    ) -> optax.OptState:
        """Returns the state with no memory of gradients, and with questions in it."""

        def at_rest(path: KeyPath, now: jax.Array, fresh: jax.Array) -> jax.Array:
            # The counters and injected hyperparameters say where a schedule stands.
            is_setting = not is_inexact(now) or GetAttrKey("hyperparams") in path
            return now if is_setting else _cast_like(fresh, now)

        def question(node: SolverState) -> Question:
            part = Part.of(node, params)
            own_grad = (
                optax.tree.zeros_like(part.like) if grad is None else part.take(grad)
            )
            # With no answer, the subgradient from the last step is the best guess.
            arrays = jax.tree.leaves(own_grad)
            if node.subgradient is not None:
                arrays = optax.tree.add(arrays, jax.tree.leaves(node.subgradient))
            guess = norm(arrays)
            answer = Answer(
                residual_norm=guess,
                added_norm=jnp.full_like(guess, UNANSWERED),
                penalty=jnp.zeros_like(guess),
                knows_objective=jnp.zeros_like(guess, bool),
            )
            return Question(node, own_grad, tolerance, answer)

        fresh = align.refill(self.state, self.init(params))
        state = jax.tree.map_with_path(at_rest, self.state, fresh)
        questions = list(map(question, solver_states(self.state)))
        return replace_nodes(state, SolverState, questions)  # type: ignore[arg-type]


def _moves(updates: optax.Updates) -> jax.Array:
    """Whether these updates of parameters near 1 are more than rounding.

    A schedule-free optimizer subtracts two points, and so errs by a few whole spacings
    of the floats. A weight decay may be as small, but is no such multiple.
    """
    moves = jnp.array(False)
    for update in filter(is_inexact, jax.tree.leaves(updates)):
        spacings = 2 * abs(update) / jnp.finfo(update.dtype).eps
        moves |= ((spacings > _MOST_SPACINGS) | (spacings % 1 > 0)).any()
    return moves


def _cast_like(x: jax.Array, like: jax.Array) -> jax.Array:
    return x if dtype_of(x) == dtype_of(like) else cast(x, dtype_of(like))

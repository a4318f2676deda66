"""The solvers, each as a start and a step that count their own calls of the loss."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from agghb_optax import auto_agghb

Loss: TypeAlias = Callable[[jax.Array], jax.Array]

# The factor by which FISTA lengthens its step before each search. Of 1, 1.1, 1.25,
# 1.5 and 2, this called the loss least often on the tuning half.
GROWTH = 1.25
# The steps that each L-BFGS-B remembers. Of 10, 20 and 50, this took the fewest
# gradients on the tuning half in raw units.
LBFGSB_MEMORY = 50
# These end a search. At a solution any step is accepted, and at a NaN none is.
_SHORTEST_STEP, _LONGEST_STEP = 1e-30, 1e30


class Iterate(NamedTuple):
    """A solver's point, its own further state, and what it has asked of the loss.

    Attributes:
        values: The values of the loss, with or without a gradient.
    """

    x: jax.Array
    state: Any
    gradients: jax.Array | int = 0
    values: jax.Array | int = 0


class Solver(NamedTuple):
    """``init(x)`` gives the first state, and ``step(loss, iterate)`` a new iterate."""

    init: Callable[[jax.Array], Any]
    step: Callable[[Loss, Iterate], Iterate]


def auto(prox: Any, betas: Sequence[float] | None = None) -> Solver:
    optimizer = auto_agghb(prox) if betas is None else auto_agghb(prox, betas)

    def step(loss: Loss, old: Iterate) -> Iterate:
        change, state = optimizer.update(jax.grad(loss)(old.x), old.state, old.x)
        return Iterate(old.x + change, state, old.gradients + 1, old.values)

    return Solver(optimizer.init, step)


def lbfgs() -> Solver:
    """Optax's L-BFGS at its defaults. Its line search also gives the next gradient."""
    optimizer = optax.lbfgs()

    def step(loss: Loss, old: Iterate) -> Iterate:
        value, grad = optax.value_and_grad_from_state(loss)(old.x, state=old.state)
        change, state = optimizer.update(
            grad, old.state, old.x, value=value, grad=grad, value_fn=loss
        )
        searched = optax.tree.get(state, "num_linesearch_steps")
        calls = jnp.maximum(old.gradients, 1) + searched  # The start takes one too.
        return Iterate(old.x + change, state, gradients=calls, values=calls)

    return Solver(optimizer.init, step)


def jaxopt_fista(prox: Any, first_loss: Loss) -> Solver:
    """JAXopt's ``ProximalGradient``. Its values are not counted.

    Its default of 15 halvings is too few to find a step in raw units, so it gets 60.
    JAXopt needs a loss to make its state, and that is ``first_loss``.
    """

    def make(loss: Loss) -> Any:
        apply = prox or (lambda x, step_size: x)
        return jaxopt().ProximalGradient(
            loss, lambda x, _, scale: apply(x, scale), maxls=60
        )

    def step(loss: Loss, old: Iterate) -> Iterate:
        x, state = make(loss).update(old.x, old.state, None)
        return Iterate(x, state, old.gradients + 1, old.values)

    return Solver(lambda x: make(first_loss).init_state(x, None), step)


def jaxopt_lbfgsb(bounds: Sequence[Any], first_loss: Loss, memory: int) -> Solver:
    """JAXopt's ``LBFGSB``, at its defaults but for the memory."""
    box = tuple(map(jnp.asarray, bounds))

    def make(loss: Loss) -> Any:
        return jaxopt().LBFGSB(loss, history_size=memory, verbose=False)

    def step(loss: Loss, old: Iterate) -> Iterate:
        x, state = make(loss).update(old.x, old.state, box)
        gradients, values = state.num_grad_eval, state.num_fun_eval
        return Iterate(x, state, gradients.astype(int), values.astype(int))

    return Solver(lambda x: make(first_loss).init_state(x, box), step)


def jaxopt() -> Any:
    """JAXopt is no longer maintained, so only the commands that use it import it."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return importlib.import_module("jaxopt")


class _Fista(NamedTuple):
    """``y`` is the extrapolated point, and ``t`` sets the momentum."""

    y: jax.Array
    t: jax.Array
    step_size: jax.Array


class _Trial(NamedTuple):
    step_size: jax.Array
    x: jax.Array
    is_accepted: jax.Array
    attempts: jax.Array


def fista(prox: Any, restarts: bool, growth: float = GROWTH) -> Solver:
    """FISTA with backtracking. A restart drops the momentum once it points uphill.

    As in JAXopt, the first step size is 1, and it may grow with no change to the
    momentum. FISTA's proof does not cover that growth.
    """

    def init(x: jax.Array) -> _Fista:
        return _Fista(x, t=jnp.ones((), x.dtype), step_size=jnp.ones((), x.dtype))

    def step(loss: Loss, old: Iterate) -> Iterate:
        y, t, step_size = old.state
        trial = _backtrack(loss, prox, y, step_size)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        momentum = (t - 1) / next_t
        if restarts:
            is_uphill = _points_uphill(old.x, y, trial.x)
            momentum = jnp.where(is_uphill, 0, momentum)
            next_t = jnp.where(is_uphill, 1, next_t)
        next_y = trial.x + momentum * (trial.x - old.x)
        next_step_size = jnp.minimum(growth * trial.step_size, _LONGEST_STEP)
        state = _Fista(next_y, next_t, next_step_size)
        return Iterate(
            trial.x, state, old.gradients + 1, old.values + 1 + trial.attempts
        )

    return Solver(init, step)


def greedy_fista(prox: Any, L: float) -> Solver:
    """FISTA with a momentum of 1, a step of 1.3 / L, and restarts. Its state is y."""
    step_size = 1.3 / L

    def step(loss: Loss, old: Iterate) -> Iterate:
        y = old.state
        x = prox(y - step_size * jax.grad(loss)(y), step_size)
        next_y = jnp.where(_points_uphill(old.x, y, x), x, 2 * x - old.x)
        return Iterate(x, next_y, old.gradients + 1, old.values)

    return Solver(lambda x: x, step)


def _backtrack(loss: Loss, prox: Any, y: jax.Array, step_size: jax.Array) -> _Trial:
    """Halves the step until the loss lies below its quadratic model at y."""
    value, grad = jax.value_and_grad(loss)(y)
    rounding = 4 * jnp.finfo(y.dtype).eps * abs(value)

    def attempt(step_size: jax.Array, attempts: jax.Array) -> _Trial:
        x = prox(y - step_size * grad, step_size)
        model = value + jnp.vdot(grad, x - y) + jnp.sum((x - y) ** 2) / (2 * step_size)
        return _Trial(step_size, x, loss(x) <= model + rounding, attempts + 1)

    return jax.lax.while_loop(
        lambda trial: ~trial.is_accepted & (trial.step_size > _SHORTEST_STEP),
        lambda trial: attempt(trial.step_size / 2, trial.attempts),
        attempt(step_size, jnp.zeros((), int)),
    )


def _points_uphill(last_x: jax.Array, y: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.vdot(y - x, x - last_x) > 0

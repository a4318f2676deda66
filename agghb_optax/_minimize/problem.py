"""The user's loss and prox, traced once, as functions on lists of arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import keystr

from agghb_optax._compile import Types, trace, types_of
from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._minimize.arrays import all_finite, filled
from agghb_optax._minimize.centring import Centring
from agghb_optax._transform import operators
from agghb_optax._transform.trees.trainable import Arrays
from agghb_optax._types import Prox
from agghb_optax.prox._leafwise import Leafwise

_STATIC = {"static": True}


class Evaluation(NamedTuple):
    """A point with its objective, and with the gradient of its loss, once centred."""

    params: Arrays
    value: jax.Array
    grads: Arrays

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & all_finite(self.grads)

    def recentred(self, old: Centring, new: Centring) -> "Evaluation":
        # Centrings add up, so one with the same means as before changes no bit.
        change = new._replace(means=optax.tree.sub(new.means, old.means))
        return Evaluation(
            change.centre(self.params), self.value, change.centre_gradient(self.grads)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Each function is a pytree, whose leaves are the arrays that it closes over.

    Attributes:
        loss: ``loss(x, args)`` returns the value and the leaves of the aux.
        value_and_grad: ``value_and_grad(x, args)``. Complex gradients are conjugated.
        times_hessian: ``times_hessian(x, args, vector)``. It is None if the loss has no
            second derivative.
        prox: ``prox(x, step_sizes)``, with a step size for each entry.
        tie: Lowers such step sizes to some that the prox allows.
        is_free: Marks the entries that the prox is known to leave alone.
        penalty: It is None if the prox does not tell.
    """

    args: tuple[object, ...]
    loss: Callable[..., tuple[jax.Array, Arrays]]
    value_and_grad: Callable[..., tuple[jax.Array, Arrays]]
    times_hessian: Callable[..., Arrays] | None
    prox: Callable[[Arrays, Arrays], Arrays]
    tie: Callable[[Arrays], Arrays]
    is_free: Callable[[Arrays], Arrays]
    penalty: Callable[[Arrays], jax.Array] | None
    has_prox: bool = dataclasses.field(metadata=_STATIC)
    prox_may_be_approximate: bool = dataclasses.field(metadata=_STATIC)

    def evaluate(self, y: Arrays, centring: Centring) -> Evaluation:
        loss, grads = self.value_and_grad(centring.uncentre(y), self.args)
        return Evaluation(
            y, self.with_penalty(loss, y), centring.centre_gradient(grads)
        )

    def with_penalty(self, loss: jax.Array, x: Arrays) -> jax.Array:
        """Returns the objective, or the loss if the penalty is unknown."""
        return loss if self.penalty is None else loss + self.penalty(x)

    def project(self, x: Arrays) -> Arrays:
        """Moves ``x`` into the constraint, by a step that feels no penalty."""
        step_size = operators.TINY_STEP if self.prox_may_be_approximate else 0
        return self.prox(x, self.tie([filled(leaf, step_size) for leaf in x]))

    def call_each_function(self, x: Arrays) -> object:
        """The cache's stand-in for the solver. Its trace identifies the problem."""
        sizes = [abs(leaf) for leaf in x]
        results: list[object] = [
            self.loss(x, self.args),
            self.value_and_grad(x, self.args),
            self.prox(x, self.tie(sizes)),
            self.tie(sizes),
            self.is_free(x),
        ]
        if self.penalty is not None:
            results.append(self.penalty(x))
        if self.times_hessian is not None:
            results.append(self.times_hessian(x, self.args, optax.tree.add(x, x)))
        is_missing = (self.penalty is None, self.times_hessian is None)
        return results, *is_missing, self.has_prox, self.prox_may_be_approximate


def trace_problem(
    loss: Callable[..., Any],
    params: optax.Params,
    prox: Prox | None,
    args: tuple[object, ...],
    has_aux: bool,
) -> tuple[Problem, Any]:
    """Returns the problem, and the structure of the loss's aux."""
    start = jax.tree.leaves(params)
    structure: Any = jax.tree.structure(params)
    x, args_types = types_of(lambda *arrays: arrays, start, args)

    def call_loss(x: Arrays, args: tuple[object, ...]) -> tuple[jax.Array, object]:
        value, aux = _split_result(loss(structure.unflatten(x), *args), has_aux)
        return cast(value, real_working_dtype(*x)), aux

    traced_loss = trace(call_loss, x, args_types)

    def flat_loss(x: Arrays, args: tuple[object, ...]) -> tuple[jax.Array, Arrays]:
        value, aux = traced_loss.function(x, args)
        return value, jax.tree.leaves(aux)

    def value_and_grad(x: Arrays, args: tuple[object, ...]) -> tuple[jax.Array, Arrays]:
        (value, _), grads = jax.value_and_grad(flat_loss, has_aux=True)(x, args)
        return value, optax.tree.conj(grads)

    traced_gradient = trace(value_and_grad, x, args_types).function
    problem = Problem(
        args=args,
        loss=trace(flat_loss, x, args_types).function,
        value_and_grad=traced_gradient,
        times_hessian=_trace_products(traced_gradient, x, args_types),
        **_trace_prox(prox, structure, x),
        has_prox=prox is not None,
        prox_may_be_approximate=operators.may_be_approximate(prox),
    )
    return problem, jax.tree.structure(traced_loss.result_types[1])


def _split_result(result: Any, has_aux: bool) -> tuple[jax.Array, chex.ArrayTree]:  # noqa: ANN401
    """Returns the loss's value and its aux, if they have the right form."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if has_aux and not is_pair:
        raise TypeError(f"with has_aux, loss must return (value, aux), got {result!r}")
    value, aux = result if has_aux else (result, None)
    if isinstance(value, tuple | list):
        raise TypeError(
            "loss must return one number. For (value, aux), pass has_aux=True"
        )
    is_real = jnp.issubdtype(jnp.result_type(value), jnp.floating)
    if jnp.shape(value) != () or not is_real:
        raise TypeError(f"loss must return one real number, got {jax.typeof(value)}")
    return value, aux


def linearize_gradient(
    value_and_grad: Callable[..., tuple[jax.Array, Arrays]],
    x: Arrays,
    args: tuple[object, ...],
) -> Callable[[Arrays], Arrays]:
    """Returns the product with the Hessian as a function.

    It differentiates backwards, since a ``custom_vjp`` has no other derivative.
    """
    _, pull_back = jax.vjp(lambda x: value_and_grad(x, args)[1], x)
    return lambda v: optax.tree.conj(*pull_back(optax.tree.conj(v)))


def _trace_products(
    value_and_grad: Callable[..., tuple[jax.Array, Arrays]], x: Types, args: Types
) -> Callable[..., Arrays] | None:
    def product(x: Arrays, args: tuple[object, ...], vector: Arrays) -> Arrays:
        return linearize_gradient(value_and_grad, x, args)(vector)

    try:
        return trace(product, x, args, x).function
    except (NotImplementedError, TypeError, ValueError):
        return None  # The gradient comes from a callback or a while loop.


def _trace_prox(prox: Prox | None, structure: Any, x: Types) -> dict[str, Any]:  # noqa: ANN401
    """Returns the four fields of a `Problem` that come from the prox."""

    def tie(step_sizes: Arrays) -> Arrays:
        if prox is None:
            return step_sizes
        if isinstance(prox, Leafwise):
            return jax.tree.leaves(prox.tie_step_sizes(structure.unflatten(step_sizes)))
        # Any other prox may mix all entries, so it gets a single step size.
        dtype = real_working_dtype(*step_sizes)
        leasts = [cast(jnp.min(w, initial=jnp.inf), dtype) for w in step_sizes]
        return [cast(jnp.stack(leasts).min(), w.dtype) for w in step_sizes]

    def apply(x: Arrays, step_sizes: Arrays) -> Arrays:
        if prox is None:
            return x
        is_ready_made = isinstance(prox, Leafwise)
        step_size = structure.unflatten(step_sizes) if is_ready_made else step_sizes[0]
        given = structure.unflatten(x)
        returned = operators.call_checked(prox, given, step_size)
        return jax.tree.leaves(
            jax.tree.map_with_path(_check_prox_result, given, returned)
        )

    def is_free(x: Arrays) -> Arrays:
        if isinstance(prox, Leafwise):
            return prox.free_entries(structure.unflatten(x))
        return [jnp.full(leaf.shape, prox is None) for leaf in x]

    def penalty(x: Arrays) -> jax.Array | None:
        if prox is None:
            return jnp.zeros((), real_working_dtype(*x))
        return operators.penalty_of(prox, structure.unflatten(x))

    traced_tie = trace(tie, types_of(lambda x: [filled(leaf, 1) for leaf in x], x))
    traced_penalty = trace(penalty, x)
    knows_penalty = traced_penalty.result_types is not None
    return {
        "is_free": trace(is_free, x).function,
        "tie": traced_tie.function,
        "prox": trace(apply, x, traced_tie.result_types).function,
        "penalty": traced_penalty.function if knows_penalty else None,
    }


def _check_prox_result(
    path: jax.tree_util.KeyPath, given: jax.Array, result: jax.Array
) -> jax.Array:
    if np.shape(result) != given.shape:
        raise ValueError(
            f"prox must keep the shape {given.shape} of params{keystr(path)}, but "
            f"returned the shape {np.shape(result)}"
        )
    return cast(result, given.dtype)

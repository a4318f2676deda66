"""A user's prox, as the optimizers check it and call it."""

import dataclasses
import inspect
import re

import chex
import jax
import jax.numpy as jnp
import optax

from agghb_optax import prox as ready_made
from agghb_optax._dtypes import cast, real_working_dtype
from agghb_optax._transform.trees.trainable import Arrays, Trainable
from agghb_optax._types import Prox
from agghb_optax.prox._leafwise import Leafwise

TINY_STEP = 1e-20  # A prox of the user's may divide by its step size, so 0 won't do.

# The names under which a function's second argument is surely meant for a step size.
_STEP_SIZE = r"_.*|unused.*|.*step.*|.*rate|lr|t|tau|alpha|gamma|eta"


@dataclasses.dataclass(frozen=True, eq=False)
class Operator:
    """A prox as a function of the trainable leaves. The prox itself sees a tree."""

    prox: Prox
    trainable: Trainable

    def __call__(self, arrays: Arrays, step_size: jax.Array) -> Arrays:
        returned = call_checked(self.prox, self.trainable.as_tree(arrays), step_size)
        return self.trainable.take_checked(returned, "the result of prox")

    def project(self, arrays: Arrays) -> Arrays:
        """Moves a point into the constraint, by a step that feels no penalty."""
        if isinstance(self.prox, Leafwise):
            return jax.tree.leaves(self.prox.project(self.trainable.as_tree(arrays)))
        return self(arrays, jnp.asarray(TINY_STEP, real_working_dtype(*arrays)))

    def nearest_subgradient(self, point: Arrays, target: Arrays) -> Arrays:
        """Returns the subgradient at ``point`` that is nearest to ``target``."""
        assert isinstance(self.prox, Leafwise)  # No other prox knows its subgradients.
        trees = map(self.trainable.as_tree, jax.lax.stop_gradient((point, target)))
        return jax.tree.leaves(self.prox.nearest_subgradient(*trees))


def call_checked(
    prox: Prox, params: optax.Params, step_size: chex.ArrayTree
) -> optax.Params:
    returned = prox(params, step_size)
    given_structure: object = jax.tree.structure(params)
    returned_structure: object = jax.tree.structure(returned)
    if returned_structure != given_structure:
        raise ValueError(
            f"prox must return a tree like the one that it gets. It got "
            f"{given_structure}, and returned {returned_structure}"
        )
    return returned


def penalty_of(prox: Prox | None, params: optax.Params) -> jax.Array | None:
    """Returns the penalty at these parameters, or None if the prox does not tell."""
    if prox is None or not hasattr(prox, "penalty"):
        return None
    # An optimizer's init also takes mere shapes.
    params = jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x,
        params,
    )
    return cast(prox.penalty(params), real_working_dtype(*jax.tree.leaves(params)))


def may_be_approximate(prox: Prox | None) -> bool:
    """Whether the prox may come from an iteration, as any but a ready-made one may."""
    return prox is not None and not isinstance(prox, Leafwise)


def check_prox(prox: Prox) -> None:
    # The makers in agghb_optax.prox are functions too, and easily passed uncalled.
    is_maker = any(prox is getattr(ready_made, name) for name in ready_made.__all__)
    if is_maker or not callable(prox):
        raise TypeError(
            "prox must be a function prox(params, step_size), such as prox.l1(0.1) "
            f"from agghb_optax, got {prox!r}"
        )
    if _may_misread_the_step_size(prox):
        raise TypeError(
            f"{prox!r} would take the step size for its own second argument, such as "
            "a radius. For a projection, pass prox.from_projection(projection, ...) "
            "from agghb_optax. If that argument is the step size, name it step_size"
        )


def _may_misread_the_step_size(prox: Prox) -> bool:
    """A radius usually has a default, or belongs to a function called a projection."""
    try:
        arguments = list(inspect.signature(prox).parameters.values())
    except ValueError:  # A compiled function may have no signature.
        return False
    function = getattr(prox, "func", prox)  # This looks into a functools.partial.
    is_projection = getattr(function, "__name__", "").lower().startswith("proj")
    if len(arguments) < 2:
        return is_projection
    second = arguments[1]
    is_suspect = second.default is not second.empty or second.name == "radius"
    return (is_projection or is_suspect) and not re.fullmatch(_STEP_SIZE, second.name)

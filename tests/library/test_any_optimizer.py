"""`run` equals the plain loop for every optimizer and wrapper that Optax ships."""

import functools
import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

from agghb_optax import agghb, run, sweep

pytestmark = pytest.mark.usefixtures("lenient")
X0, INNER = np.array([[1.0, -2.0], [0.5, 3.0]], "f"), agghb(0.01)


def loss(x):
    return jnp.sum(jnp.array([[1.0, 2.0], [3.0, 0.5]]) * x**2)


def aliases():
    """Whatever Optax makes from a learning rate alone, or from nothing."""
    for module in (optax, contrib):
        for name, function in inspect.getmembers(module, inspect.isfunction):
            parameters = inspect.signature(function).parameters
            required = {k for k, p in parameters.items() if p.default is p.empty}
            rates = {"learning_rate", "max_learning_rate"} & parameters.keys()
            if rates and required <= rates and not name.startswith(("scale", "_")):
                options = dict.fromkeys(required, 0.01)
                if "key" in parameters:
                    options["key"] = 0
                yield name, functools.partial(function, **options)


def sam(**options):
    return contrib.sam(
        INNER, optax.chain(contrib.normalize(), optax.sgd(0.01)), **options
    )


OPTIMIZERS = dict(aliases()) | {
    "sam": sam,
    "sam in a chain": lambda: optax.chain(optax.clip(1.0), sam()),
    "dpsgd": lambda: contrib.dpsgd(0.01, 1.0, 0.1, 0),
    "mechanize": lambda: contrib.mechanize(INNER),
    "schedule_free": lambda: contrib.schedule_free(INNER, 0.01),
    "split_real_and_imaginary": lambda: contrib.split_real_and_imaginary(INNER),
    "reduce_on_plateau": lambda: optax.chain(INNER, contrib.reduce_on_plateau()),
    "backtracking": lambda: optax.chain(
        INNER, optax.scale_by_backtracking_linesearch(5)
    ),
    "MultiSteps": lambda: optax.MultiSteps(INNER, 2),
    "apply_every": lambda: optax.chain(INNER, optax.apply_every(2)),
    "apply_if_finite": lambda: optax.apply_if_finite(INNER, 2),
    "conditionally_mask": lambda: optax.conditionally_mask(INNER, lambda k: k > 0),
    "conditionally_transform": lambda: optax.conditionally_transform(
        INNER, lambda k: k > 0
    ),
    "ema": lambda: optax.chain(optax.ema(0.5), INNER),
    "flatten": lambda: optax.flatten(INNER),
    "inject_hyperparams": lambda: optax.inject_hyperparams(agghb)(lambda k: 0.01 * k),
    "masked": lambda: optax.masked(INNER, True),
    "named_chain": lambda: optax.named_chain(("only", INNER)),
    "partition": lambda: optax.partition({"a": INNER}, "a"),
}
NEED_THE_LOSS = {
    "backtracking": ("value", "grad", "value_fn"),
    "lbfgs": ("value", "grad", "value_fn"),
}
NEED_THE_LOSS |= dict.fromkeys(
    ("momo", "momo_adam", "polyak_sgd", "reduce_on_plateau"), ("value",)
)


def plain_loop(optimizer, x, names=()):
    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(loss)(x)
        offered = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(
            grad, state, x, **{k: offered[k] for k in names}
        )
        return optax.apply_updates(x, updates), state

    carry = x, optimizer.init(x)
    for _ in range(4):
        carry = step(*carry)
    return carry


@pytest.mark.parametrize("name", sorted(OPTIMIZERS.keys() - {"sophia"}))
@pytest.mark.slow
def test_equals_the_plain_loop(name):
    optimizer = OPTIMIZERS[name]()
    expected, _ = plain_loop(optimizer, jnp.asarray(X0), NEED_THE_LOSS.get(name, ()))
    assert np.any(expected != X0)
    np.testing.assert_allclose(run(loss, X0, optimizer, 4).params, expected, rtol=2e-5)


def test_the_aliases_are_found():
    assert {"adam", "lbfgs", "lion", "muon", "prodigy", "sophia"} <= OPTIMIZERS.keys()


def test_a_sweep_of_an_optimizer_without_extra_arguments():
    found = sweep(loss, X0, lambda _: sam(), np.zeros(1), 4).params[0]
    np.testing.assert_allclose(found, plain_loop(sam(), X0)[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "extras"),
    [
        (OPTIMIZERS["sophia"], {"obj_fn": loss}),
        (lambda: sam(opaque_mode=True), {"grad_fn": lambda x, _: jax.grad(loss)(x)}),
    ],
    ids=["sophia", "opaque sam"],
)
def test_what_is_not_offered_is_named_and_can_be_bound(make, extras):
    optimizer = make()
    with pytest.raises(Exception, match=f"(?s){next(iter(extras))}.*Bind"):
        run(loss, X0, optimizer, 4)
    update = functools.partial(optimizer.update, **extras)
    bound = optax.GradientTransformation(optimizer.init, update)
    chex.assert_trees_all_close(
        run(loss, X0, bound, 4).params, plain_loop(bound, X0)[0], rtol=1e-5
    )


def test_lookahead_is_refused():
    for params in (optax.LookaheadParams.init_synced(X0), X0):
        with pytest.raises(TypeError, match="lookahead"):
            run(loss, params, optax.lookahead(INNER, 2, 0.5), 4)


def test_a_state_that_widens_in_the_first_step_is_not_rounded():
    update = lambda grad, total, _: (
        -(total + 0.25) * jnp.ones_like(grad),
        total + 0.25,
    )
    optimizer = optax.GradientTransformation(lambda _: jnp.int32(0), update)
    chex.assert_trees_all_equal(
        run(loss, X0, optimizer, 4)[:2], plain_loop(optimizer, X0)
    )


@pytest.mark.parametrize("as_tuple", [False, True])
def test_multisteps_gets_the_value(as_tuple):
    plateau = contrib.reduce_on_plateau(patience=1, rtol=0.9)
    optimizer = optax.MultiSteps(optax.chain(INNER, plateau), 2)
    if as_tuple:
        optimizer = optax.GradientTransformation(optimizer.init, optimizer.update)
    expected = plain_loop(optimizer, X0, ("value",))
    chex.assert_trees_all_close(run(loss, X0, optimizer, 4)[:2], expected, rtol=1e-5)


def test_what_is_bound_or_cannot_be_taken_is_not_offered():
    polyak = optax.polyak_sgd()
    for init, update in [
        (polyak.init, functools.partial(polyak.update, value=1.0)),
        (INNER.init, jax.jit(INNER.update)),
    ]:
        optimizer = optax.GradientTransformation(init, update)
        expected, _ = plain_loop(optimizer, X0)
        np.testing.assert_allclose(run(loss, X0, optimizer, 4).params, expected, 1e-5)

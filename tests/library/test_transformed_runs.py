"""Under a plain grad or vmap, a run is never stale."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import agghb, run, sweep

pytestmark = pytest.mark.usefixtures("lenient")
DESCENT = optax.sgd(0.25)


def after_one_step(loss):
    """x - loss'(x) / 4, whose derivative is 1 - loss''(x) / 4."""
    return lambda x: run(loss, x, DESCENT, 1).params


@pytest.mark.parametrize("transform", [jax.grad, jax.vmap, jax.jacfwd])
def test_new_data_is_seen(transform):
    def call(scale):
        data = np.full(3, scale, "f")
        loss = lambda x: jnp.mean(data * x**2)
        end = lambda x: run(loss, x, agghb(0.25), 1).params
        return transform(end)(jnp.ones(1) if transform is jax.vmap else 1.0)

    assert call(1.0) == pytest.approx(0.5)
    assert call(3.0) == pytest.approx(-0.5)


def test_a_sweep_with_minibatches_and_a_traced_closure():
    rates, key = jnp.array([0.25, 0.5, 0.125]), jax.random.key(0)

    def total(scale):
        loss = lambda x, key: scale * x + 0 * jax.random.normal(key)
        return sweep(loss, 0.0, optax.sgd, rates, 2, key=key, batch_size=2).params.sum()

    assert jax.grad(total)(2.0) == -1.75


def test_a_changed_number_is_seen():
    for scale in (1.0, float(np.nextafter(np.float32(1), 2)), 2.0):
        slope = jax.grad(after_one_step(lambda x, scale=scale: scale * x**2 * 2))(1.0)
        assert slope == np.float32(1) - np.float32(scale)


def test_what_only_derivatives_see_is_seen():
    """Both runs lower to the same text."""
    for hold, expected in ((lambda x: x, -0.25), (jax.lax.stop_gradient, 0)):

        def end(scale, hold=hold):
            loss = lambda x, scale: hold(scale) * x
            return run(loss, 1.0, DESCENT, 1, args=(scale,)).params

        assert jax.grad(end)(1.0) == expected


def test_a_changed_rule_for_derivatives_is_seen():
    def end(scale, slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: slope * tangent)
        loss = lambda x, scale: same(scale) * x
        return run(loss, 1.0, DESCENT, 1, args=(scale,)).params

    assert [jax.grad(end)(1.0, slope) for slope in (1.0, 2.0)] == [-0.25, -0.5]


def test_the_data_of_an_inner_jit_is_seen():
    for value in (1.0, 3.0):
        data = jnp.full(3, value)
        loss = jax.jit(lambda x, data=data: jnp.mean(data * x**2))
        assert jax.grad(after_one_step(loss))(1.0) == pytest.approx(1 - value / 2)


def test_neither_a_function_nor_its_data_is_held():
    def trial():
        data = jnp.arange(5.0)
        loss = lambda x: jnp.sum((x - data) ** 2)
        jax.grad(after_one_step(loss))(1.0)
        return weakref.ref(data), weakref.ref(loss)

    held = trial()
    gc.collect(), gc.collect()
    assert [ref() for ref in held] == [None, None]

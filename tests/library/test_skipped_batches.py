"""A minibatch that the optimizer skips is no divergence. All else still is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import run

pytestmark = pytest.mark.usefixtures("lenient")
KEY, DESCENT = jax.random.key(0), optax.sgd(0.25)
GUARDED = optax.apply_if_finite(DESCENT, 100)


def spoiled(steps, optimizer, **options):
    """20 steps that each halve x, with a NaN minibatch at those steps."""
    draw = lambda k: jax.random.bits(jax.random.fold_in(KEY, k))
    marks = jax.vmap(draw)(jnp.array(steps))
    spoil = lambda key: jnp.where((jax.random.bits(key) == marks).any(), jnp.nan, 1)
    return run(lambda x, key: x**2 * spoil(key), 1.0, optimizer, 20, key=KEY, **options)


@pytest.mark.parametrize("step", [0, 3, 20])
def test_a_skipped_batch_anywhere(step):
    result = spoiled([step], GUARDED)
    assert np.isnan(result.loss[step])
    assert (result.params, result.diverged) == (0.5 ** (20 - (step < 20)), False)
    assert spoiled([step], DESCENT).diverged


def test_another_guard():
    assert not spoiled([3], optax.chain(optax.zero_nans(), DESCENT)).diverged


def test_a_run_that_is_stuck_or_blown_up_has_diverged():
    assert spoiled(range(10, 21), GUARDED).diverged
    assert spoiled([0, 20], optax.apply_if_finite(optax.sgd(2.0), 5)).diverged

"""The side effects of the longer momentum, and the recipes' ways round them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import aggadam, aggmuon

pytestmark = pytest.mark.usefixtures("lenient")
EVENT = 1000  # The step at which the gradient spikes or stops, after the warm-up.


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("f")


def follow(optimizer, grads):
    """The last parameters and all updates, from 0 and under these gradients."""

    def step(carry, grad):
        x, state = carry
        update, state = optimizer.update(grad, state, x)
        return (x + update, state), update

    x = jnp.zeros_like(grads[0])
    (x, _), updates = jax.lax.scan(step, (x, optimizer.init(x)), grads)
    return x, np.asarray(updates)


def test_under_noise_the_same_decay_leaves_larger_weights():
    grads = noise(6000, 1000)
    size = lambda optimizer: float(follow(optimizer, grads)[0].std())
    adamw = size(optax.adamw(0.01, weight_decay=0.1))
    assert size(aggadam(0.01, weight_decay=0.1)) / adamw == pytest.approx(3, rel=0.05)
    assert size(aggadam(0.01, weight_decay=0.6)) / adamw == pytest.approx(1, rel=0.05)
    assert size(aggadam(0.01 / 3, weight_decay=0.3)) / adamw == pytest.approx(
        1, rel=0.05
    )


def test_one_huge_gradient_steers_for_longer_unless_it_is_clipped():
    grads = noise(2000, 8, 8)
    grads[EVENT] *= 1000
    left, _, right = np.linalg.svd(grads[EVENT])
    direction = -left @ right / 8**0.5

    def steered_steps(optimizer):
        updates = follow(optimizer, grads)[1][EVENT:]
        cosines = (updates * direction).sum((1, 2)) / np.linalg.norm(
            updates, axis=(1, 2)
        )
        return np.sum(cosines > 0.5)

    assert steered_steps(optax.contrib.muon(1.0)) == pytest.approx(110, rel=0.15)
    assert steered_steps(aggmuon(1.0)) == pytest.approx(500, rel=0.15)
    assert steered_steps(optax.chain(optax.clip_by_global_norm(1.0), aggmuon(1.0))) < 5


def test_a_matrix_keeps_moving_unless_it_is_frozen():
    grads = noise(4000, 8, 8)
    grads[EVENT:] = 0

    def moving_steps(optimizer):
        sizes = np.linalg.norm(follow(optimizer, grads)[1], axis=(1, 2))
        return np.sum(sizes[EVENT:] > sizes[EVENT - 1] / 2)

    assert moving_steps(optax.contrib.muon(1.0)) == pytest.approx(500, rel=0.1)
    assert moving_steps(aggmuon(1.0)) == pytest.approx(2500, rel=0.1)

    params = {"w": grads[0]}
    frozen = optax.chain(aggmuon(1.0), optax.freeze({"w": True}))
    assert not frozen.update(params, frozen.init(params))[0]["w"].any()


def test_bfloat16_buffers_stall():
    steady = np.ones(3000, "f")
    narrow, full = (
        follow(aggadam(1.0, accumulator_dtype=dtype), steady)[1][-1]
        for dtype in ("bfloat16", None)
    )
    assert narrow / full == pytest.approx(0.79, abs=0.005)


def state_bytes(tx, params):
    arrays = jax.tree.leaves(jax.eval_shape(tx.init, params))
    return sum(x.size * x.dtype.itemsize for x in arrays if x.ndim)


@pytest.mark.parametrize(("dtype", "ratio"), [("float32", 1.5), ("bfloat16", 3)])
def test_the_state_beside_adamws(dtype, ratio):
    params = jnp.ones(8, dtype)
    assert state_bytes(aggadam(1), params) == ratio * state_bytes(
        optax.adamw(1), params
    )


def test_only_selective_transform_drops_a_frozen_leafs_state():
    params, is_frozen = [jnp.ones(100), jnp.ones(1)], [True, False]
    selective = optax.selective_transform(aggadam(1), freeze_mask=is_frozen)
    frozen = optax.chain(aggadam(1), optax.freeze(is_frozen))
    assert [state_bytes(tx, params) for tx in (selective, frozen)] == [12, 1212]


def test_a_bias_first_moves_0_12_times_as_far_as_under_muon(lenient):
    bias = jnp.ones(4)
    ours, muon = (
        tx.update(bias, tx.init(bias), bias)[0]
        for tx in (aggmuon(0.1), optax.contrib.muon(0.1))
    )
    np.testing.assert_allclose(ours / muon, 0.12, atol=0.005)

"""A run of `auto_agghb` ends on a good point, and still resumes exactly."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import make_step

from agghb_optax import auto_agghb, prox, run, sweep

pytestmark = pytest.mark.usefixtures("lenient")
COSTS = 5 * np.random.default_rng(0).normal(size=20).astype("f")
SIMPLEX = prox.from_projection(optax.projections.projection_simplex)
CURVATURES = np.array([0.01, 1.0], "f")

CASES = {
    "a NaN": (
        lambda x: x @ jnp.log(x) + x @ COSTS,
        jnp.ones(20) / 20,
        auto_agghb(SIMPLEX),
    ),
    "a leap": (
        lambda x: jnp.sum(jnp.exp(x["w"]) - 2 * x["w"]),
        {"w": jnp.full((1, 1), -30.0)},
        optax.flatten(auto_agghb()),
    ),
    "a rise that is kept": (
        lambda x: CURVATURES @ x**2,
        jnp.array([1.0, 1e-5]),
        auto_agghb(),
    ),
}


def bad_counts(loss, start, optimizer):
    losses = run(loss, start, optimizer, 40).loss
    counts = np.flatnonzero(~(losses <= losses[0]))[:4].tolist()
    assert counts
    return counts


@pytest.mark.parametrize(("loss", "start", "optimizer"), CASES.values(), ids=CASES)
@pytest.mark.every_jax
@pytest.mark.bitwise
def test_a_bad_last_step_is_not_returned_and_not_lost(loss, start, optimizer):
    given = {"record_every": 1000}
    whole = run(loss, start, optimizer, 60, **given)
    for count in bad_counts(loss, start, optimizer):
        first = run(loss, start, optimizer, count, **given)
        assert first.loss[-1] <= first.loss[0] and not first.diverged
        np.testing.assert_allclose(first.loss[-1], loss(first.params), rtol=1e-6)
        rest = run(
            loss, first.params, optimizer, 60 - count, state=first.state, **given
        )
        chex.assert_trees_all_equal(rest[:2], whole[:2])


@pytest.mark.slow
def test_a_callbacks_stop_a_sweep_and_jit_end_alike():
    loss, start, optimizer = CASES["a leap"]
    count = bad_counts(loss, start, optimizer)[0]
    plain = run(loss, start, optimizer, count)
    for other in (
        run(loss, start, optimizer, 40, callback=lambda x: x.step == count),
        sweep(loss, start, lambda _: optimizer, np.ones(2), count, tolerance=0).select(
            1
        ),
        jax.jit(lambda x: run(loss, x, optimizer, count))(start),
    ):
        chex.assert_trees_all_close(other.params, plain.params, rtol=1e-4)
        np.testing.assert_allclose(other.loss[-1], plain.loss[-1], rtol=1e-4)
    assert plain.loss[-1] < plain.loss[0]

    x, state, step = plain.params, plain.state, jax.jit(make_step(optimizer))
    for _ in range(100):  # A loop by hand goes on from there too.
        x, state = step(x, state, jax.grad(loss)(x))
    np.testing.assert_allclose(x["w"], np.log(2), rtol=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        auto_agghb(prox.box(upper=0.0)),
        auto_agghb(prox.l1(2.0)),
        auto_agghb(lambda x, step_size: prox.l1(2.0)(x, step_size)),
        optax.chain(optax.add_decayed_weights(1e9), auto_agghb()),
    ],
    ids=["outside", "penalty", "unknown penalty", "decay"],
)
@pytest.mark.slow
def test_a_start_with_a_lower_loss_need_not_be_better(optimizer):
    result = run(lambda x: (x - 1) ** 2, 1.0, optimizer, 100)
    assert abs(result.params) < 1e-4


def test_a_run_that_fell_back_to_its_start_does_so_again_when_resumed():
    """The first step leaps out of a narrow well, onto a plateau."""
    loss, start = lambda x: -jnp.exp(-(((x - 1000) / 0.01) ** 2)), np.float32(1000.005)
    first = run(loss, start, auto_agghb(), 20)
    assert run(loss, first.params, auto_agghb(), 30, state=first.state).params == start

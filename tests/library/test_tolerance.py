import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import numpy_iterates

from agghb_optax import agghb, run, sweep

BETAS = (0.0, 0.5)
pytestmark = pytest.mark.usefixtures("x64")
both_ways = pytest.mark.parametrize(
    "wrap", [jax.jit, lambda f: f], ids=["jit", "eager"]
)


def make(rate):
    return agghb(rate, BETAS)


def half_square(x):
    return x**2 / 2


def stopped(rate, steps, tolerance):
    """The recorded iterates and the last gradient used, by a plain loop."""
    xs = numpy_iterates(lambda x: x, 1.0, steps[-1], rate, BETAS)
    ends = (abs(xs[steps]) <= tolerance) | (xs[steps] ** 2 / 2 - 0.5 > 1e6)
    last = steps[np.argmax(ends)] if ends.any() else steps[-1]
    return xs[np.minimum(steps, last)], xs[last - 1] if last else 0


@both_ways
@pytest.mark.parametrize(("every", "tolerance"), [(1, 0.01), (7, 0.01), (7, 1), (7, 0)])
def test_a_run_stops_at_its_first_small_record(wrap, every, tolerance):
    options = {"record_every": every, "record": lambda x, _: x}
    result = wrap(
        lambda t: run(half_square, 1.0, make(0.1), 60, tolerance=t, **options)
    )(tolerance)
    xs, gradient = stopped(0.1, np.append(np.arange(0, 60, every), 60), tolerance)
    found = result.records, result.grad_norm, result.loss
    np.testing.assert_allclose(found, (xs, abs(xs), xs**2 / 2), rtol=1e-12)
    assert result.params == pytest.approx(xs[-1], rel=1e-12)
    assert result.state[0].momentum[0] == pytest.approx(gradient, rel=1e-12)
    planned = np.append(np.arange(0, 60, every), 60)
    stop = next(iter(planned[abs(xs) <= tolerance]), 60)
    np.testing.assert_array_equal(result.steps, np.minimum(planned, stop))
    assert not result.diverged


@both_ways
@pytest.mark.parametrize("options", [{}, {"batch_size": 1, "devices": 2}], ids=str)
def test_each_run_of_a_sweep_stops_by_itself(wrap, options):
    options = options and options | {"devices": jax.devices()[:2]}
    rates = np.array([0.3, 1e-3, 5.0, 0.1, np.nan])
    call = lambda r: sweep(
        half_square, 1.0, make, r, 50, record_every=4, tolerance=0.01, **options
    )
    result = jax.device_get(wrap(call)(rates))
    assert result.diverged.tolist() == [False, False, True, False, True]
    for i, rate in enumerate(rates[:4]):
        xs, _ = stopped(rate, result.steps, 0.01)
        np.testing.assert_allclose(result.grad_norm[i], abs(xs), rtol=1e-12)
        assert result.params[i] == pytest.approx(xs[-1], rel=1e-12)


@both_ways
@pytest.mark.cpu
def test_the_work_ends_once_all_have_stopped_or_diverged(wrap):
    calls, seen = [], []

    def loss(x):
        jax.debug.callback(lambda: calls.append(1))
        return half_square(x)

    options = {
        "record_every": 10,
        "tolerance": 1e-3,
        "progress": lambda *r: seen.append(r),
    }
    call = lambda rates: sweep(loss, 1.0, make, rates, 5000, **options)
    jax.block_until_ready(wrap(call)(jnp.array([0.3, 50.0])))
    jax.effects_barrier()
    assert 10 < len(calls) < 50
    assert seen[-1] == (5000, 5000)


def test_the_gradient_goes_through_a_stopped_run():
    final = lambda x: run(half_square, x, make(0.1), 60, tolerance=0.01).params
    xs, _ = stopped(0.1, np.arange(61), 0.01)
    assert jax.grad(final)(1.0) == pytest.approx(xs[-1], rel=1e-12)


@pytest.mark.parametrize("bad", [-1, np.nan, "1e-3", [0.1]], ids=str)
def test_bad_tolerance(bad):
    with pytest.raises(ValueError, match=r"^tolerance must"):
        run(half_square, 1.0, make(0.1), 1, tolerance=bad)


@pytest.mark.every_jax
def test_a_stopped_run_continues_as_if_it_had_not_stopped():
    call = functools.partial(run, half_square, record_every=10)
    first = call(1.0, make(0.1), 1000, tolerance=0.1, start_step=5)
    rest = call(
        first.params, make(0.1), 9, state=first.state, start_step=first.steps[-1]
    )
    taken = 10 * int(np.argmax(first.grad_norm <= 0.1))
    whole = call(1.0, make(0.1), taken + 9, start_step=5)
    assert 0 < taken < 1000
    assert rest.params == pytest.approx(float(whole.params), rel=1e-12)

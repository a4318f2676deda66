"""One loop on every path: how a run is cut, and what the pieces compile to."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import programs

from agghb_optax import agghb, run, sweep
from agghb_optax._trajectory import driver

DESCENT = optax.sgd(1.0)


@pytest.mark.parametrize("every", [1, 2, 3, 4, 5, 7, 50])
def test_each_step_is_taken_once_and_the_right_ones_are_recorded(monkeypatch, every):
    """With pieces of at most 4 steps, these intervals meet each case of the cut."""
    monkeypatch.setattr(driver, "_MAX_STEPS", 4)
    for steps in (0, 3, 8, 15):
        given = {"batches": np.arange(20, dtype="f"), "record_every": every}
        result = run(lambda x, batch: x * batch, 0.0, DESCENT, steps, **given)
        recorded = np.array([*range(0, steps, every), steps])
        np.testing.assert_array_equal(result.steps, recorded)
        np.testing.assert_array_equal(
            result.grad_norm, recorded.clip(0, max(0, steps - 1))
        )
        assert -result.params == sum(range(steps))


@pytest.mark.parametrize(("steps", "every"), [(997, 1), (1009, 3), (1013, 401)])
@pytest.mark.cpu
def test_primes_take_few_programs_of_known_trip_counts(steps, every):
    with programs() as found:
        result = sweep(jnp.sum, 0.0, optax.sgd, np.ones(2), steps, record_every=every)
    np.testing.assert_array_equal(-result.loss[1], [*range(0, steps, every), steps])
    assert len(found) <= 3
    compile_all = lambda found: "".join(
        jax.jit(f).lower(*args).compile().as_text() for f, args in found
    )
    text = compile_all(found)
    loops = re.findall(r" while\(.*", text)
    assert loops and all("known_trip_count" in loop for loop in loops)
    branching = lambda x: jax.lax.cond(x[0] > 0, jnp.sort, jnp.cumsum, x)
    assert " conditional(" in compile_all([(branching, [np.ones(9, "f")])])
    assert " conditional(" not in text


@pytest.mark.cpu
def test_a_prime_run_evaluates_one_gradient_a_step():
    calls = []

    def loss(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return x

    jax.block_until_ready(run(loss, 0.0, DESCENT, 503, record_every=2))
    jax.effects_barrier()
    assert len(calls) == 504


@pytest.mark.parametrize("tolerance", [None, 0.3])
@pytest.mark.cpu
@pytest.mark.slow
def test_the_same_result_and_few_reports_on_every_path(x64, tolerance):
    data, seen = np.linspace(1, 2, 5), []

    def call(x, progress=lambda *counts: seen.append(counts)):
        loss = lambda x, data: jnp.mean((x - data) ** 2)
        options = {"record_every": 3, "progress": progress}
        optimizer = agghb(1e-4)
        result = run(
            loss, x, optimizer, 701, args=(data,), tolerance=tolerance, **options
        )
        return result.params, result

    plain = call(9.0, None)[1]
    assert (plain.steps[-1] == 701) == (tolerance is None)
    first = lambda tree: jax.tree.map(lambda x: x[0], tree)
    for path in (
        call,
        jax.jit(call),
        lambda x: first(jax.vmap(call)(jnp.array([x, 2 * x]))),
        jax.grad(call, has_aux=True),
    ):
        seen.clear()
        chex.assert_trees_all_close(path(9.0)[1], plain, rtol=1e-10)
        jax.effects_barrier()
        assert 0 < len(seen) <= 100
        assert max(seen) == (701, 701)


def test_no_step_touches_the_log():
    """Under vmap, a condition would then rewrite every record at each step."""
    one = lambda x: run(jnp.square, x, DESCENT, 1234, tolerance=0.1, progress=print)
    (call,) = (
        e for e in jax.make_jaxpr(jax.vmap(one))(jnp.ones(2)).eqns if "scan[" in str(e)
    )
    loops = [str(e) for e in call.params["jaxpr"].eqns if e.primitive.name == "scan"]
    assert loops
    assert "1235] = " in str(call)
    assert not any("1235] = " in x for x in loops)


def test_under_disable_jit_the_loss_sees_numbers():
    seen = []
    loss = lambda x: seen.append(bool(x > 0.3)) or x**2
    with jax.disable_jit():
        result = run(
            loss, 1.0, optax.sgd(0.25), 300, tolerance=0.3, record=lambda x, _: float(x)
        )
        runs = sweep(jnp.square, 1.0, optax.sgd, np.array([0.25, 0.5]), 2)
    assert seen == [True, True, False, False]
    np.testing.assert_array_equal(result.records[:5], [1, 0.5, 0.25, 0.125, 0.125])
    np.testing.assert_array_equal(runs.loss, [[1, 0.25, 0.0625], [1, 0, 0]])


def test_under_disable_jit_a_transformed_run_can_stop():
    end = lambda x: run(jnp.square, x, optax.sgd(0.25), 6, tolerance=0.3).params
    with jax.disable_jit():
        assert jax.grad(end)(1.0) == 0.125
        np.testing.assert_array_equal(jax.vmap(end)(jnp.array([1.0, 0.25])), 0.125)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_debug_nans_raises_for_a_nan_and_only_then(tolerance):
    assert run(jnp.sqrt, 1.0, DESCENT, 5, tolerance=tolerance).diverged
    with jax.debug_nans(True):
        assert not run(jnp.square, 1.0, agghb(0.1), 5, tolerance=tolerance).diverged
        with pytest.raises(FloatingPointError):
            run(jnp.sqrt, 1.0, DESCENT, 5, tolerance=tolerance)


@pytest.mark.cpu
def test_under_jit_only_one_device_reports():
    seen = []
    options = {
        "devices": jax.devices(),
        "progress": lambda *counts: seen.append(counts),
    }
    call = lambda rates: sweep(jnp.square, 1.0, agghb, rates, 3, **options)
    jax.block_until_ready(jax.jit(call)(jnp.ones(8)))
    jax.effects_barrier()
    assert sorted(seen) == [(1, 3), (2, 3), (3, 3)]

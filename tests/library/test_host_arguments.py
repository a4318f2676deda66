"""What needs Python between the pieces: an iterator of batches, and a callback."""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import Snapshot, aggadam, run, sweep
from agghb_optax._trajectory import driver

DESCENT = optax.sgd(1.0)


def summing(x, batch):
    """Under `DESCENT`, x is minus the sum of the batches so far."""
    return x * jnp.sum(batch).astype(x.dtype)


def sums(steps):
    """0 + 1 + ... + (step - 1), for each step."""
    return np.array([sum(range(step)) for step in np.asarray(steps)], "f")


def minus_x(x, state):
    return -x


# Iterators


@pytest.mark.parametrize(("steps", "every"), [(1, 1), (503, 2), (503, 200)])
def test_a_run_takes_exactly_its_steps_from_an_iterator(steps, every):
    counter = itertools.count()
    given = {"batches": counter, "record_every": every, "record": minus_x}
    result = run(summing, 0.0, DESCENT, steps, **given)
    np.testing.assert_array_equal(result.records, sums(result.steps))
    assert result.grad_norm[-1] == steps - 1
    assert next(counter) == steps


@pytest.mark.parametrize("first", [np.zeros, jnp.zeros])
def test_an_iterator_may_refill_its_array(first):
    def refilled(buffer):
        yield first(1, "f")
        for step in itertools.count(1):
            buffer[:] = step
            yield buffer

    result = run(summing, 0.0, DESCENT, 500, batches=refilled(np.zeros(1, "f")))
    assert -result.params == sums([500])


@pytest.mark.parametrize(("size", "steps"), [(1, 100), (64, 4), (1024, 1)])
def test_an_interrupted_run_has_read_one_batch_more_than_its_steps(
    monkeypatch, size, steps
):
    """Large batches come in short pieces."""
    monkeypatch.setattr(driver, "_MAX_BATCH_BYTES", 1024)
    counter = itertools.count()
    batches = (np.zeros(size, "f") for _ in counter)
    with pytest.raises(ZeroDivisionError) as caught:
        run(summing, 0.0, DESCENT, 100, batches=batches, progress=lambda *_: 1 / 0)
    assert caught.value.trajectory.steps[-1] == steps
    assert next(counter) == min(100, steps + 1)


def then(count, last):
    yield from np.arange(count, dtype="f")
    if isinstance(last, BaseException):
        raise last
    yield from last


ENDINGS = {
    "ends": ([], ValueError, "ended after 37 of 1000 steps.*range.epochs."),
    "fails": (OSError("disk"), OSError, "disk"),
    "Ctrl-C": (KeyboardInterrupt("hit"), KeyboardInterrupt, "hit"),
    "shape": ([np.ones(2, "f")], ValueError, r"item 37 .* shape \(2,\).*Drop or pad"),
    "dtype": ([np.int32(1)], ValueError, "item 37 batch is int32"),
    "tree": ([(1.0, 2.0)], ValueError, "item 37 batch is PyTreeDef"),
    "text": (["word"], TypeError, "only arrays of numbers"),
}


@pytest.mark.parametrize(("last", "kind", "message"), ENDINGS.values(), ids=ENDINGS)
def test_the_steps_before_an_iterators_fault_are_kept(last, kind, message):
    given = {"record_every": 5, "record": minus_x}
    with pytest.raises(kind, match=message) as caught:
        run(summing, 0.0, DESCENT, 1000, batches=then(37, last), **given)
    assert "attribute `trajectory`" in caught.value.__notes__[-1]
    shorter = run(summing, 0.0, DESCENT, 37, batches=np.arange(37.0), **given)
    chex.assert_trees_all_equal(caught.value.trajectory, shorter)
    assert -shorter.params == sums([37])


@pytest.mark.parametrize("count", [1, 20, 23])
@pytest.mark.every_jax
def test_a_sweep_and_a_callback_keep_those_steps_too(count):
    rates, seen = np.array([1.0, 2.0, 3.0]), []
    with pytest.raises(ValueError, match="ended") as caught:
        sweep(
            summing, 0.0, optax.sgd, rates, 999, batches=then(count, []), batch_size=2
        )
    np.testing.assert_array_equal(
        -caught.value.trajectory.params, rates * sums([count])
    )
    given = {"batches": then(count, []), "record_every": 10, "callback": seen.append}
    with pytest.raises(ValueError, match="ended"):
        run(summing, 0.0, DESCENT, 999, **given)
    assert [snapshot.step for snapshot in seen] == [*range(0, count, 10), count]
    assert -seen[-1].params == sums([count])


def test_an_iterator_with_no_batch_to_give():
    with pytest.raises(ValueError, match="ended after 0 of 3"):
        run(summing, 0.0, DESCENT, 3, batches=iter([]))
    with pytest.raises(ValueError, match="num_steps must be at least 1"):
        run(summing, 0.0, DESCENT, 0, batches=iter([1.0]))
    given = {"batches": iter([1.0]), "in_axes": {"batches": 0}}
    with pytest.raises(ValueError, match="always share an iterator"):
        sweep(summing, 0.0, optax.sgd, np.ones(1), 1, **given)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
@pytest.mark.parametrize("traced", ["params", "closure"])
def test_host_arguments_are_refused_under_a_transformation(transform, traced):
    def end(x, **given):
        loss = lambda y, **_: y * (x if traced == "closure" else 1)
        return run(loss, x if traced == "params" else 0.0, DESCENT, 2, **given).params

    x = jnp.ones(1) if transform is jax.vmap else 1.0
    with pytest.raises(ValueError, match="Pass arrays with a row for each step"):
        transform(lambda x: end(x, batches=itertools.count()))(x)
    with pytest.raises(ValueError, match="Use record to keep values"):
        transform(lambda x: end(x, callback=print))(x)


# Callbacks


def noisy(x, *, key, model_state):
    error = jnp.tanh(x) - jax.random.normal(key, x.shape)
    return jnp.sum(error**2), model_state + 1, error


def noisy_run(steps, x=None, **given):
    given |= {"key": jax.random.key(0), "model_state": 0, "has_aux": True}
    x = jnp.ones(3) if x is None else x
    return run(noisy, x, aggadam(0.01), steps, **given)


@pytest.mark.parametrize(("steps", "every"), [(0, 1), (5, 1), (523, 250)])
def test_a_callback_sees_each_record_and_may_keep_it(steps, every):
    seen = []
    given = {"record_every": every, "start_step": 7}
    given["record"] = lambda x, state, aux: (x, state, aux)
    result = noisy_run(steps, callback=seen.append, **given)
    chex.assert_trees_all_close(result, noisy_run(steps, **given), rtol=1e-4, atol=1e-6)
    assert [snapshot.step for snapshot in seen] == result.steps.tolist()
    for i, snapshot in enumerate(seen):
        records = jax.tree.map(lambda x, i=i: x[i], result.records)
        x, state, _ = records
        expected = (x, state, result.loss[i], result.grad_norm[i], records)
        assert type(snapshot) is Snapshot
        chex.assert_trees_all_equal(snapshot[1:], expected)
        assert state.model == snapshot.step - 7


@pytest.mark.parametrize("stop", [0, 20, 45])
def test_a_callback_ends_the_run_as_a_tolerance_does(stop):
    """The gradient is 0 at the stop, so a tolerance of 0 ends the run there too."""
    loss = lambda x, model_state, batch=None: (
        x * (model_state - stop),
        model_state + 1,
    )
    given = {"record_every": 10, "record": minus_x, "model_state": 0.0}
    expected = run(loss, 0.0, DESCENT, 45, tolerance=0, **given)
    batches, seen = iter(range(45)), []

    def callback(snapshot):
        seen.append(snapshot.step)
        return jnp.array(snapshot.step == stop)

    result = run(loss, 0.0, DESCENT, 45, batches=batches, callback=callback, **given)
    chex.assert_trees_all_equal(result, expected)
    assert seen == [*range(0, stop, 10), stop]
    assert len(list(batches)) == max(0, 44 - stop)


@pytest.mark.every_jax
@pytest.mark.bitwise
def test_a_run_resumed_from_a_snapshot_is_the_same_bit_for_bit():
    seen = []
    whole = noisy_run(1030, record_every=250, callback=seen.append)
    for step, x, state, *_ in (seen[1], seen[4]):
        given = {"state": state, "start_step": step, "record_every": 250}
        rest = noisy_run(1030 - step, x, callback=lambda _: None, **given)
        chex.assert_trees_all_equal(rest[:2], whole[:2])


def test_progress_ends_at_its_total_after_a_stop():
    seen = []
    given = {"record_every": 10, "progress": lambda *counts: seen.append(counts)}
    run(jnp.square, 1.0, DESCENT, 99, callback=lambda s: s.step == 20, **given)
    assert seen == [(10, 99), (20, 99), (99, 99)]


def test_a_callback_that_stops_the_run_by_accident_gets_a_warning():
    with pytest.warns(UserWarning, match="returned 7, which ends the run"):
        run(jnp.square, 1.0, DESCENT, 3, callback=lambda snapshot: len("written"))


def test_a_callbacks_error_is_the_users_own():
    with pytest.raises(ZeroDivisionError):
        run(jnp.square, 1.0, DESCENT, 3, callback=lambda snapshot: 1 / snapshot.step)
    with pytest.raises(TypeError, match=r"^callback must"):
        run(jnp.square, 1.0, DESCENT, 3, callback=True)


def test_under_disable_jit():
    with jax.disable_jit():
        given = {"batches": itertools.count(), "callback": lambda s: s.step == 4}
        result = run(summing, 0.0, DESCENT, 9, record_every=2, **given)
    np.testing.assert_array_equal(result.steps, [0, 2, 4, 4, 4, 4])
    assert result.params == -6


@pytest.mark.cpu
def test_no_transfer_is_implicit_and_the_run_stays_on_its_device():
    device = jax.devices()[1]
    x, *rows = jax.device_put([np.float32(1)] * 10, device)
    for batches in (iter(rows), iter(np.ones(9, "f"))):
        with jax.transfer_guard("disallow"):
            given = {"batches": batches, "callback": lambda s: s.step == 6}
            result = run(summing, x, DESCENT, 9, record_every=3, **given)
        assert (result.params, result.params.devices()) == (-5, {device})


def test_a_callback_may_be_an_empty_container():
    class History(list):
        def __call__(self, snapshot):
            self.append(snapshot.step)

    run(jnp.square, 1.0, DESCENT, 200, record_every=50, callback=(steps := History()))
    assert steps == [0, 50, 100, 150, 200]


@pytest.mark.parametrize("wrap", [np.asarray, iter])
def test_an_optimizers_value_fn_sees_the_steps_own_batch(wrap):
    def update(updates, total, params, *, value_fn, **_):
        return 0 * updates, 2 * total % 1009 + value_fn(params)

    optimizer = optax.GradientTransformationExtraArgs(jnp.zeros_like, update)
    result = run(summing, 1.0, optimizer, 203, batches=wrap(np.arange(203.0)))
    assert result.state == functools.reduce(lambda x, y: 2 * x % 1009 + y, range(203))

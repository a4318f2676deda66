"""Batches, aux, a model state and in_axes, against a NumPy loop, on every path."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import compilations

from agghb_optax import RunState, agghb, run, sweep
from benchmarks.reference import NumpyAggHB

pytestmark = pytest.mark.usefixtures("x64")
BETAS = (0.0, 0.5)
DESCENT = optax.sgd(1.0)
TARGETS = np.random.default_rng(0).normal(size=(250, 2))


def make(rate):
    return agghb(rate, BETAS)


def tracking(x, weight, *, batch, model_state):
    """Pulls x to the batch plus the model state, which is a running mean of x."""
    error = x - batch["target"] - model_state
    return weight * jnp.sum(error**2) / 2, 0.9 * model_state + 0.1 * x, {"error": error}


def by_hand(targets, rate=0.1, weight=1.0, x=(1.0, 2.0)):
    """Returns x, the model state and the error at each step, the last one included."""
    method, x, mean, history = NumpyAggHB(rate, BETAS), np.array(x), np.zeros(2), []
    for target in [*targets, targets[-1]]:
        error = x - target - mean
        history.append((x, mean, error))
        x, mean = x + method.update(weight * error), 0.9 * mean + 0.1 * x
    return [np.array(column) for column in zip(*history, strict=True)]


def options(batches, weight=1.0, **more):
    state = {"model_state": np.zeros(2), "has_aux": True}
    return {"args": (weight,), "batches": batches} | state | more


def check(result, steps, targets, **settings):
    xs, means, errors = by_hand(targets, **settings)
    np.testing.assert_array_equal(result.steps, steps)
    np.testing.assert_allclose(result.params, xs[-1], rtol=1e-10)
    np.testing.assert_allclose(result.state.model, means[-1], rtol=1e-10)
    np.testing.assert_allclose(result.records["error"], errors[steps], rtol=1e-10)
    loss = settings.get("weight", 1) * np.sum(errors[steps] ** 2, axis=1) / 2
    np.testing.assert_allclose(result.loss, loss, rtol=1e-10)


START = np.array([1.0, 2.0])


@pytest.mark.parametrize("path", ["plain", "iterator", "jit", "vmap", "disable_jit"])
def test_a_run_on_every_path(path):
    steps = 9 if path == "disable_jit" else 233

    def call(x):
        batches = {"target": TARGETS.copy()}  # It has rows to spare.
        if path == "iterator":
            batches = ({"target": row} for row in TARGETS)
        return run(tracking, x, make(0.1), steps, **options(batches, record_every=7))

    with jax.disable_jit(path == "disable_jit"):
        if path == "vmap":
            result = jax.vmap(call)(jnp.array([START, -START])).select(0)
        else:
            result = (jax.jit(call) if path == "jit" else call)(START)
    check(result, [*range(0, steps, 7), steps], TARGETS[:steps])


def test_derivatives_reach_the_batches_and_go_through_the_model_state():
    def end(targets):
        given = options({"target": targets})
        return run(tracking, START, make(0.1), 6, **given).params.sum()

    exact = lambda targets: by_hand(targets)[0][-1].sum()  # It is affine.
    units = np.eye(12).reshape(12, 6, 2)
    slopes = [exact(unit) - exact(0 * unit) for unit in units]
    np.testing.assert_allclose(jax.grad(end)(TARGETS[:6]).ravel(), slopes, rtol=1e-9)


def test_a_loss_sees_its_step_and_the_last_record_the_last_batch():
    loss = lambda x, batch: 0 * x + batch.astype(float)
    result = run(loss, 0.0, DESCENT, 4, batches=jnp.arange(9), start_step=20)
    np.testing.assert_array_equal(result.loss, [0, 1, 2, 3, 3])
    assert run(loss, 0.0, DESCENT, 0, batches=jnp.arange(5, 9)).loss == 5


def test_a_pickled_state_continues_the_run_and_overrides_model_state():
    call = lambda x, rows, **more: run(
        tracking, x, make(0.1), len(rows), **options({"target": rows}, **more)
    )
    first = call(START, TARGETS[:4])
    state = pickle.loads(pickle.dumps(first.state))
    assert (type(state), state._fields) == (RunState, ("optimizer", "model"))
    whole = call(START, TARGETS[:9])
    for given in (
        {"state": state},
        {"state": state, "model_state": None},
        {"state": state.optimizer, "model_state": state.model},
    ):
        rest = call(first.params, TARGETS[4:9], **given)
        chex.assert_trees_all_close(rest[:2], whole[:2], rtol=1e-13)


def test_record_gets_the_aux_and_the_whole_state():
    record = lambda x, state, weight, *, aux: (state.model, weight * aux["error"])
    given = options({"target": TARGETS}, weight=2.0, record=record)
    means, errors = run(tracking, START, make(0.1), 3, **given).records
    _, expected_means, expected_errors = by_hand(TARGETS[:3], weight=2)
    np.testing.assert_allclose(means, expected_means, rtol=1e-12)
    np.testing.assert_allclose(errors, 2 * expected_errors, rtol=1e-12)


def test_aux_alone_leaves_the_state_the_optimizers():
    result = run(lambda x: (x, (2 * x, 7)), 0.0, DESCENT, 2, has_aux=True)
    np.testing.assert_array_equal(result.records, [[0, -2, -4], [7, 7, 7]])
    assert result.state == DESCENT.init(0.0)


def counting(x, model_state):
    model_state["calls"] += 1  # In place, as Flax NNX does.
    return jnp.sum((x - 3) ** 4), model_state


def test_a_line_search_does_not_advance_the_model_state(lenient):
    record = lambda x, state: state.model["calls"]
    given = {"model_state": {"calls": 0}, "record": record}
    result = run(counting, jnp.zeros(2), optax.lbfgs(), 5, **given)
    np.testing.assert_array_equal(result.records, range(6))
    assert result.state.model == {"calls": 5}
    assert given["model_state"] == {"calls": 0}


def test_a_tolerance_stops_the_model_state_too():
    given = {"model_state": {"calls": 0}, "tolerance": 1.0}
    result = run(counting, 2.0, optax.sgd(0.05), 50, **given)
    assert 0 < result.state.model["calls"] == int(result.steps[-1]) < 50


def test_a_model_state_may_hold_a_key_and_change_its_dtype():
    def loss(x, model_state):
        key, total = model_state
        return x, (jax.random.split(key)[0], total.astype(float) + 0.5)

    key = jax.random.key(0)
    end_key, total = run(loss, 0.0, DESCENT, 2, model_state=(key, 0)).state.model
    assert (end_key, total) == (jax.random.split(jax.random.split(key)[0])[0], 1)


def test_an_integer_from_the_loss_does_not_round_the_first_model_state():
    loss = lambda x, model_state: (model_state + 0 * x, 1)
    result = run(loss, 0.0, DESCENT, 1, model_state=0.5)
    np.testing.assert_array_equal(result.loss, [0.5, 1])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_only_a_nan_in_the_model_state_is_divergence(value):
    result = run(lambda x, model_state: (x, value), 0.0, DESCENT, 1, model_state=0.0)
    assert result.diverged == np.isnan(value)


def test_a_record_cannot_change_the_model_state():
    record = lambda x, state: counting(x, state.model)[1]["calls"]
    result = run(counting, 3.0, DESCENT, 2, model_state={"calls": 0}, record=record)
    np.testing.assert_array_equal(result.records, [1, 2, 3])
    assert result.state.model == {"calls": 2}


def test_a_batch_that_the_optimizer_skips_is_no_divergence(lenient):
    batches = np.array([1, np.nan, 1, 1])
    call = lambda optimizer: run(
        lambda x, batch: batch * x, 0.0, optimizer, 4, batches=batches
    )
    assert not call(optax.apply_if_finite(DESCENT, 9)).diverged
    assert call(DESCENT).diverged


def test_new_batches_compile_nothing():
    def call(rows):
        loss = lambda x, batch: x * batch
        return [
            run(loss, 0.0, DESCENT, 3, batches=b).params for b in (rows, iter(rows))
        ]

    call(np.ones(3))
    with compilations() as seen:
        ends = call(np.full(3, 2.0))
    assert (ends, seen) == ([-6, -6], [])


# Sweeps

RATES = np.array([0.1, 0.2, 0.05, 0.3, 0.15])
WEIGHTS = np.array([1.0, 0.5, 2.0, 0.3, 1.5])
STARTS = np.random.default_rng(1).normal(size=(5, 2))


@pytest.mark.parametrize(
    ("path", "devices", "batch_size"),
    [
        ("plain", 0, None),
        ("plain", 2, 2),
        ("iterator", 2, 1),
        pytest.param("iterator", 0, 2, marks=pytest.mark.every_jax),
        pytest.param("jit", 2, 2, marks=pytest.mark.every_jax),
    ],
)
def test_each_run_of_a_sweep_has_its_own_arrays(path, devices, batch_size):
    targets = TARGETS[:55].reshape(11, 5, 2)  # By step, and then by run.
    in_axes = {"params": -1, "args": (0,), "batches": 1}
    batches = {"target": targets}
    if path == "iterator":
        del in_axes["batches"]
        targets = np.broadcast_to(targets[:, :1], targets.shape)
        batches = ({"target": row} for row in targets[:, 0])
    layout = {"devices": jax.devices()[:devices] or None, "batch_size": batch_size}
    given = options(batches, WEIGHTS, record_every=4, in_axes=in_axes, **layout)
    call = lambda starts: sweep(tracking, starts, make, RATES, 11, **given)
    runs = (jax.jit(call) if path == "jit" else call)(STARTS.T)
    for i in range(5):
        settings = {"rate": RATES[i], "weight": WEIGHTS[i], "x": STARTS[i]}
        check(runs.select(i), [0, 4, 8, 11], targets[:, i], **settings)


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_a_sweep_over_seeds_alone(key):
    keys = jax.vmap(key)(jnp.arange(3))
    loss = lambda x, key: x * jax.random.normal(key)
    given = {"key": keys, "in_axes": {"key": 0}, "batch_size": 2}
    runs = sweep(loss, 0.0, lambda _: DESCENT, None, 1, **given)
    draws = [jax.random.normal(jax.random.fold_in(key, 0)) for key in keys]
    np.testing.assert_allclose(-runs.params, draws, rtol=1e-12)


def test_a_part_of_a_tree_may_be_mapped_and_differentiated():
    def ends(weights):
        loss = lambda x, data: x * data["weight"] * data["scale"]
        data = {"weight": weights, "scale": 2.0}
        in_axes = {"hyperparams": None, "args": [{"weight": 0, "scale": None}]}
        return sweep(loss, 0.0, optax.sgd, 0.5, 3, args=(data,), in_axes=in_axes).params

    np.testing.assert_array_equal(jax.jacobian(ends)(jnp.ones(2)), -3 * np.eye(2))


def test_a_sweep_continues_from_its_own_state_or_from_one_runs():
    call = lambda x, rows, **more: sweep(
        tracking,
        x,
        make,
        np.full(2, 0.1),
        len(rows),
        **options({"target": rows}, **more),
    )
    first = call(START, TARGETS[:4])
    one = first.select(0)
    shared = {"params": None, "state": None}
    for rest in (
        call(first.params, TARGETS[4:9], state=first.state),
        call(one.params, TARGETS[4:9], state=one.state, in_axes=shared),
    ):
        np.testing.assert_allclose(rest.params[1], by_hand(TARGETS[:9])[0][-1], 1e-12)


@pytest.mark.parametrize("as_iterator", [False, True])
@pytest.mark.cpu
def test_batches_on_an_explicit_mesh(as_iterator):
    explicit = (jax.sharding.AxisType.Explicit,)
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=explicit)):
        rows = np.arange(16.0).reshape(4, 4)
        batches = jax.device_put(rows, jax.P("x", None))
        if as_iterator:
            batches = (jax.device_put(row, jax.P("x")) for row in rows)
        loss = lambda x, batch: x * batch.sum()
        assert run(loss, 0.0, DESCENT, 4, batches=batches).params == -rows.sum()


@pytest.mark.cpu
def test_each_runs_own_batches_on_an_explicit_mesh():
    explicit = (jax.sharding.AxisType.Explicit,)
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=explicit)):
        rows = jax.device_put(np.arange(8.0).reshape(2, 4), jax.P(None, "x"))
        given = {"batches": rows, "in_axes": {"batches": 0}}
        runs = sweep(lambda x, batch: x * batch, 0.0, optax.sgd, np.ones(2), 4, **given)
    np.testing.assert_array_equal(runs.params, [-6, -22])


# Errors


@pytest.mark.parametrize(
    ("returned", "given", "advice"),
    [
        (lambda x: (x, 1), {}, "one number, but it returned 2.*has_aux=True"),
        (lambda x: x, {"has_aux": True}, r"\(value, aux\), but"),
        (lambda x: x, {"model_state": 0}, r"\(value, new_model_state\), but"),
        (lambda x: (x, 0), {"model_state": 0, "has_aux": True}, r"state, aux\), but"),
        (lambda x: (x, [0]), {"model_state": 0}, "like the one it got"),
        (lambda x: (x, [x[None]]), {"model_state": [0]}, r"shape of model_state\[0\]"),
        (lambda x: x, {"has_aux": "yes"}, "^has_aux must"),
        (lambda x: x, {"batches": np.ones(2)}, "each of the 3 steps.*Lower num_steps"),
        (lambda x: x, {"batches": {"a": np.ones(())}}, r"batches\['a'\] has the shape"),
        (lambda x: x, {"batches": range(3)}, r"is a range.*iter\(batches\)"),
        (lambda x: x, {"batches": [np.ones(4)] * 3}, r"iter\(batches\)"),
        (lambda x: x, {"batches": make}, "call it"),
    ],
)
def test_the_error_says_what_to_write(returned, given, advice):
    loss = lambda x, **_: returned(x)
    with pytest.raises((TypeError, ValueError), match=advice):
        run(loss, 0.0, DESCENT, 3, **given)
    with pytest.raises((TypeError, ValueError), match=advice):
        sweep(loss, 0.0, optax.sgd, np.ones(2), 3, **given)


@pytest.mark.parametrize(
    ("in_axes", "advice"),
    [
        (0, "must be a dict"),
        ({"start_step": 0}, "keys among hyperparams, params"),
        ({"key": 0}, "not give key an axis"),
        ({"args": (0, 0)}, "like args"),
        ({"args": "first"}, "an integer or None"),
        ({"params": 0}, r"params must be arrays .* shape \(\) for axis 0"),
        ({"args": 0}, "^args must .* length 2, like .* hyperparams, but .* has 3"),
        ({"hyperparams": None}, "unless in_axes gives another"),
        ({"batches": 0}, r"for a run batches has the shape \(1,\)"),
    ],
    ids=str,
)
def test_bad_in_axes(in_axes, advice):
    given = {"args": (np.ones(3),), "batches": np.ones((2, 1)), "in_axes": in_axes}
    with pytest.raises(ValueError, match=advice):
        sweep(lambda x, *_, batch: x, 0.0, optax.sgd, np.ones(2), 2, **given)

"""An error says what to write, and keeps the steps that were taken."""

import dataclasses
import os
import signal
from collections import UserDict

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import aggsoap, run, sweep
from agghb_optax._trajectory import loop

DESCENT = optax.sgd(1.0)
RATES = np.array([0.1, 0.2], "f")


def summing(x, batch):
    return x * jnp.sum(batch)


class Tensor:
    """Another library's array."""

    def __array__(self, dtype=None, copy=None):
        return np.ones((3, 2), "f")


def warmup(peak):
    return optax.sgd(optax.warmup_cosine_decay_schedule(0, peak, 2, 5))


MISTAKES = {
    r"eqx\.partition\(model, eqx\.is_array\)": lambda: run(
        jnp.sum, eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), DESCENT, 3
    ),
    r"params\['a'\] is a Python int.*Write 1\.0": lambda: run(
        lambda x: x["a"] * x["b"], {"a": 1, "b": 0.5}, DESCENT, 3
    ),
    r"Yield dict\(batch\)": lambda: run(
        summing, 0.0, DESCENT, 3, batches=iter([UserDict(x=1.0)])
    ),
    r"Pass dict\(batches\)": lambda: run(
        summing, 0.0, DESCENT, 3, batches=UserDict(x=np.ones(3))
    ),
    r"np\.asarray\(batches\[0\]\)": lambda: run(
        summing, 0.0, DESCENT, 3, batches=(Tensor(),)
    ),
    r"args\[0\] is a Tensor.*np\.asarray": lambda: run(
        summing, 0.0, DESCENT, 3, args=(Tensor(),)
    ),
    r"start_step \+ num_steps must be at most": lambda: run(
        jnp.sum, 0.0, DESCENT, 10, start_step=2**31 - 5
    ),
    "write 0 for a first axis": lambda: sweep(
        jnp.sum, RATES, optax.sgd, RATES, 3, in_axes={"params": True}
    ),
    r"write record\(params, state, \*args, aux\)": lambda: run(
        lambda x: (x, x), 0.0, DESCENT, 3, has_aux=True, record=lambda x, state: x
    ),
    r"result\.select\(i\) for i in indices": lambda: sweep(
        jnp.sum, 0.0, optax.sgd, RATES, 3
    ).select(np.array([0, 1])),
    "static_args='max_side'": lambda: run(
        jnp.sum, jnp.ones((2, 3)), optax.inject_hyperparams(aggsoap)(1, max_side=2), 3
    ),
    r"peak of 1.*rate \* schedule\(step\)": lambda: sweep(
        jnp.sum, 0.0, warmup, RATES, 3
    ),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_gets_advice(lenient, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        MISTAKES[advice]()


# What an iterator yields


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize(
    "batch", [np.ma.array(np.int32(1), mask=True), 2**33], ids=["masked", "large"]
)
def test_a_batch_that_jit_refuses_is_refused(batch, position):
    with pytest.raises((OverflowError, ValueError)) as by_jit:
        jax.jit(jnp.sum)(batch)
    batches = iter([1] * position + [batch])
    with pytest.raises(by_jit.type, match="from the iterator"):
        run(lambda x, batch: x, 0.0, DESCENT, 2, batches=batches)


@pytest.mark.parametrize("place", ["default", "device", "mesh"])
@pytest.mark.cpu
def test_an_iterator_may_refill_the_memory_behind_a_jax_array(place):
    memory = np.zeros(1024, "f")
    first = -memory.ctypes.data % 64 // 4
    buffer = memory[first : first + 64]  # Aligned, so that JAX makes no copy.
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P("x"))
    target = {"default": None, "device": jax.devices()[1], "mesh": rows}[place]

    def refilled():
        for step in range(50):
            buffer[:] = step
            yield jax.device_put(buffer, target)

    result = run(summing, 0.0, DESCENT, 50, batches=refilled())
    assert -result.params == 64 * sum(range(50))


# A model state's dtype


def test_a_model_state_gets_a_dtype_that_holds_every_steps_value():
    def loss(x, model_state):
        return x**2, {"last": x, "before": model_state["last"]}

    start = {"last": 0, "before": 0}
    result = run(loss, 1.0, optax.sgd(0.25), 3, model_state=start)
    assert result.state.model == {"last": 0.25, "before": 0.5}


def test_a_model_state_is_not_narrowed():
    loss = lambda x, model_state: (x, model_state.astype(jnp.bfloat16))
    result = run(loss, 1.0, DESCENT, 0, model_state=np.float32(1.001))
    assert result.state.model == np.float32(1.001)


def test_a_model_state_that_no_dtype_can_hold_is_named():
    to_float = lambda x, model_state: (x, {"seed": x})
    with pytest.raises(ValueError, match=r"model_state\['seed'\] is kept as float32"):
        run(to_float, 1.0, DESCENT, 1, model_state={"seed": np.int32(2**24 + 1)})
    to_int = lambda x, model_state: (x, x.astype(jnp.int32))
    with pytest.warns(UserWarning, match="cannot hold every int32"):
        run(to_int, 1.0, DESCENT, 1, model_state=0.0)


# The steps before an error


@dataclasses.dataclass(frozen=True)
class FrozenError(Exception):
    code: int


def counting_run(steps, **given):
    return run(summing, 0.0, DESCENT, steps, batches=np.arange(999.0), **given)


def assert_is_a_shorter_run(error, steps, **given):
    assert -error.trajectory.params == sum(range(steps))
    np.testing.assert_array_equal(
        error.trajectory.steps, counting_run(steps, **given).steps
    )


@pytest.mark.parametrize("error", [OSError(), KeyboardInterrupt(), FrozenError(1)])
@pytest.mark.parametrize("every", [1, 10])
def test_a_callbacks_error_carries_the_steps(error, every):
    def callback(snapshot):
        if snapshot.step == 30:
            raise error

    try:
        counting_run(999, record_every=every, callback=callback)
    except type(error) as caught:
        assert caught is error
    assert_is_a_shorter_run(error, 30, record_every=every)


def test_so_does_an_error_from_progress():
    with pytest.raises(ZeroDivisionError) as caught:
        counting_run(999, record_every=70, progress=lambda done, _: 1 / (done - 210))
    assert_is_a_shorter_run(caught.value, 210, record_every=70)


@pytest.mark.parametrize(("name", "steps"), [("append", 100), ("trajectory", 999)])
def test_ctrl_c_while_the_old_arrays_are_gone(monkeypatch, name, steps):
    function = getattr(loop, name)

    def interrupted(*args):
        result = function(*args)
        monkeypatch.undo()
        os.kill(os.getpid(), signal.SIGINT)
        return result

    monkeypatch.setattr(loop, name, interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            counting_run(999)
    finally:
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert_is_a_shorter_run(caught.value, steps)


def test_a_piece_that_is_cut_short_hands_over_no_mislabelled_steps(monkeypatch):
    def second_ctrl_c(*args):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "append", second_ctrl_c)
    with pytest.raises(KeyboardInterrupt) as caught:
        counting_run(999)
    assert not hasattr(caught.value, "trajectory")


def test_a_callback_cannot_edit_the_run():
    loss = lambda params: params["x"] ** 2
    edit = lambda snapshot: snapshot.params.clear()
    result = run(loss, {"x": 1.0}, optax.sgd(0.25), 2, callback=edit)
    chex.assert_trees_all_equal(result.params, {"x": 0.25})

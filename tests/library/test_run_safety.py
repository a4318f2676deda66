"""A day in a notebook: nothing stale, nothing kept, nothing silently wrong."""

import functools
import gc
import inspect
import signal
import subprocess
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optional_nnx import nnx
from oracle import compilations, numpy_iterates

from agghb_optax import agghb, run, sweep
from agghb_optax._trajectory import driver

pytestmark = pytest.mark.usefixtures("lenient")
OPTIMIZER, DESCENT = agghb(0.1), optax.sgd(1.0)


def bowl(x):
    return optax.tree.norm(x, squared=True) / 2


class Problem:
    """Each method reads its attributes in another way."""

    def __init__(self):
        self.number, self.numpy, self.jax = 1.0, np.ones(3, "f"), jnp.ones(3)

    def change(self):
        self.number, self.jax = 2.0, jnp.full(3, 2.0)
        self.numpy[:] = 2

    def scalar(self, x):
        return jax.nn.relu(self.number * x).sum() / 3

    def mutated(self, x):
        return jnp.mean(self.numpy * x)

    def replaced(self, x):
        return jnp.mean(self.jax * x)

    def nested(self, x):
        return jax.jit(lambda x: jnp.mean(self.jax * x))(x)

    def rule(self, x):
        mean = jax.custom_vjp(lambda x: jnp.mean(x))
        mean.defvjp(
            lambda x: (x.mean(), None), lambda *_: (jnp.full(3, self.number / 3),)
        )
        return mean(x)


@pytest.mark.parametrize("name", ["scalar", "mutated", "replaced", "nested", "rule"])
@pytest.mark.parametrize("bound", [True, False], ids=["method", "closure"])
def test_compiles_again_exactly_when_the_loss_changes(name, bound):
    problem, x = Problem(), jnp.ones(3)
    closure = lambda x: getattr(problem, name)(x)
    call = lambda: run(getattr(problem, name) if bound else closure, x, OPTIMIZER, 1)
    np.testing.assert_allclose(call().params, 1 - 0.1 / 3)
    with compilations() as seen:
        call()
    assert not seen
    problem.change()
    np.testing.assert_allclose(call().params, 1 - 0.2 / 3)


@pytest.mark.cpu
def test_optimizers_records_and_callbacks_are_never_stale():
    problem = Problem()
    make = lambda rate: optax.sgd(lambda k: rate * problem.number)

    def record(x, _):
        fetch = functools.partial(np.float32, problem.number)
        return jax.pure_callback(fetch, jax.ShapeDtypeStruct((), "f"))

    for expected in (1, 2):
        assert sweep(bowl, 1.0, make, np.array([0.25]), 1).params == 1 - expected / 4
        assert run(bowl, 1.0, OPTIMIZER, 1, record=record).records[0] == expected
        problem.change()


@pytest.mark.parametrize("bound", [True, False], ids=["method", "closure"])
@pytest.mark.parametrize("many", [True, False], ids=["sweep", "run"])
def test_a_dropped_loss_frees_its_data(bound, many):
    def trial():
        problem = Problem()
        loss = problem.replaced if bound else lambda x: problem.replaced(x)
        rest = (agghb, np.array([0.1])) if many else (OPTIMIZER,)
        (sweep if many else run)(loss, jnp.ones(3), *rest, 2)
        return weakref.ref(problem.jax)

    data = trial()
    gc.collect()
    assert data() is None


def test_another_record_every_is_followed():
    for every, steps in ((2, [0, 2, 4]), (3, [0, 3, 4])):
        result = run(jnp.sum, 0.0, DESCENT, 4, record_every=every)
        np.testing.assert_array_equal(-result.loss, steps)


def test_the_callers_arrays_stay_valid():
    x = jnp.ones(3)
    state = OPTIMIZER.init(x)
    for steps in (0, 3):
        run(bowl, x, OPTIMIZER, steps, state=state)
    chex.assert_trees_all_equal((x, state), (jnp.ones(3), OPTIMIZER.init(x)))


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.every_jax
@pytest.mark.bitwise
def test_results_repeat_and_depend_on_the_pieces_only_by_rounding(monkeypatch, every):
    loss = lambda x, key: bowl(jnp.sin(x) - jax.random.normal(key, x.shape)) / 100
    options = {"key": jax.random.key(0), "record_every": every}
    call = lambda x: run(loss, x, OPTIMIZER, 1500, **options)
    whole = call(jnp.ones(3))
    chex.assert_trees_all_equal(call(jnp.ones(3)), whole, strict=True)
    monkeypatch.setattr(driver, "_MAX_STEPS", 1)
    chex.assert_trees_all_close(call(jnp.ones(3)), whole, rtol=1e-4, atol=1e-6)
    chex.assert_trees_all_close(jax.jit(call)(jnp.ones(3)), whole, rtol=1e-4, atol=1e-6)


@pytest.mark.cpu
@pytest.mark.every_jax
def test_ctrl_c_ends_a_run_that_would_take_hours():
    code = """if True:
        import signal, jax, jax.numpy as jnp
        from agghb_optax import agghb, run
        signal.signal(signal.SIGINT, signal.default_int_handler)
        loss, optimizer = lambda x: jnp.sum(jnp.sin(x) ** 2), agghb(1e-6)
        run(loss, jnp.ones(9000), optimizer, 10**9, record_every=10**9,
            record=lambda *_: jax.debug.callback(lambda: print(flush=True)))
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(1)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_progress_is_plain_python():
    error, callers = ZeroDivisionError("mine"), []

    def progress(done, total):
        callers.extend(frame.function for frame in inspect.stack(0))
        raise error

    with pytest.raises(ZeroDivisionError) as caught:
        sweep(bowl, 1.0, agghb, np.array([0.1]), 10, progress=progress)
    assert caught.value is error
    assert "test_progress_is_plain_python" in callers


@pytest.mark.parametrize("transform", ["jit", "vmap", "grad"])
@pytest.mark.cpu
def test_a_traced_value_in_a_closure_gives_one_scan(transform):
    seen = []
    report = lambda *counts: seen.append(counts)
    final = lambda rate: run(bowl, 1.0, agghb(rate), 3, progress=report).params
    rate = jnp.full((1,) * (transform == "vmap"), 0.1)
    found = getattr(jax, transform)(final)(rate)
    jax.effects_barrier()
    assert seen == [(1, 3), (2, 3), (3, 3)]
    exact = lambda rate: numpy_iterates(lambda x: x, 1, 3, rate, (0, 0.9, 0.99))[-1]
    slope = (exact(0.1 + 1e-6) - exact(0.1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(
        found, slope if transform == "grad" else exact(0.1), 1e-5
    )
    program = str(jax.make_jaxpr(lambda: run(bowl, 1.0, OPTIMIZER, 3).params)())
    assert (program.count("scan["), program.count("while[")) == (1, 0)


@pytest.mark.parametrize("start", [jnp.array([-2, 2]), 1, {}, {"on": True}], ids=str)
def test_a_start_with_no_float_is_refused(start):
    with pytest.raises(TypeError, match="floating-point"):
        run(bowl, start, OPTIMIZER, 1)
    with pytest.raises(TypeError, match="floating-point"):
        sweep(bowl, start, agghb, np.ones(1), 1)


def test_nnx_models():
    rngs, x = nnx.Rngs(0), jnp.ones((3, 2))
    layer, loss = nnx.Linear(2, 2, rngs=rngs), lambda model: bowl(model(x))
    for other in (layer, nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)):
        with pytest.raises(TypeError, match=r"nnx\.split"):
            run(loss, nnx.Sequential(layer, other), OPTIMIZER, 3)

    found = run(loss, layer, OPTIMIZER, 3).params
    trainer = nnx.Optimizer(layer, OPTIMIZER, wrt=nnx.Param)
    for _ in range(3):
        trainer.update(layer, nnx.grad(loss)(layer))
    np.testing.assert_allclose(found.kernel[...], layer.kernel[...], rtol=1e-5)


@pytest.mark.parametrize("batch_size", [None, 3])
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.cpu
def test_rates_sharded_on_an_explicit_mesh(batch_size, wrap):
    def best(rates):
        result = sweep(bowl, jnp.ones(2), agghb, rates, 1, batch_size=batch_size)
        return result.params, result.select(result.best_index()).params

    explicit = (jax.sharding.AxisType.Explicit,)
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=explicit)):
        rates = jax.device_put(np.array([0.1, 0.4, 0.3, 0.2], "f"), jax.P("x"))
        each, chosen = jax.device_get(wrap(best)(rates))
        with pytest.raises(ValueError, match=r"outside jax\.set_mesh"):
            sweep(bowl, 1.0, agghb, rates, 1, devices=jax.devices())
    np.testing.assert_allclose(each[:, 0], [0.9, 0.6, 0.7, 0.8], rtol=1e-6)
    np.testing.assert_allclose(chosen, 0.6, rtol=1e-6)


@pytest.mark.parametrize("tolerance", [None, 1e-9])
@pytest.mark.cpu
def test_a_run_on_each_device_of_a_shard_map(tolerance):
    mesh = jax.sharding.Mesh(jax.devices(), "x")
    one = lambda x: run(
        bowl, x, OPTIMIZER, 4, record_every=2, tolerance=tolerance
    ).loss[-1:]
    mapped = jax.shard_map(one, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    xs = numpy_iterates(lambda x: x, np.arange(4.0), 4, 0.1, (0, 0.9, 0.99))
    np.testing.assert_allclose(jax.jit(mapped)(jnp.arange(4.0)), xs[-1] ** 2 / 2, 1e-5)

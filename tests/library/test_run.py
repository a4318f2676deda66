import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import compilations, descend, numpy_iterates

from agghb_optax import agghb, run

BETAS = (0.0, 0.9, 0.99)
SCALES = np.array([1.0, 4.0, 9.0])
OPTIMIZER = agghb(0.01)


def bowl(x, scales=(1.0, 4.0, 9.0)):
    return jnp.sum(jnp.asarray(scales) * x**2) / 2


def noisy(x, *, key):
    return bowl(x - jax.random.normal(key, x.shape))


@pytest.mark.parametrize(
    ("num_steps", "every", "steps"),
    [
        (3, 1, [0, 1, 2, 3]),
        (10, 5, [0, 5, 10]),
        (11, 5, [0, 5, 10, 11]),
        (13, 5, [0, 5, 10, 13]),
        (4, 9, [0, 4]),
        (0, 1, [0]),
    ],
)
def test_records_match_numpy(x64, num_steps, every, steps):
    record = lambda x, state, scales: {"x": x, "v": state[0].momentum[0], "one": 1}
    result = run(
        bowl,
        np.ones(3),
        OPTIMIZER,
        num_steps,
        args=(SCALES,),
        record_every=every,
        record=record,
    )
    xs = numpy_iterates(lambda x: SCALES * x, np.ones(3), num_steps, 0.01, BETAS)
    np.testing.assert_array_equal(result.steps, steps)
    np.testing.assert_allclose(result.params, xs[-1], rtol=1e-13)
    np.testing.assert_allclose(result.records["x"], xs[steps], rtol=1e-13)
    last_gradients = np.vstack([np.zeros(3), SCALES * xs[:-1]])
    np.testing.assert_allclose(result.records["v"], last_gradients[steps], rtol=1e-13)
    np.testing.assert_allclose(result.loss, xs[steps] ** 2 @ SCALES / 2, rtol=1e-13)
    norms = np.linalg.norm(SCALES * xs[steps], axis=1)
    np.testing.assert_allclose(result.grad_norm, norms, rtol=1e-13)
    assert not result.diverged


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1),
        optax.MultiSteps(agghb(0.01), 2),
        optax.inject_hyperparams(optax.sgd)(optax.linear_schedule(0.1, 0, 9), 0.5),
        optax.scale(-0.1),
    ],
)
def test_any_optimizer(lenient, optimizer):
    result = run(bowl, jnp.ones(3), optimizer, 7, record_every=3)
    expected = descend(optimizer, jnp.ones(3), 7, jax.grad(bowl))
    chex.assert_trees_all_close((result.params, result.state), expected, rtol=1e-5)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.polyak_sgd()])
def test_optimizers_that_need_the_loss(lenient, optimizer):
    assert run(bowl, jnp.ones(3), optimizer, 30, args=(SCALES,)).loss[-1] < 1e-5


@pytest.mark.parametrize("optimizer", [agghb(0.05), optax.adamw(0.05)])
def test_mixed_tree(lenient, optimizer):
    def loss(p):
        return abs(p["z"] - 1j) ** 2 + (p["h"].astype(float) - 1) ** 2 + p["s"] ** 2

    params = {"z": 0j, "h": jnp.bfloat16(0), "s": 1.0, "none": None}
    params["n"] = np.int32(2**24 + 1)
    result = run(loss, params, optimizer, 500)
    assert result.loss[-1] < 1e-3
    assert result.params["h"].dtype == "bfloat16"
    assert result.params["n"] == 2**24 + 1
    assert result.grad_norm[0] == pytest.approx(12**0.5)


@pytest.mark.cpu
def test_one_gradient_a_step():
    calls = []

    def loss(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return bowl(x)

    run(loss, jnp.ones(3), OPTIMIZER, 23, record_every=5).loss.block_until_ready()
    jax.effects_barrier()
    assert len(calls) == 23 + 1


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_each_step_gets_its_own_key(key):
    draw = lambda x, key: jax.random.uniform(key) + 0 * x
    result = run(draw, 0.0, OPTIMIZER, 6, key=key(1), record_every=2)
    expected = [jax.random.uniform(jax.random.fold_in(key(1), k)) for k in (0, 2, 4, 6)]
    np.testing.assert_array_equal(result.loss, expected)


def test_continuing_equals_one_long_run():
    optimizer, key = agghb(optax.linear_schedule(0.01, 0.001, 20)), jax.random.key(0)
    whole = run(noisy, jnp.ones(3), optimizer, 20, key=key)
    first = run(noisy, jnp.ones(3), optimizer, 7, key=key)
    rest = run(
        noisy,
        first.params,
        optimizer,
        13,
        key=key,
        state=first.state,
        start_step=first.steps[-1],
    )
    chex.assert_trees_all_equal((rest.params, rest.state), (whole.params, whole.state))
    np.testing.assert_array_equal(rest.steps, whole.steps[7:])
    np.testing.assert_allclose(rest.loss, whole.loss[7:], rtol=1e-6)


@pytest.mark.parametrize("steps", [10, 1000], ids=["still finite", "overflowed"])
def test_divergence_is_flagged(steps):
    result = run(bowl, jnp.ones(3), agghb(1.0), steps, record_every=steps)
    assert np.isfinite(result.loss[-1]) == (steps == 10)
    assert result.diverged


@pytest.mark.parametrize(
    ("first", "rise", "expected"),
    [(0, 9e5, False), (0, 2e6, True), (-10, 9e6, False), (-10, 2e7, True)],
)
def test_where_a_finite_loss_counts_as_diverged(first, rise, expected):
    assert run(jnp.sum, float(first), optax.scale(rise), 1).diverged == expected


def test_a_record_that_was_not_finite_is_flagged_though_the_run_recovers():
    loss = lambda x: x + jnp.where(x == -1, jnp.inf, 0)
    result = run(loss, 0.0, optax.sgd(1.0), 3)
    assert (result.loss[-1], result.diverged) == (-3, True)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "complex64", "float64"])
def test_the_norm_is_right_at_every_scale(x64, dtype):
    """The gradient is (3, 4) times a power of two."""
    limits = jnp.finfo(dtype)
    scales = 2.0 ** np.arange(limits.minexp, limits.maxexp - 3)
    loss = lambda x, scale: jnp.real(scale * (3 * x[0] + 4 * x[1]))
    start = [jnp.zeros((), dtype)] * 2
    one = lambda scale: run(loss, start, optax.set_to_zero(), 1, args=(scale,))
    result = jax.vmap(one)(scales.astype(dtype))
    np.testing.assert_allclose(result.grad_norm[:, 0], 5 * scales, rtol=1e-6)
    assert not result.diverged.any()


@pytest.mark.parametrize("slope", [1e-30, 1e30])
@pytest.mark.parametrize("size", [1, 400])
def test_an_extreme_constant_gradient_does_not_stop_a_run(slope, size):
    loss = lambda x: jnp.sum(slope * x)
    result = run(loss, jnp.zeros(size), optax.set_to_zero(), 3, tolerance=0)
    np.testing.assert_allclose(result.grad_norm, slope * size**0.5, rtol=1e-5)
    assert (result.steps[-1], result.diverged) == (3, False)


def test_infinite_parameter_is_flagged_though_the_loss_is_finite():
    result = run(jnp.tanh, 0.0, optax.scale(-jnp.inf), 1)
    assert np.isfinite(result.loss).all()
    assert result.diverged


@pytest.mark.cpu
def test_memory_does_not_grow_with_the_steps():
    def size(steps):
        program = lambda x: run(jnp.sum, x, OPTIMIZER, steps, record_every=steps // 10)
        memory = jax.jit(program).lower(jnp.ones(100)).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    assert size(10**7) == size(100)


def test_repeated_call_does_not_compile():
    loss = lambda x, scales, key: noisy(scales * x, key=key)
    calls = [
        (
            jnp.full(3, i, "f"),
            {"args": (jnp.full(3, i, "f"),), "key": jax.random.key(i)},
        )
        for i in (1, 2)
    ]
    counts = []
    for i, (x, options) in enumerate(calls):
        with compilations() as seen:
            run(loss, x, OPTIMIZER, 9, start_step=i, **options)
        counts.append(len(seen))
    assert counts[0] > 0
    assert counts[1] == 0


def test_unhashable_loss_is_never_stale():
    @dataclasses.dataclass
    class Loss:
        scale: float

        def __call__(self, x):
            return self.scale * x**2

    loss = Loss(1.0)
    assert run(loss, 1.0, OPTIMIZER, 1).loss[0] == 1
    loss.scale = 2.0
    assert run(loss, 1.0, OPTIMIZER, 1).loss[0] == 2


def test_progress_does_not_depend_on_the_records():
    seen = []
    report = lambda done, total: seen.append((done, total))
    run(bowl, jnp.ones(3), OPTIMIZER, 1005, record_every=1005, progress=report)
    jax.effects_barrier()
    assert 10 < len(seen) <= 100
    assert sorted(set(seen)) == seen
    assert seen[-1] == (1005, 1005)


@pytest.mark.cpu
def test_under_jit_and_grad(x64):
    def final(rate, x):
        result = run(bowl, x, agghb(rate), 11, record_every=4, progress=lambda *_: None)
        return result.loss[-1] + result.grad_norm[1]

    def numpy_final(rate):
        xs = numpy_iterates(lambda x: SCALES * x, np.ones(3), 11, rate, BETAS)
        return xs[-1] ** 2 @ SCALES / 2 + np.linalg.norm(SCALES * xs[4])

    slope = jax.jit(jax.grad(final))
    expected = (numpy_final(0.01 + 1e-7) - numpy_final(0.01 - 1e-7)) / 2e-7
    assert slope(0.01, np.ones(3)) == pytest.approx(expected, rel=1e-6)
    assert slope(0.01, np.zeros(3)) == 0


@pytest.mark.parametrize(
    "bad",
    [
        {"num_steps": -1},
        {"num_steps": 2.5},
        {"num_steps": True},
        {"num_steps": 2**31},
        {"num_steps": float("inf")},
        {"record_every": 0},
        {"start_step": -1},
        {"args": np.ones((1, 3))},
        {"optimizer": agghb},
        {"loss": 1.0},
        {"record": True},
        {"progress": True},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_bad_argument_is_named(bad):
    good = {"loss": bowl, "params": np.ones(3), "optimizer": OPTIMIZER, "num_steps": 3}
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(bad))} must"):
        run(**good | bad)

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from oracle import compilations, numpy_iterates

from agghb_optax import agghb, run, sweep

RATES = np.array([0.001, 0.01, 50.0, 0.1, 0.03, np.nan, 0.003])
X0 = np.array([1.0, -2.0])


def bowl(x):
    return jnp.sum(x**2) / 2


def noisy(x, shift, *, key):
    return bowl(x - shift - 0.1 * jax.random.normal(key, x.shape))


def test_pytree_of_hyperparameters_matches_numpy(x64):
    grid = {"rate": np.array([0.1, 0.2]), "betas": np.array([[0, 0.9], [0.5, 0.7]])}
    make = lambda h: agghb(h["rate"], h["betas"])
    result = sweep(bowl, X0, make, grid, 10, record_every=4, record=lambda x, _: x)
    np.testing.assert_array_equal(result.steps, [0, 4, 8, 10])
    for i in range(2):
        xs = numpy_iterates(lambda x: x, X0, 10, grid["rate"][i], grid["betas"][i])
        np.testing.assert_allclose(result.records[i], xs[[0, 4, 8, 10]], rtol=1e-12)


def noisy_options():
    return {"args": (np.ones(2),), "key": jax.random.key(0), "record_every": 30}


@jax.jit
def single(rate):
    # In JAX 0.10, a NumPy array that a jit holds as float64 stays so without x64.
    return run(noisy, X0.copy(), agghb(rate), 200, **noisy_options())


@pytest.mark.parametrize(
    ("devices", "batch_size"), [(0, None), (0, 3), (0, 99), (4, None), (3, 2), (1, 1)]
)
@pytest.mark.cpu
@pytest.mark.every_jax
def test_every_layout_equals_single_runs(x64, devices, batch_size):
    seen = []
    result = sweep(
        noisy,
        jax.device_put(X0, jax.devices()[3]),
        agghb,
        RATES,
        200,
        **noisy_options(),
        progress=lambda *report: seen.append(report),
        batch_size=batch_size,
        devices=jax.devices()[:devices] or None,
    )
    np.testing.assert_array_equal(result.diverged, ~(RATES < 1))
    for i in np.flatnonzero(RATES < 1):
        found, expected = jax.device_get((result.select(i), single(RATES[i])))
        chex.assert_trees_all_close(found, expected, rtol=1e-9)
    jax.effects_barrier()
    assert sorted(set(seen)) == seen
    assert seen[-1][0] == seen[-1][1]


@pytest.mark.parametrize("runs", [2, 5, 8])
@pytest.mark.cpu
def test_runs_are_spread_over_the_devices(runs):
    where = lambda x, _: jax.lax.axis_index("agghb_runs")
    rates = jnp.full(runs, 0.1)
    result = sweep(bowl, X0, agghb, rates, 1, record=where, devices=jax.devices())
    assert np.bincount(result.records[:, 0]).max() == -(-runs // 4)


@pytest.mark.cpu
def test_batches_cap_the_memory():
    def scratch(batch_size):
        loss = lambda x, data: jnp.sum(jnp.tanh(data @ x) ** 2)
        program = lambda data, rates: sweep(
            loss, X0, agghb, rates, 5, args=(data,), batch_size=batch_size
        )
        lowered = jax.jit(program).lower(jnp.ones((10_000, 2)), jnp.ones(32))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(4) < scratch(None) / 4


@pytest.mark.parametrize("devices", [0, 2])
@pytest.mark.every_jax
def test_continuing_equals_one_long_sweep(x64, devices):
    rates = np.array([0.01, 0.02, 0.03])  # As many runs as buffers.
    options = {"args": (1.0,), "key": jax.random.key(0)}
    options["devices"] = jax.devices()[:devices] or None
    whole = sweep(noisy, X0, agghb, rates, 12, **options)
    first = sweep(noisy, X0, agghb, rates, 5, **options)
    rest = sweep(
        noisy, first.params, agghb, rates, 7, state=first.state, start_step=5, **options
    )
    chex.assert_trees_all_close(rest[:2], whole[:2], rtol=1e-13)
    with pytest.raises(
        ValueError, match=r"length 2, like .* hyperparams, but .* has 3"
    ):
        sweep(noisy, first.params, agghb, rates[:2], 7, state=first.state, **options)


def test_best_run():
    result = sweep(bowl, X0, agghb, RATES, 50)
    finals = [numpy_iterates(lambda x: x, X0, 50, r, (0, 0.9, 0.99))[-1] for r in RATES]
    assert result.best_index() == np.nanargmin(np.linalg.norm(finals, axis=1))
    assert result.best_index(np.array([np.nan, 5, -9, 4, -np.inf, -9, 6])) == 3
    assert result.best_index(np.arange(7, 0, -1)) == 6
    with pytest.raises(ValueError, match="each of the 7 runs"):
        result.best_index(result.loss)
    assert result.select(-7).loss[-1] == result.loss[0, -1]
    with pytest.raises(IndexError, match="7"):
        result.select(7)
    for index in (np.array([1]), True, 1.0):
        with pytest.raises(TypeError, match="one integer"):
            result.select(index)
    with pytest.raises(ValueError, match="sweep"):
        result.select(0).best_index()


def test_select_after_vmap_gives_a_run_its_own_steps():
    one = lambda x: run(jnp.square, x, agghb(0.25, (0,)), 4, tolerance=0.3)
    runs = jax.vmap(one)(jnp.array([1.0, 0.25]))
    chex.assert_trees_all_equal(runs.select(1), one(0.25))
    np.testing.assert_array_equal(runs.select(0).steps, [0, 1, 2, 3, 3])


def test_no_winner_when_all_diverge():
    result = sweep(bowl, X0, agghb, np.array([50.0, 60.0]), 100)
    with pytest.raises(ValueError, match="every run diverged"):
        result.best_index()
    assert jax.jit(lambda r: r.best_index())(result) == -1


@pytest.mark.parametrize("devices", [0, 4])
def test_inside_jit_and_compiled_once(devices):
    def best(rates):
        result = sweep(
            bowl, X0, agghb, rates, 50, devices=jax.devices()[:devices] or None
        )
        return result.select(result.best_index()).loss[-1]

    expected = float(best(RATES))
    with compilations() as seen:
        best(RATES / 2)
    assert not seen
    assert jax.jit(best)(RATES) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "bad",
    [
        {"hyperparams": [0.1, 0.2]},
        {"hyperparams": np.zeros(0)},
        {"hyperparams": (np.ones(2), np.ones(3))},
        {"hyperparams": {}},
        {"make_optimizer": agghb(0.1)},
        {"batch_size": 0},
        {"devices": []},
        {"devices": 2},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_bad_argument_is_named(bad):
    good = {"make_optimizer": agghb, "hyperparams": RATES, "num_steps": 3}
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(bad))} must"):
        sweep(bowl, X0, **good | bad)


@pytest.mark.parametrize("form", [sparse.BCOO, sparse.BCSR])
@pytest.mark.parametrize("in_axes", [None, {"args": (None, 0)}], ids=str)
def test_a_sparse_matrix_among_the_arguments(form, in_axes):
    matrix = np.array([[2.0, 0.0], [1.0, 3.0]], "float32")
    scale = np.ones(2, "float32") if in_axes else np.float32(1)

    def losses(matrix):
        loss = lambda x, matrix, scale: scale * bowl(matrix @ x)
        given = {"args": (matrix, scale), "in_axes": in_axes, "batch_size": 1}
        return sweep(loss, X0, agghb, RATES[:2], 3, **given).loss

    np.testing.assert_allclose(losses(form.fromdense(matrix)), losses(matrix), 1e-6)

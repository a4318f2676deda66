"""What `aggsoap` adds to the tests that all of our optimizers share."""

import functools
import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers
from optional_nnx import nnx
from oracle import descend

from agghb_optax import aggadam, aggsoap, run, scale_by_aggsoap, state_shardings, sweep
from agghb_optax._transform.soap.qr import q_factor
from benchmarks.reference import NumpyAggSoap


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def scan_directions(tx, grads):
    """The update for each of these gradients, and the last state."""
    step = lambda state, grad: tx.update(grad, state)[::-1]
    start = tx.init(jax.tree.map(lambda x: x[0], grads))
    state, found = jax.lax.scan(step, start, grads)
    return found, state


def directions(tx, grads):
    found, state = scan_directions(tx, grads)
    return jax.device_get(found), state


def by_numpy(grads, *args, **options):
    loop = NumpyAggSoap(*args, **options)
    return np.array([loop.direction(grad) for grad in grads])


def rms(steps):
    return np.sqrt(np.mean(np.asarray(steps, float) ** 2, axis=(1, 2)))


# The rule


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 5), {}),
        ((9, 2), {"refresh_every": 3, "warmup_steps": 7}),
        ((3, 3, 2, 4), {"betas": (0.5, 0.999, 0), "power": 0, "eps": 0.1}),
        ((12, 4), {"max_side": 11, "eps_root": 0.3, "refresh_every": 1}),
        ((6, 1), {"betas": (0,)}),
        ((6,), {}),
        ((8, 4), {"block_size": 4}),
        ((7, 11), {"block_size": 3, "refresh_every": 3}),
        ((2, 5, 9, 4), {"block_size": 2, "max_side": 8}),
    ],
    ids=str,
)
def test_matches_numpy(x64, shape, options):
    grads = normal(25, *shape)
    found, _ = directions(scale_by_aggsoap(**options), grads)
    np.testing.assert_allclose(found, by_numpy(grads, **options), atol=1e-8)


@pytest.mark.parametrize("block_size", [None, 4])
def test_a_complex_matrix_matches_numpy(x64, block_size):
    grads = normal(25, 4, 6) + 1j * normal(25, 4, 6, seed=1)
    found, _ = directions(scale_by_aggsoap(block_size=block_size), grads)
    np.testing.assert_allclose(found, by_numpy(grads, block_size=block_size), atol=1e-8)


def test_a_stack_of_matrices_in_blocks_matches_numpy(x64):
    grads, numbers = normal(13, 2, 7, 6), MuonDimensionNumbers(2, 1)
    tx = scale_by_aggsoap(block_size=3, muon_weight_dimension_numbers=numbers)
    found, state = directions(tx, grads)
    shapes = jax.tree.map(jnp.shape, state.bases)
    assert shapes == (((2, 2, 3, 3),), ((2, 2, 3, 3), (2, 1, 1, 1)))
    for i in range(2):
        expected = by_numpy(grads[:, i], block_size=3)
        np.testing.assert_allclose(found[:, i], expected, atol=1e-8)


def test_the_bases_converge_to_the_singular_vectors(x64):
    u, _, vt = np.linalg.svd(normal(4, 4))
    grad = u @ np.diag([8.0, 4, 2, 1]) @ vt
    _, state = directions(scale_by_aggsoap(), np.array([grad] * 300))
    left, right = state.bases
    np.testing.assert_allclose(
        abs(left.T @ grad @ right), np.diag([8, 4, 2, 1]), atol=1e-9
    )


def test_it_is_the_chain_of_its_parts(x64):
    params, mask = {"w": normal(4, 6), "b": normal(3)}, {"w": True, "b": False}
    decay = optax.add_decayed_weights(0.1, mask)
    chain = optax.chain(scale_by_aggsoap(), decay, optax.scale(-0.01))
    whole = aggsoap(0.01, weight_decay=0.1, mask=mask)
    chex.assert_trees_all_close(*(descend(tx, params)[0] for tx in (chain, whole)))


@pytest.mark.parametrize(
    ("shape", "axes", "to_stack"),
    [
        ((3, 3, 2, 5), ((0, 1, 2), 3), lambda x: x.reshape(1, 18, 5)),
        ((3, 4, 7), (-2, -1), lambda x: x),
        ((4, 3, 7), (2, 0), lambda x: x.transpose(1, 2, 0)),
        ((2, 3, 4, 2, 2), (2, (3, 4)), lambda x: x.reshape(6, 4, 4)),
    ],
    ids=["kernel", "layers", "layers inside", "layers of experts"],
)
def test_each_matrix_of_a_stack_has_its_own_bases(x64, shape, axes, to_stack):
    grads = {"kernel": normal(13, *shape), "embedding": normal(13, 4, 4)}
    numbers = {"kernel": MuonDimensionNumbers(*axes), "embedding": None}
    found, _ = directions(
        scale_by_aggsoap(muon_weight_dimension_numbers=numbers), grads
    )
    by_matrix = lambda steps: np.stack(list(map(to_stack, steps)), axis=1)
    expected = list(map(by_numpy, by_matrix(grads["kernel"])))
    np.testing.assert_allclose(by_matrix(found["kernel"]), expected, atol=1e-8)
    no_bases = by_numpy(grads["embedding"], max_side=0)
    np.testing.assert_allclose(found["embedding"], no_bases, atol=1e-12)


def test_memory_follows_the_formula_and_a_vocabulary_gets_no_basis():
    def numbers(*shape, block_size=None):
        tx = aggsoap(1, block_size=block_size)
        state = jax.eval_shape(tx.init, jax.ShapeDtypeStruct(shape, "bfloat16"))
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) / 4 - 1

    assert numbers(768, 3072) == 4 * 768 * 3072 + 2 * 768**2 + 2 * 3072**2
    assert numbers(50257, 768) == 4 * 50257 * 768 + 2 * 768**2
    assert numbers(768) == 4 * 768
    assert numbers(768, 3072, block_size=768) == 4 * 768 * 3072 + 2 * 768 * (768 + 3072)
    assert numbers(50257, 768, block_size=768) == numbers(50257, 768)


# Hard gradients


@pytest.mark.parametrize("shape", [(8, 8), (3, 40)], ids=str)
def test_above_eps_the_step_does_not_depend_on_the_scale(shape):
    grads, scales = (
        normal(35, *shape).astype("f"),
        np.array([1e-12, 1e-5, 3, 1e12], "f"),
    )
    tx = scale_by_aggsoap(eps=1e-20)
    for scale in scales:
        found, _ = directions(tx, scale * grads)
        np.testing.assert_allclose(found, by_numpy(grads, eps=1e-20), atol=0.02)


@pytest.mark.parametrize("block_size", [None, 5])
def test_rows_and_columns_with_no_gradient_stay_put_until_they_get_one(block_size):
    grads = normal(80, 32, 8).astype("f")
    grads[:, 3:6] = grads[:, :, 2] = grads[:60, 9] = 0
    found, _ = directions(scale_by_aggsoap(block_size=block_size), grads)
    np.testing.assert_array_equal(found[1:] == 0, grads[1:] == 0)
    expected = by_numpy(grads, block_size=block_size)
    np.testing.assert_allclose(found[:60], expected[:60], atol=0.02)


@pytest.mark.parametrize("unit", [1, 1j])
def test_it_outlives_any_finite_gradient_but_does_not_hide_an_infinite_one(unit):
    grads = (unit * normal(5, 40, 12, 8)).astype(np.result_type(unit, "f"))
    for run_grads, size in zip(grads, [1e19, 1e25, 1e37, np.inf], strict=False):
        run_grads[15] = size * (1 + abs(run_grads[15]))
    grads[4] *= 1e30
    found, states = jax.vmap(functools.partial(scan_directions, scale_by_aggsoap()))(
        grads
    )
    is_finite = [np.isfinite(x).reshape(5, -1).all(1) for x in (found, *states.bases)]
    np.testing.assert_array_equal(is_finite, [[True, True, True, False, True]] * 3)
    assert 0.1 < abs(found[4, -1]).mean() < 3


LOW_RANK = {
    "zero": np.zeros((60, 16, 24)),
    "rank one": normal(60, 1, 1) * normal(16, 1) * normal(24),
    "constant": np.ones((60, 16, 24)),
    "one entry": np.eye(16 * 24)[0].reshape(16, 24) * np.ones((60, 1, 1)),
    "late": normal(60, 16, 24) * (np.arange(60) > 14)[:, None, None],
}


@pytest.mark.parametrize("grads", LOW_RANK.values(), ids=LOW_RANK)
@pytest.mark.every_jax
def test_gram_matrices_of_low_rank(grads):
    for scale in (1e-12, 1.0, 1e12):
        found, state = directions(scale_by_aggsoap(), (scale * grads).astype("f"))
        assert rms(found).max() <= 1.5 * grads.any()
        for basis in state.bases:
            np.testing.assert_allclose(basis.T @ basis, np.eye(len(basis)), atol=1e-5)


@pytest.mark.parametrize(
    "betas", [(0, 0.9, 0.99), (0.999,), (0, 0.5), (0,), np.array([0.95, 0.95])], ids=str
)
@pytest.mark.parametrize("active", [slice(2), slice(5, 6), slice(700)], ids=str)
@pytest.mark.slow
def test_the_step_fades_when_the_gradient_stops(betas, active):
    grads = np.zeros((16_000, 6, 9), "f")
    grads[active] = normal(700, 6, 9)[active]
    sizes = rms(directions(scale_by_aggsoap(betas), grads)[0])
    assert sizes.max() < (5 if max(betas) > 0.99 else 2)
    assert sizes[-1] < 0.01 * sizes.max()


def test_the_moments_are_turned_with_the_bases(x64):
    """The large directions of these gradients move, so each refresh changes much."""
    scales = np.repeat(100.0 ** np.eye(4), 15, axis=0)
    grads = scales[:, :, None] * normal(60, 4, 4)
    found, state = directions(scale_by_aggsoap((0, 0.5)), grads)
    left, right = state.bases
    plain_buffer = np.tensordot(0.5 ** np.arange(60)[::-1], grads, 1)
    np.testing.assert_allclose(
        left @ state.momentum[1] @ right.T, plain_buffer, atol=1e-9
    )
    assert abs(np.diag(left)).min() < 0.1
    np.testing.assert_allclose(found, by_numpy(grads, (0, 0.5)), atol=1e-7)
    assert rms(found).max() < 3


def test_bfloat16_has_a_float32_state_and_takes_float32s_steps():
    grads = jnp.asarray(normal(25, 6, 4), "bfloat16")
    found, state = directions(scale_by_aggsoap(), grads)
    wide, wide_state = directions(scale_by_aggsoap(), grads.astype("float32"))
    chex.assert_trees_all_close(state, wide_state, atol=1e-3)
    chex.assert_trees_all_equal_dtypes(state, wide_state)
    np.testing.assert_allclose(found.astype("f"), wide, atol=0.01)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, "HIGHEST"), ({"precision": jax.lax.Precision.HIGH}, "[HIGH, HIGH]")],
)
def test_every_product_has_the_precision_and_there_is_no_eigh(options, expected):
    tx, x = aggsoap(0.1, **options), jnp.ones((4, 6), "bfloat16")
    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(tx.update).lower(x, tx.init(x)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) >= 6
    assert all(expected in line and "bf16" not in line for line in products)
    assert "eigh" not in text and "syevd" not in text


def test_matrices_of_one_shape_are_traced_once():
    def num_products(layers):
        params = [jnp.ones((4, 6))] * layers
        lowered = jax.jit(aggsoap(0.1).update).lower(params, aggsoap(0.1).init(params))
        return lowered.as_text().count("dot_general")

    assert num_products(12) == num_products(1) > 0


@pytest.mark.slow
def test_a_convolution_trains_better_than_under_aggadam(lenient):
    """Its inputs are correlated, which only a preconditioner can undo."""
    images = np.cumsum(np.cumsum(normal(16, 6, 6, 4), axis=3), axis=1).astype("f")
    model = nnx.Conv(4, 4, (3, 3), rngs=nnx.Rngs(0))
    targets = nnx.Conv(4, 4, (3, 3), rngs=nnx.Rngs(1))(images)
    loss = lambda model: jnp.mean((model(images) - targets) ** 2)

    def least_loss(alias):
        make = lambda rate: alias(lambda k: rate * (1 - k / 100))
        return (
            sweep(loss, model, make, np.array([0.01, 0.03, 0.1]), 100).loss[:, -1].min()
        )

    assert least_loss(aggsoap) < least_loss(aggadam) / 3


# Transformations


@pytest.mark.cpu
def test_under_vmap_it_refreshes_only_when_some_run_is_due(x64, monkeypatch):
    refreshes, qr = [], jnp.linalg.qr

    def counted_qr(x):
        jax.debug.callback(lambda: refreshes.append(1))
        return qr(x)

    monkeypatch.setattr(jnp.linalg, "qr", counted_qr)
    jax.clear_caches()  # An earlier trace would hold the QR that does not count.
    tx, grads = scale_by_aggsoap(), normal(28, 7, 1)
    states = [directions(tx, grads[:count])[1] for count in (3, 7)]
    stack = lambda *parts: jnp.stack(parts)[None]
    state, found = jax.tree.map(stack, *states), []
    update = jax.jit(jax.vmap(jax.vmap(tx.update)))
    jax.effects_barrier()
    refreshes.clear()
    for pair in zip(grads[3:], grads[7:], strict=False):
        direction, state = update(stack(*pair), state)
        found.append(direction[0])
    jax.effects_barrier()
    assert len(refreshes) == 4 * 2  # Two runs pass 11 and 21, and both take each QR.
    expected = by_numpy(grads)
    np.testing.assert_allclose(
        found, np.stack([expected[3:24], expected[7:]], 1), atol=1e-8
    )


@pytest.mark.cpu
def test_no_qr_is_batched_on_a_cpu_where_that_can_deadlock():
    def shapes_of_qr(function, *args):
        text = jax.jit(jax.vmap(function)).lower(*args).as_text()
        return set(re.findall(r"geqrf.*: \(tensor<(\w+)xf32>", text))

    tx, runs = scale_by_aggsoap(), [jnp.ones((3, 4, 6))] * 2
    assert shapes_of_qr(tx.update, runs, jax.vmap(tx.init)(runs)) == {"4x4", "6x6"}
    size = lambda grads, state: optax.tree.sum(tx.update(grads, state)[0])
    state = jax.vmap(tx.init)(runs)
    assert shapes_of_qr(jax.grad(size, 1, allow_int=True), runs, state) == {
        "4x4",
        "6x6",
    }
    assert shapes_of_qr(jnp.linalg.qr, runs[0]) == {"3x4x6"}


def test_a_gpu_batches_all_products_but_only_a_small_qr():
    params = [jax.ShapeDtypeStruct((600, 100), "float32")] * 3
    tx = aggsoap(0.1, block_size=300)
    traced = jax.jit(tx.update).trace(params, jax.eval_shape(tx.init, params))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    found = set(re.findall(r"geqrf.*: \(tensor<(\w+)xf32>", text))
    assert found == {"300x300", "3x100x100"}
    assert re.search(r"dot_general.*tensor<2x300x300xf32>, tensor<2x300x100xf32>", text)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.every_jax
def test_the_qr_has_the_first_two_derivatives_of_jaxs(x64, unit):
    matrices = normal(2, 3, 3) + unit * normal(2, 3, 3, seed=1)

    def derivatives(function):
        first = jax.grad(
            lambda x: jnp.sum(
                function(x * matrices + jnp.eye(3, dtype=matrices.dtype)[None]).real
                ** 3
            )
        )
        return jax.jit(jax.value_and_grad(lambda x: first(x).real.sum()))(matrices)

    found, expected = map(derivatives, (q_factor, lambda x: jnp.linalg.qr(x).Q))
    chex.assert_trees_all_close(found, expected, atol=1e-9)


def test_every_number_can_be_traced(x64):
    start, target = normal(4, 6), normal(4, 6, seed=1)
    loss = lambda x: jnp.sum((x - target) ** 4) / 4
    grid = {
        "learning_rate": np.array([0.01, 0.02]),
        "betas": np.array([[0, 0.95], [0.5, 0.99]]),
        "power": np.array([0, 0.5]),
        "warmup_steps": np.array([0, 4]),
        "eps": np.array([1e-3, 0.1]),
        "eps_root": np.array([0, 0.1]),
        "weight_decay": np.array([0, 0.3]),
        "refresh_every": np.array([2, 3]),
    }
    runs = sweep(loss, start, lambda h: aggsoap(**h), grid, 8)
    for i in range(2):
        own = {name: values[i] for name, values in grid.items()}
        inject = optax.inject_hyperparams(aggsoap)
        injected, _ = descend(inject(**own, max_side=6), start, 8, jax.grad(loss))
        rate, decay = own.pop("learning_rate"), own.pop("weight_decay")
        x, loop = start, NumpyAggSoap(**own)
        for _ in range(8):
            x = x - rate * (loop.direction((x - target) ** 3) + decay * x)
        chex.assert_trees_all_close(runs.params[i], injected, x, atol=1e-8)


@pytest.mark.slow
def test_eps_root_gives_the_derivative_through_the_refreshes(x64):
    start = {"some": normal(3, 5), "none": np.zeros((4, 4))}

    @jax.jit
    def end(scale):
        loss = lambda params: scale * sum(jnp.sum(x**4) for x in params.values())
        optimizer = aggsoap(0.1, eps=0.5, eps_root=1e-12, refresh_every=2)
        return optax.tree.sum(run(loss, start, optimizer, 5).params)

    expected = (end(1 + 1e-6) - end(1 - 1e-6)) / 2e-6
    assert abs(expected) > 0.01
    assert jax.grad(end)(1.0) == pytest.approx(float(expected), rel=1e-5)


def test_a_matrix_with_no_gradient_is_not_refreshed():
    params = {"a": jnp.tri(4), "b": jnp.tri(4)}
    tx = aggsoap(0.1, refresh_every=1)
    _, before = tx.update(params, tx.init(params))
    for absent in (None, np.zeros((4, 4), jax.dtypes.float0)):
        _, after = tx.update(params | {"b": absent}, before)
        chex.assert_trees_all_equal(after.bases["b"], before.bases["b"])
        assert not np.allclose(after.bases["a"], before.bases["a"])


def test_the_bases_are_no_copies_of_a_parameter():
    params, specs = [jnp.ones((4, 4))] * 2, [jax.P("x"), jax.P(None, "x")]
    tx = aggsoap(0.1)
    found = state_shardings(tx, params, specs)
    assert (found.slow_nu, found.bases) == (specs, [(jax.P(), jax.P())] * 2)
    mapped = optax.tree_map_params(
        tx,
        lambda _, spec: spec,
        tx.init(params),
        specs,
        transform_non_params=lambda _: None,
    )
    assert (mapped.slow_nu, mapped.bases) == (specs, None)


# Errors


@pytest.mark.parametrize(
    "bad",
    [
        {"betas": (0, 1)},
        {"power": -1},
        {"warmup_steps": -1},
        {"eps": -1},
        {"eps_root": -1},
        {"accumulator_dtype": int},
        {"refresh_every": 0},
        {"refresh_every": 2.5},
        {"max_side": -1},
        {"max_side": None},
        {"block_size": 1},
        {"block_size": 2.5},
        {"precision": "best"},
        {"muon_weight_dimension_numbers": MuonDimensionNumbers(0, 2)},
    ],
    ids=str,
)
def test_bad_argument_is_named(bad):
    for make in (scale_by_aggsoap, functools.partial(aggsoap, 0.1)):
        with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
            make(**bad).init(jnp.ones((4, 4)))


SOAP_JAX = "b1 b2 shampoo_beta correct_bias precondition_frequency max_precond_dim "
SOAP_JAX += "precondition_1d precision mu_dtype qr_dtype"
PYTORCH = (
    "params lr max_precondition_dim merge_dims normalize_gradient data_format maximize"
)


def test_each_argument_of_another_soap_gets_advice():
    peers = (
        *inspect.signature(optax.adamw).parameters,
        *SOAP_JAX.split(),
        *PYTORCH.split(),
    )
    for name in {*peers} - {*inspect.signature(aggsoap).parameters}:
        with pytest.raises(TypeError, match=f"'{name}': (write|leave it out)"):
            aggsoap(0.1, **{name: None})
    with pytest.raises(
        TypeError, match=r"write refresh_every.*use aggsoap, which adds"
    ):
        scale_by_aggsoap(precondition_frequency=5, weight_decay=0.1)


@pytest.mark.parametrize("pair", [(0.95, 0.95), (0.98, 0.95), (0.9, 0.999)], ids=str)
def test_soaps_pair_as_betas_gets_a_warning(pair):
    with pytest.warns(UserWarning, match=r"\(b1, b2\).*leave betas out") as seen:
        aggsoap(0.1, pair)
    assert [warning.filename for warning in seen] == [__file__]


def test_a_foreign_state_is_refused():
    x = jnp.ones((2, 3, 4))
    by = lambda *axes: aggsoap(
        1, muon_weight_dimension_numbers=MuonDimensionNumbers(*axes)
    )
    for ours, other, cause in [
        (aggsoap(1), aggadam(1), "another optimizer"),
        (aggsoap(1), by(1, 2), "bases must have 3 sides, got 2"),
        (by((0, 1), 2), by(1, 2), r"bases must have shape \(6, 6\), got \(2, 3, 3\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ours.update(x, other.init(x))

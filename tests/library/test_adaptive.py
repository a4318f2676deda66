"""What the adaptive optimizers add to the tests that all of our optimizers share."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers
from optional_nnx import nnx
from oracle import descend, make_step

from agghb_optax import aggadam, aggmuon, aggsoap, run, scale_by_aggadam, sweep
from benchmarks.reference import NumpyAggAdam

both = pytest.mark.parametrize("alias", [aggadam, aggmuon])
all_three = pytest.mark.parametrize("alias", [aggadam, aggmuon, aggsoap])
RNG = np.random.default_rng(0)
PARAMS = {"w": RNG.normal(size=(4, 6)), "b": RNG.normal(size=3)}


def bowl(params):
    return optax.tree.norm(params, squared=True) / 2


def numpy_descend(alias, steps, rate, decay=lambda name, k: 0, **options):
    found = {}
    for name, x in PARAMS.items():
        loop = NumpyAggAdam(**options, matrix=alias is aggmuon and name == "w")
        for k in range(steps):
            x = x - rate(k) * (loop.direction(x) + decay(name, k) * x)
        found[name] = x
    return found


@both
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"warmup_steps": 7},
        {"warmup_steps": 0, "power": 0},
        {"betas": (0.5, 0.999, 0), "b2": 0.9999, "eps": 0.1, "warmup_steps": 12.5},
        {"betas": (0,), "b2": 0},
        {"eps_root": 0.3},
    ],
    ids=str,
)
def test_matches_numpy(x64, alias, options):
    rate, decay = lambda k: 0.001 * (1 + k), lambda k: 0.1 * k
    on_floats = lambda schedule: lambda k: schedule(k.astype(float))
    optimizer = alias(
        on_floats(rate),
        weight_decay=on_floats(decay),
        mask={"w": True, "b": False},
        **options,
    )
    masked = lambda name, k: decay(k) * (name == "w")
    expected = numpy_descend(alias, 20, rate, masked, **options)
    chex.assert_trees_all_close(descend(optimizer, PARAMS, 20)[0], expected, rtol=1e-9)


def test_the_gain_grows_from_0_17_to_3_1():
    tx, one = scale_by_aggadam(), jnp.ones(())
    step = lambda state, _: tx.update(one, state)[::-1]
    gains = jax.lax.scan(step, tx.init(one), length=2500)[1]
    assert gains[-1] == pytest.approx(3.12, abs=0.005)
    # Each buffer holds one gradient, and both large betas start at 0.9.
    assert gains[0] == pytest.approx((1 + 2 * 0.1**0.25) / (1 + 2 * 10**0.75), rel=1e-5)
    assert gains[0] == pytest.approx(0.17, abs=0.005)
    assert gains[20] == pytest.approx(1, abs=0.1)


def test_it_is_the_chain_of_its_parts(lenient):
    chain = optax.chain(
        scale_by_aggadam(), optax.add_decayed_weights(0.1), optax.scale(-0.01)
    )
    pair = (descend(tx, PARAMS)[0] for tx in (chain, aggadam(0.01, weight_decay=0.1)))
    chex.assert_trees_all_close(*pair, rtol=1e-6)


@both
def test_bfloat16_steps_are_as_long_as_float32s(alias):
    def last(dtype):
        tx, grad = alias(0.01), jnp.eye(4, dtype=dtype)
        step = lambda state, _: tx.update(grad, state)[::-1]
        return jax.lax.scan(step, tx.init(grad), length=2000)[1][-1].astype(float)

    np.testing.assert_allclose(last("bfloat16"), last("float32"), rtol=2**-8)


@all_three
def test_the_state_holds_no_hyperparameter_and_keeps_its_types(alias):
    first = run(bowl, PARAMS, alias(0.1, weight_decay=0.1), 3)
    resting = alias(lambda _: 0.0, (0, 0.5, 0.8), warmup_steps=0, eps=0.1)
    again = run(bowl, first.params, resting, 3, state=first.state)
    chex.assert_trees_all_equal(again.params, first.params)
    types = lambda state: jax.tree.map(jax.typeof, state)
    assert types(again.state) == types(resting.init(PARAMS))


@pytest.mark.parametrize(
    ("optimizer", "arrays"),
    [(aggadam(1), 3), (aggadam(1, (0, 0.99)), 2), (aggmuon(1), 2)],
)
def test_memory(optimizer, arrays):
    state = optimizer.init(jnp.ones((4, 4), "bfloat16"))
    assert sum(x.nbytes for x in jax.tree.leaves(state)) == 4 + arrays * 4 * 16


@both
def test_every_number_can_be_traced(x64, alias):
    grid = {
        "learning_rate": np.array([0.01, 0.02]),
        "betas": np.array([[0, 0.95], [0.5, 0.99]]),
        "power": np.array([0, 0.5]),
        "warmup_steps": np.array([0, 4]),
        "b2": np.array([0.95, 0.999]),
        "eps": np.array([1e-8, 0.1]),
        "weight_decay": np.array([0, 0.3]),
    }
    runs = sweep(bowl, PARAMS, lambda h: alias(**h), grid, 6)
    for i in range(2):
        own = {name: values[i] for name, values in grid.items()}
        injected, _ = descend(optax.inject_hyperparams(alias)(**own), PARAMS, 6)
        rate, decay = own.pop("learning_rate"), own.pop("weight_decay")
        constant = lambda value: lambda *_: value
        expected = numpy_descend(alias, 6, constant(rate), constant(decay), **own)
        chex.assert_trees_all_close(runs.select(i).params, expected, rtol=1e-9)
        chex.assert_trees_all_close(injected, expected, rtol=1e-9)


@both
@pytest.mark.every_jax
def test_derivatives_by_the_hyperparameters(x64, alias):
    point = {"power": 0.3, "warmup_steps": 5.0, "b2": 0.99}
    slopes = jax.grad(lambda h: bowl(descend(alias(0.1, **h), PARAMS, 4)[0]))(point)
    final = lambda h: float(bowl(numpy_descend(alias, 4, lambda _: 0.1, **h)))
    for name, value in point.items():
        above, below = (final(point | {name: value + h}) for h in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((above - below) / 2e-5, rel=1e-4)


@both
def test_a_schedule_through_inject_hyperparams(alias):
    schedule = lambda k: 0.01 * jnp.asarray(k, float)
    params = optax.tree.cast(PARAMS, "float32")
    found, _ = descend(optax.inject_hyperparams(alias)(schedule), params)
    expected = numpy_descend(alias, 5, lambda k: 0.01 * k)
    chex.assert_trees_all_close(found, expected, atol=1e-5)


@all_three
@pytest.mark.parametrize("dtype", ["float32", "float16", "complex64"])
def test_a_zero_gradient_gives_a_zero_step(alias, dtype):
    zeros = optax.tree.zeros_like(PARAMS, dtype)
    for tx in (alias(0.1), alias(0.1, eps=0), optax.inject_hyperparams(alias)(0.1)):
        chex.assert_trees_all_equal(descend(tx, zeros, 2)[0], zeros)


def decayed(optimizer, params):
    """Which leaves move when the gradient is zero."""
    arrays = eqx.filter(params, eqx.is_array)
    zeros = jax.tree.map(jnp.zeros_like, arrays)
    updates, _ = optimizer.update(zeros, optimizer.init(arrays), params)
    return [bool(update.any()) for update in jax.tree.leaves(updates)]


@all_three
@pytest.mark.usefixtures("lenient")
def test_every_form_of_mask(alias):
    by_rank = lambda tree: jax.tree.map(lambda x: x.ndim > 1, tree)
    mlp = eqx.nn.MLP(4, 1, 4, 1, key=jax.random.key(0))
    linear = nnx.state(
        nnx.Linear(4, 4, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    )
    nested = {"a": [jnp.ones(2), jnp.ones(2)], "b": jnp.ones(2), "n": jnp.array(5)}
    for params, mask, expected in [
        (mlp, None, [True] * 4),
        (mlp, by_rank, [True, False] * 2),
        (mlp, by_rank(eqx.filter(mlp, eqx.is_array)), [True, False] * 2),
        (linear, by_rank, [False, True]),
        (nested, {"a": True, "b": False, "n": True}, [True, True, False, False]),
        (nested, False, [False] * 4),
    ]:
        assert decayed(alias(0.1, weight_decay=0.1, mask=mask), params) == expected


@all_three
def test_decay_needs_the_parameters_and_a_mask_that_fits(alias):
    def update(params, **options):
        tx = alias(0.1, weight_decay=0.1, **options)
        return tx.update(PARAMS, tx.init(PARAMS), params)

    with pytest.raises(ValueError, match="weight_decay needs params"):
        update(None)
    with pytest.raises(ValueError, match=r"mask must.*params\['b'\]"):
        update(PARAMS, mask={"w": True, "bias": False})
    with pytest.raises(ValueError, match=r"mask\['b'\] must be one"):
        update(PARAMS, mask=PARAMS)
    with pytest.raises(ValueError, match=r"mask\['b'\] must be one"):
        update(PARAMS, mask={"w": True, "b": "no decay"})


@both
@pytest.mark.parametrize(
    "bad",
    [
        {"learning_rate": np.nan},
        {"learning_rate": (0.1, 0.2)},
        {"betas": 0.9},
        {"betas": (0, 1)},
        {"power": -1},
        {"warmup_steps": -1},
        {"warmup_steps": None},
        {"b2": 1},
        {"b2": -0.1},
        {"eps": -1e-8},
        {"eps_root": -1e-8},
        {"weight_decay": -0.1},
        {"weight_decay": np.ones(2)},
        {"accumulator_dtype": int},
    ],
    ids=str,
)
def test_bad_argument_is_named(alias, bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        alias(**{"learning_rate": 0.1} | bad)


@pytest.mark.parametrize(
    "make", [scale_by_aggadam, *(functools.partial(f, 1) for f in (aggadam, aggmuon))]
)
def test_a_small_b2_is_refused_with_both_ways_round(make):
    with pytest.raises(ValueError, match=r"b2 above 0\.9801.*beta below 0\.974679"):
        make(b2=0.95)
    with pytest.raises(ValueError, match="too small"):
        jax.jit(lambda beta: make((beta, 0.5), b2=0.25).init(1.0))(0.1)
    assert make(b2=0.9802).init(1.0).count == make((0.974,), b2=0.95).init(1.0).count


def test_a_b2_that_was_rounded_to_one_gets_the_way_round():
    with pytest.raises(ValueError, match=r"b2 must.*hyperparam_dtype"):
        optax.inject_hyperparams(aggadam)(0.1, b2=0.999).init(jnp.bfloat16(1))


@pytest.mark.filterwarnings("ignore:.*picks no matrix")
def test_a_foreign_state_is_refused():
    no_matrix = aggmuon(1, muon_weight_dimension_numbers=lambda _: None)
    for ours, other, cause in [
        (aggadam(1), optax.adamw(1), "another optimizer"),
        (aggadam(1), aggmuon(1), "AggMuonState in place of"),
        (aggadam(1), aggadam(1, (0, 0.99)), "other betas"),
        (aggmuon(1), no_matrix, r"other matrices: nu\['w'\]"),
        (no_matrix, aggmuon(1), r"other matrices: nu\['w'\]"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ours.update(PARAMS, other.init(PARAMS))


def test_which_leaves_are_matrices_by_default():
    shapes = [(4, 4), (9, 4), (3, 9), (9, 1), (9,), (), (4, 4, 4), (0, 4)]
    nu = aggmuon(1).init([jnp.ones(shape) for shape in shapes]).nu
    assert [x == optax.MaskedNode() for x in nu[:2]] == [True, True]
    assert [x.shape for x in nu[2:]] == shapes[2:]


@pytest.mark.parametrize(
    ("shape", "axes", "to_stack"),
    [
        ((3, 3, 2, 5), ((0, 1, 2), 3), lambda x: x.reshape(1, 18, 5)),
        ((20, 2, 3), ((1, 2), 0), lambda x: x.reshape(1, 20, 6)),
        ((3, 4, 7), (-2, -1), lambda x: x),
        ((4, 3, 7), (0, 2), lambda x: x.swapaxes(0, 1)),
        ((2, 9), (0, 1), lambda x: x[None]),
    ],
    ids=["flax kernel", "equinox kernel", "layers", "layers inside", "thin"],
)
@pytest.mark.parametrize("as_function", [False, True])
def test_the_axes_that_the_user_names(x64, shape, axes, to_stack, as_function):
    grads = {"kernels": [RNG.normal(size=shape)], "embedding": PARAMS["w"]}
    numbers = {"kernels": MuonDimensionNumbers(*axes), "embedding": None}
    given = (lambda _: numbers) if as_function else numbers
    tx = aggmuon(1.0, muon_weight_dimension_numbers=given)
    moved, _ = make_step(tx)(optax.tree.zeros_like(grads), tx.init(grads), grads)
    (grad,), (found,) = grads["kernels"], moved["kernels"]
    expected = [-NumpyAggAdam(matrix=True).direction(g) for g in to_stack(grad)]
    np.testing.assert_allclose(to_stack(found), expected, rtol=1e-8)
    np.testing.assert_allclose(
        moved["embedding"], -NumpyAggAdam().direction(PARAMS["w"])
    )


def test_a_complex_matrix_is_orthogonalised():
    grad = jnp.asarray(RNG.normal(size=(4, 9)) + 1j * RNG.normal(size=(4, 9)))
    update, _ = aggmuon(1.0).update(grad, aggmuon(1.0).init(grad))
    u, _, vh = np.linalg.svd(grad, full_matrices=False)
    core = -u.conj().T @ np.array(update) @ vh.conj().T / 0.6
    np.testing.assert_allclose(core, np.diag(core.real.diagonal()), atol=1e-4)
    np.testing.assert_allclose(core.diagonal(), 0.9, atol=0.25)


@pytest.mark.parametrize(
    ("numbers", "cause"),
    [
        (MuonDimensionNumbers(), r"\['b'\] must name.*\(3,\)"),
        ({"w": MuonDimensionNumbers(0, 2), "b": None}, r"\['w'\] must name"),
        ({"w": MuonDimensionNumbers(1, -1), "b": None}, "separate"),
        ({"w": True, "b": None}, "MuonDimensionNumbers or None"),
        ({"w": None}, r"says nothing of params\['b'\]"),
    ],
)
def test_bad_axes_are_named(numbers, cause):
    with pytest.raises(ValueError, match=f"^muon_weight_dimension_numbers.*{cause}"):
        aggmuon(1, muon_weight_dimension_numbers=numbers).init(PARAMS)


def test_a_complex_matrix_has_the_step_of_numpy_and_of_its_real_twin():
    real, imaginary = np.random.default_rng(0).normal(size=(2, 8, 4)).astype("f")
    tx = aggmuon(1.0)
    step = jax.jit(lambda grad: tx.update(grad, tx.init(grad))[0])
    np.testing.assert_allclose(step(real + 0j), step(real), atol=1e-4)
    grad = real + 1j * imaginary
    expected = -NumpyAggAdam(matrix=True).direction(grad)
    np.testing.assert_allclose(step(grad), expected, atol=1e-4)


def test_a_rate_for_each_coordinate_gets_advice_that_works(alias):
    rates, grad = jnp.array([0.01, 0.02, 0.0]), jnp.ones(3)
    with pytest.raises(
        ValueError, match=r"pass 1.0 and put optax.scale\(rates\) after"
    ):
        alias(rates)
    chain = optax.chain(alias(1.0), optax.scale(rates))
    found = chain.update(grad, chain.init(grad))[0]
    for i, rate in enumerate(rates.tolist()):
        alone = alias(rate).update(grad, alias(rate).init(grad))[0]
        assert found[i] == pytest.approx(float(alone[i]))


@pytest.mark.parametrize("ours", [aggadam, aggmuon, aggsoap])
def test_the_error_for_adams_state_says_how_to_move(ours):
    grad = jnp.ones(3)
    for peer, is_adam in ((optax.adamw, True), (optax.rmsprop, False)):
        with pytest.raises(ValueError, match="another optimizer") as error:
            ours(0.1).update(grad, peer(0.1).init(grad))
        assert ("start a fresh state" in str(error.value)) == is_adam

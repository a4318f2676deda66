"""`minimize` finds what independent solvers find, in any units and on any tree."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import compilations
from scipy import optimize

from agghb_optax import Solution, minimize, prox
from benchmarks.reference import soft_threshold

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 6)) + RNG.normal(size=(40, 1))
B = A @ [2, -1, 0, 0, 0.5, 0] + RNG.normal(size=40)
LEAST_SQUARES = np.linalg.lstsq(A, B)[0]


def misfit(x, A=A, b=B):
    """JAX remembers the precision in which it first saw an array, so it gets copies."""
    return jnp.mean(abs(A.copy() @ x - 1 * b) ** 2) / 2


def coordinate_descent(A, b, strength, ridge=0.0, lower=-np.inf, upper=np.inf):
    x, strength = np.zeros(A.shape[1]), np.broadcast_to(strength, A.shape[1])
    for _ in range(500):
        for j, column in enumerate(A.T):
            pull = column @ (b - A @ x + column * x[j]) / len(b)
            x[j] = soft_threshold(pull, strength[j]) / (np.mean(column**2) + ridge)
            x[j] = np.clip(x[j], lower, upper)
    return x


# Units


@pytest.mark.parametrize("precise", [False, True], ids=["float32", "float64"])
@pytest.mark.slow
def test_units_change_neither_the_answer_nor_the_work(precise):
    units = np.vstack(
        [np.ones(6), 1e6 ** np.eye(6)[:2], 1e-6 ** np.eye(6)[:2], np.logspace(-6, 6, 6)]
    )

    def solve(unit, factor):
        loss = lambda x: factor * misfit(unit * x)
        lasso = prox.l1(0.2 * factor * unit, upper=1.5 / unit)
        return minimize(loss, jnp.zeros(6), lasso)

    with jax.enable_x64(precise):
        over_factors = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
        found = over_factors(units, np.array([1, 1e6, 1e-6]))
    expected = np.broadcast_to(coordinate_descent(A, B, 0.2, upper=1.5), (3, 6, 6))
    params, gradients = jax.device_get((found.params, found.num_gradients))
    assert jax.device_get(found.converged).all()
    np.testing.assert_allclose(
        units * params, expected, atol=1e-12 if precise else 1e-5
    )
    np.testing.assert_array_equal(params == 0, expected == 0)
    assert gradients.max() < 1.6 * gradients[0, 0]


@pytest.mark.slow
def test_features_with_large_means_cost_little_more_than_centred_ones(x64):
    def solve(shift):
        loss = lambda model: misfit(model["w"], A + shift, B - model["intercept"])
        lasso = prox.l1({"w": 0.2, "intercept": None})
        return minimize(loss, {"w": jnp.zeros(6), "intercept": 0}, lasso)

    found = jax.vmap(solve)(np.array([0.0, 10.0, 2000.0]))
    expected = coordinate_descent(A - A.mean(0), B - B.mean(), 0.2)
    assert found.converged.all()
    np.testing.assert_allclose(found.params["w"], [expected] * 3, atol=1e-8)
    assert found.num_gradients.max() < 3 * found.num_gradients[0]


def with_custom_vjp(function, by_callback):
    wrapped = jax.custom_vjp(function)
    gradient = jax.grad(function)
    if by_callback:
        plain = lambda x: (UNITS * (A.T @ (A @ (UNITS * x) - B)) / len(B)).astype(
            x.dtype
        )
        gradient = lambda x: jax.pure_callback(plain, x, x)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (g * gradient(x),))
    return wrapped


UNITS = np.logspace(-6, 6, 6)


@pytest.mark.parametrize("by_callback", [False, True])
def test_a_loss_with_a_custom_vjp_is_scaled_too(by_callback):
    loss = with_custom_vjp(lambda x: misfit(UNITS * x), by_callback)
    found = minimize(loss, np.zeros(6), prox.box(lower=0.0), max_steps=300)
    np.testing.assert_allclose(UNITS * found.params, optimize.nnls(A, B)[0], atol=1e-5)


# Each kind of prox, against another solver

UNEVEN = np.array([1, 3, 0.3, 1, 2, 0.5])
LABELS = np.array([0, 1, 0, 2, 2, 1])


def with_slsqp(penalty=lambda x: 0, **given):
    objective = lambda x: np.mean((A @ (UNEVEN * x) - B) ** 2) / 2 + penalty(x)
    options = {"method": "SLSQP", "jac": "3-point", "options": {"ftol": 1e-15}}
    return optimize.minimize(objective, np.full(6, 0.1), **options, **given).x


def by_reweighting(penalty_matrix):
    """Minimises a norm as a sequence of ridge regressions, with no prox."""
    x, scaled = np.ones(6), A * UNEVEN
    for _ in range(3000):
        x = np.linalg.solve(
            scaled.T @ scaled + len(B) * penalty_matrix(x), scaled.T @ B
        )
    return x


def group_weights(x):
    norms = np.sqrt(np.bincount(LABELS, x**2) + 1e-24)
    return np.diag(0.8 / norms[LABELS])


def nuclear_weights(x):
    left, values, _ = np.linalg.svd(x.reshape(2, 3), full_matrices=False)
    return 0.8 * np.kron(left / np.hypot(values, 1e-9) @ left.T, np.eye(3))


CASES = {
    "bounded net": (
        prox.elastic_net(0.2, 0.5, lower=0.0),
        lambda: coordinate_descent(A * UNEVEN, B, 0.2, 0.5, lower=0),
    ),
    "labels": (
        prox.group_lasso(0.8, labels=LABELS.reshape(2, 3)),
        lambda: by_reweighting(group_weights),
    ),
    "nuclear": (prox.nuclear_norm(0.8), lambda: by_reweighting(nuclear_weights)),
    "ball": (
        prox.from_projection(optax.projections.projection_l2_ball, 1.0),
        lambda: with_slsqp(constraints={"type": "ineq", "fun": lambda x: 1 - x @ x}),
    ),
    "own": (
        lambda x, step_size: x / (1 + step_size),
        lambda: with_slsqp(lambda x: x @ x / 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_prox_is_never_scaled_into_another_problem(name, x64):
    operator, solve = CASES[name]
    found = minimize(
        lambda x: misfit(UNEVEN.copy() * x.ravel()), np.zeros((2, 3)), operator
    )
    np.testing.assert_allclose(found.params.ravel(), solve(), atol=1e-6)
    assert (found.value is None) == (name == "own")


def test_a_prox_from_a_fixed_number_of_iterations(lenient):
    signal = np.repeat([0.0, 1.0, 0.3], 20) + 0.1 * RNG.normal(size=60)
    spread = lambda q: -jnp.diff(q, prepend=0, append=0)

    def total_variation(x, step_size, iterations=30):
        def dual_step(_, q):
            q += jnp.diff(x - spread(q)) / 4
            return q / jnp.maximum(1, abs(q) / (0.2 * step_size))

        return x - spread(jax.lax.fori_loop(0, iterations, dual_step, jnp.zeros(59)))

    found = minimize(lambda x: jnp.sum((x - signal) ** 2) / 2, signal, total_variation)
    assert found.converged
    np.testing.assert_allclose(
        found.params, total_variation(signal, 1, 5000), atol=0.06
    )


# Trees, transformations and devices


def test_a_tree_of_complex_half_and_python_numbers_with_an_aux(lenient):
    def loss(params):
        value = misfit(params["z"], A * UNITS, (1 + 2j) * B) + (params["n"] - 2.5) ** 2
        return value + jnp.sum((params["half"] - 1.001) ** 2), {"n": 2 * params["n"]}

    start = {
        "z": np.zeros(6, complex),
        "n": 1,
        "half": jnp.zeros(2, "bfloat16"),
        "no": None,
    }
    found = minimize(loss, start, has_aux=True)
    expected = {
        "z": (1 + 2j) * LEAST_SQUARES,
        "n": 2.5,
        "half": np.full(2, 1.001),
        "no": None,
    }
    params = found.params | {"z": UNITS * found.params["z"]}
    chex.assert_trees_all_close(params, expected, atol=1e-4)
    assert found.aux == {"n": pytest.approx(5)}
    assert found.value == pytest.approx(5 * float(misfit(LEAST_SQUARES)), 1e-5)
    restored = pickle.loads(pickle.dumps(found))
    assert isinstance(restored, Solution) and not isinstance(restored, tuple)
    assert b"agghb_optax._minimize.solution" not in pickle.dumps(found)


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.cpu
@pytest.mark.every_jax
def test_sharded_parameters_stay_sharded(axis_type):
    mesh = jax.make_mesh((4,), ("x",), (getattr(jax.sharding.AxisType, axis_type),))
    rows = jax.NamedSharding(mesh, jax.P("x"))
    target = RNG.normal(size=(8, 3)).astype("f")
    weights = np.logspace(-3, 3, 8, dtype="f")[:, None]
    start, *args = jax.device_put((0 * target, target, weights), rows)
    loss = lambda x, target, weights: jnp.sum(weights * (x - target) ** 2) / 2
    solve = lambda strength: minimize(loss, start, prox.l1(strength), args=args).params
    with jax.set_mesh(mesh):
        found = solve(0.5)
        slope = jax.jit(jax.grad(lambda strength: abs(solve(strength)).sum()))(0.5)
    assert found.sharding.is_equivalent_to(rows, 2)
    expected = soft_threshold(target, 0.5 / weights)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert slope == pytest.approx(-np.sum((expected != 0) / weights), 1e-4)


def test_other_data_starts_and_strengths_compile_nothing_and_are_never_stale():
    def solve(start, b, shift, strength, max_steps):
        loss = lambda x, b: misfit(x, A + shift, b)
        return minimize(loss, start, prox.l1(strength), args=(b,), max_steps=max_steps)

    solve(np.zeros(6), B, 0, 0.1, 500)
    with compilations() as seen:
        found = solve(np.ones(6), -B, 1, 0.3, 600)
    assert not seen
    np.testing.assert_allclose(
        found.params, coordinate_descent(A + 1, -B, 0.3), atol=1e-5
    )


def test_another_function_gets_its_own_program():
    for upper in (1.0, 2.0):
        clip = lambda x, step_size, upper=upper: jnp.minimum(x, upper)
        assert minimize(lambda x: (x - 3) ** 2, 0.0, clip).params == upper


@pytest.mark.parametrize(
    ("chosen", "used"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")]
)
def test_matrix_products_have_full_precision_unless_another_is_set(chosen, used):
    with jax.default_matmul_precision(chosen):
        text = str(jax.make_jaxpr(lambda x: minimize(misfit, x))(jnp.zeros(6)))
    precisions = {line.strip() for line in text.splitlines() if "precision=" in line}
    assert precisions == {f"precision=(Precision.{used}, Precision.{used})"}


MISTAKES = {
    "loss must be a function": lambda: minimize(1.0, 1.0),
    "pass has_aux=True": lambda: minimize(lambda x: (x, x), 1.0),
    r"must return \(value, aux\)": lambda: minimize(jnp.square, 1.0, has_aux=True),
    "one real number": lambda: minimize(jnp.square, np.ones(2)),
    r"params\['n'\] has the dtype int32": lambda: minimize(
        jnp.sum, {"n": np.arange(2)}
    ),
    "at least one number": lambda: minimize(jnp.sum, {}),
    "args must be a tuple": lambda: minimize(misfit, np.ones(6), args=A),
    "prox must be a function": lambda: minimize(jnp.square, 1.0, prox.l1),
    "prox must keep the shape": lambda: minimize(
        jnp.sum, np.ones(2), lambda x, t: x[0]
    ),
    "tolerance must not be negative": lambda: minimize(jnp.square, 1.0, tolerance=-1),
    "max_steps must be an integer >= 1": lambda: minimize(jnp.square, 1.0, max_steps=0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()

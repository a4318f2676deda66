"""The derivative of a solution agrees with closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import minimize, prox

# JAX remembers the precision in which it first saw an array, so the tests pass copies.
RNG = np.random.default_rng(0)
UNITS = np.logspace(-3, 3, 6)
A = (RNG.normal(size=(40, 6)) + 5) * UNITS
B = A / UNITS @ [2, -1, 0, 0, 0.5, 0] + RNG.normal(size=40)
WITH_ONES = np.column_stack([A, np.ones(40)])


def lasso(strength, b, start=0.0, **given):
    """The strength is in the prox, the targets are an argument, and the aux a sum."""

    def loss(model, b):
        w, intercept = model
        return jnp.mean((A.copy() @ w + intercept - b) ** 2) / 2, w @ UNITS.copy()

    operator = prox.l1([strength * UNITS, None])
    first = [start / UNITS * jnp.ones(6), 0.0]
    return minimize(loss, first, operator, args=(b,), has_aux=True, **given)


def flat(solution):
    w, intercept = solution.params
    return jnp.append(
        w * UNITS.copy(), jnp.stack([intercept, solution.aux, solution.value])
    )


@pytest.mark.parametrize(
    ("jacobian", "precise"),
    [
        (jax.jacrev, False),
        (jax.jacfwd, True),
        pytest.param(jax.jacrev, True, marks=pytest.mark.every_jax),
    ],
)
def test_a_lasso_in_raw_units_has_its_closed_form(jacobian, precise):
    def function(*args):
        return (flat(lasso(*args)),) * 2

    with jax.enable_x64(precise):
        found, x = jax.jit(jacobian(function, (0, 1, 2), has_aux=True))(
            0.3, B.copy(), 1.0
        )
    x = np.array(x[:7], float)
    support = x != 0
    assert 3 <= support.sum() < 7
    columns = (WITH_ONES / np.append(UNITS, 1))[:, support]
    signs = (np.sign(x) * (np.arange(7) < 6))[support]
    changes = np.zeros((7, 41))
    pulls = np.column_stack([-40 * signs, columns.T])
    changes[support] = np.linalg.solve(columns.T @ columns, pulls)
    of_value = np.append(abs(x[:6]).sum(), (B - columns @ x[support]) / 40)
    expected = np.vstack([changes, changes[:6].sum(axis=0), of_value])
    accuracy = 1e-8 if precise else 2e-3
    np.testing.assert_allclose(
        np.column_stack(found[:2]), expected, rtol=accuracy, atol=accuracy
    )
    assert not np.any(found[2])


def test_a_free_parameter_follows_a_bound_on_another():
    def free_one(bound):
        loss = lambda x: (x["bounded"] - 5) ** 2 + (x["free"] - 3 * x["bounded"]) ** 2
        start = {"bounded": 0.0, "free": 0.0}
        return minimize(loss, start, prox.box(upper={"bounded": bound})).params["free"]

    assert jax.grad(free_one)(1.0) == pytest.approx(3, 1e-4)


def test_float32_copes_with_large_means_and_with_a_ridge_of_zero(lenient):
    """The solver centres on the intercept, though its ridge has a derivative too."""
    columns = np.column_stack([A / UNITS + 95, np.ones(40)])
    loss = lambda x: jnp.mean((columns @ x - B) ** 2) / 2
    solve = lambda ridge: minimize(loss, np.zeros(7), prox.elastic_net(0, ridge)).params
    best = np.linalg.lstsq(columns, B)[0]
    expected = -np.linalg.solve(columns.T @ columns / 40, best)
    np.testing.assert_allclose(jax.jvp(solve, (0.0,), (1.0,))[1], expected, rtol=1e-2)


def matrix_fit(x, shift):
    """Smooth but not quadratic, for a 2 × 3 matrix that may be complex."""
    errors = abs((A / UNITS - 5) @ x.ravel() - (B - B.mean()) - shift) ** 2
    return jnp.mean(jnp.sqrt(1 + errors))


@jax.custom_vjp
def opaque_fit(x, shift):
    return matrix_fit(x, shift)


opaque_fit.defvjp(
    lambda *args: (opaque_fit(*args), args),
    lambda args, g: tuple(g * x for x in jax.grad(matrix_fit, (0, 1))(*args)),
)
SIMPLEX = optax.projections.projection_simplex
CASES = {
    "bounds": (
        lambda t: prox.elastic_net(0.05, t, lower=-t, upper=2 * t),
        matrix_fit,
        0.0,
    ),
    "simplex": (
        lambda t: prox.from_projection(lambda x: SIMPLEX(x, 20 * t)),
        matrix_fit,
        0.0,
    ),
    "nuclear": (lambda t: prox.nuclear_norm(2 * t), matrix_fit, 0.0),
    "complex": (
        lambda t: prox.group_lasso(t, 0),
        lambda x, t: matrix_fit(x, 5j * t),
        0j,
    ),
    "custom_vjp": (lambda t: None, opaque_fit, 0.0),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_it_agrees_with_finite_differences(name, x64, lenient):
    make_prox, loss, zero = CASES[name]

    def outer(t):
        fit = minimize(lambda x: loss(x, t), np.full((2, 3), zero), make_prox(t))
        return jnp.sum(abs(fit.params - np.arange(3) * (1 + 1j)) ** 2) + fit.value

    points = 0.2 + np.array([0, 1e-5, -1e-5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outer)))(points)
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-5, 1e-6)


@pytest.mark.every_jax
def test_second_derivatives(x64):
    """The solution is log(t), and the value is t - t log(t)."""

    def both(t):
        fit = minimize(lambda x: jnp.exp(x) - t * x, 0.0)
        return jnp.stack([fit.params, fit.value])

    np.testing.assert_allclose(jax.jit(jax.hessian(both))(3.0), [-1 / 9, -1 / 3], 1e-9)


def test_it_is_nan_where_the_solver_or_the_linear_system_fails():
    def outputs(t, max_steps, power):
        """With a power of 4 the solution is the cube root of t, which has no slope."""
        loss = lambda x: jnp.where(power == 4, x**4 / 4, x**2 / 2) - t * x
        fit = minimize(loss, jnp.where(power == 4, 0.0, 1.0), max_steps=max_steps)
        return jnp.stack([fit.params, fit.value])

    slopes = jax.vmap(jax.jacrev(outputs), (None, 0, 0))
    found = jax.jit(slopes)(0.0, np.array([500, 8, 500]), np.array([2, 2, 4]))
    np.testing.assert_allclose(found[:, 0], [1, np.nan, np.nan], atol=1e-6)
    assert np.isnan(found[1, 1])


def test_its_memory_does_not_grow_with_the_steps():
    def sizes_kept(max_steps):
        function = lambda b: flat(lasso(0.3, b, max_steps=max_steps))
        pull_back = jax.eval_shape(lambda b: jax.vjp(function, b)[1], B)
        return [x.size for x in jax.tree.leaves(pull_back)]

    assert sizes_kept(100) == sizes_kept(10**6) != []


def test_a_loss_with_no_second_derivative_is_named():
    loss = jax.custom_vjp(lambda x, t: (x - t) ** 2)
    twice = lambda x: jax.pure_callback(lambda x: 2 * x, x, x)
    loss.defvjp(lambda x, t: (loss(x, t), twice(x - t)), lambda r, g: (g * r, -g * r))
    with pytest.raises(TypeError, match="only if the loss has a second derivative"):
        jax.make_jaxpr(jax.grad(lambda t: minimize(loss, 0.0, args=(t,)).params))(1.0)

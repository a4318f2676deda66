"""`minimize` says that it has converged if, and only if, it has.

The losses of a table share one program, and an index picks among them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agghb_optax import minimize, prox

pytestmark = pytest.mark.usefixtures("lenient")

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 2)).astype("f")
B = (A @ [2, -1] + RNG.normal(size=30)).astype("f")
BEST = np.linalg.lstsq(A.astype(float), B.astype(float))[0]
SIDES = np.sign(A.sum(axis=1))


def misfit(x, b=B):
    return jnp.mean((A @ x - b) ** 2)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@jax.custom_vjp
def noisy(x):
    return misfit(x)


def noisy_gradient(x, cotangent):
    bits = jax.lax.bitcast_convert_type(x.astype("float32"), "int32")
    noise = (bits * 7919 + bits[::-1] // 3) % 201 - 100
    return (cotangent * (jax.grad(misfit)(x) + 1e-4 * noise.astype(x.dtype) + 5e-5),)


noisy.defvjp(lambda x: (misfit(x), x), noisy_gradient)

# The loss, the start, and the solution.
SOLVABLE = {
    "least squares": (misfit, (0, 0), BEST),
    "a large constant": (lambda x: misfit(x) + 1e6, (0, 0), BEST),
    "at the solution": (lambda x: jnp.sum((x - 1) ** 2), (1, 1), (1, 1)),
    "minimum at zero": (lambda x: jnp.sum((A @ x) ** 2), (1, 1), (0, 0)),
    "zero, by cancelling": (lambda x: misfit(x, B - A @ BEST), (1, 1), (0, 0)),
    "quartic": (lambda x: jnp.sum((x - 1.3) ** 4), (0, 5), (1.3, 1.3)),
    "quartic at zero": (lambda x: (x[0] - 1) ** 2 + x[1] ** 4, (0, 1), (1, 0)),
    "a large entry": (
        lambda x: (x[0] - 1e6) ** 2 + jnp.cosh(x[1] - 0.1),
        (0, 0),
        (1e6, 0.1),
    ),
    "tiny numbers": (lambda x: jnp.sum((A @ (x - 1e-17)) ** 2), (0, 0), (1e-17, 1e-17)),
    "valley": (rosenbrock, (-1.2, 1), (1, 1)),
    "steep": (lambda x: jnp.cosh(x - 1).sum(), (80, -60), (1, 1)),
    "linear far off": (lambda x: jnp.sqrt(1 + (x - 1) ** 2).sum(), (1e4, -10), (1, 1)),
    "flat far off": (lambda x: -jnp.exp(-(x**2) / 2).sum(), (4, -3), (0, 0)),
    "has a domain": (lambda x: jnp.sum(x - jnp.log(x)), (500, 1e-3), (1, 1)),
    "an unused entry": (lambda x: (x[0] - 2) ** 2, (0, 7), (2, 7)),
    "a plateau": (
        lambda x: jnp.mean(jax.nn.relu(1 - SIDES * (A @ x)) ** 2),
        (0, 0),
        None,
    ),
}
# The loss, the start, and the statuses that are right.
NO_MINIMUM, STALLED = {1, 3}, {1, 2}
HOPELESS = {
    "linear": (lambda x: -x.sum(), (0, 0), {3}),
    "concave": (lambda x: -jnp.sum(x**2), (1, 1), {3}),
    "fades": (lambda x: jnp.exp(-x).sum(), (0, 0), {3}),
    "logarithm": (lambda x: -jnp.log(x).sum(), (1, 1), NO_MINIMUM),
    "one entry fades": (lambda x: (x[0] - 1) ** 2 + jnp.exp(-x[1]), (0, 0), NO_MINIMUM),
    "one entry falls": (lambda x: (x[0] - 1) ** 2 - 1e-6 * x[1], (0, 0), NO_MINIMUM),
    "an endless valley": (
        lambda x: (x[0] - x[1]) ** 2 - 1e-3 * x.sum(),
        (1, 0),
        NO_MINIMUM,
    ),
    "separable classes": (
        lambda x: jax.nn.softplus(-SIDES * (A @ x)).mean(),
        (0, 0),
        NO_MINIMUM,
    ),
    "NaN": (lambda x: jnp.nan * x.sum(), (1, 1), {4}),
    "a wall of NaN": (
        lambda x: jnp.where(x < 2, (x - 3) ** 2, jnp.nan).sum(),
        (0, 0),
        STALLED,
    ),
    "noisy": (noisy, (0, 0), STALLED),
    "a kink": (lambda x: abs(A @ x - B).mean(), (0, 0), STALLED),
    "a maximum": (lambda x: -jnp.sum(x**2), (0, 0), {5}),
}
CASES = SOLVABLE | HOPELESS


@jax.jit
def solve_case(index, start, tolerance):
    loss = lambda x: jax.lax.switch(index, [case[0] for case in CASES.values()], x)
    return minimize(loss, start, tolerance=tolerance)


def solve(name, tolerance=None):
    start = np.array(CASES[name][1], float)
    return solve_case(list(CASES).index(name), start, tolerance)


@pytest.fixture(
    params=[
        (False, None),
        (True, None),
        (True, 1e-6),
    ],
    ids=["float32", "float64", "tolerance"],
)
def tolerance(request):
    precise, tolerance = request.param
    with jax.enable_x64(precise):
        yield tolerance


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.slow
def test_it_goes_as_far_as_the_dtype_or_the_tolerance_allows(name, tolerance):
    loss, _, expected = SOLVABLE[name]
    found = solve(name, tolerance)
    assert found.converged and found.status == 0
    assert found.value == pytest.approx(float(loss(found.params)), rel=1e-5, abs=1e-11)
    if expected is None:
        assert found.value == 0
    else:
        accuracy = (
            10 * tolerance if tolerance else 500 * jnp.finfo(found.value.dtype).eps
        )
        np.testing.assert_allclose(found.params, expected, rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.slow
def test_it_never_converges_without_a_solution(name, tolerance):
    found = solve(name, tolerance)
    assert not found.converged and int(found.status) in HOPELESS[name][2]
    assert found.num_gradients <= 10_000 and jnp.isfinite(found.params).all()


@pytest.mark.slow
def test_a_looser_tolerance_saves_gradients(x64):
    loose, tight = (solve("least squares", x).num_gradients for x in (1e-3, 1e-12))
    assert loose < tight


@pytest.mark.cpu
def test_out_of_steps_it_warns_and_returns_the_best_feasible_point_that_it_saw():
    seen = []

    def loss(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    lower, upper = np.array([[-2, 1e-10], [0.8, 2]], "f")
    with pytest.warns(UserWarning, match="not converged.* Raise max_steps") as caught:
        found = minimize(
            loss,
            np.array([-5.0, 1.0]),
            prox.l1(0.1, lower=lower, upper=upper),
            max_steps=30,
        )
    jax.effects_barrier()
    assert caught[0].filename == __file__
    assert (found.converged, found.status, found.num_gradients) == (False, 1, 30)
    assert len(seen) <= 31 and np.all((lower <= seen) & (seen <= upper))
    objectives = [rosenbrock(x) + 0.1 * abs(x).sum() for x in seen]
    np.testing.assert_array_equal(found.params, seen[np.argmin(objectives)])
    assert found.value == pytest.approx(float(min(objectives)), 1e-5)


def test_a_curvature_that_spans_thirty_decades(x64):
    costs = 5 * np.random.default_rng(0).normal(size=20)
    entropy = lambda x: jnp.sum(x * jnp.log(x)) + x @ costs
    found = minimize(entropy, np.zeros(20), prox.box(lower=1e-30))
    np.testing.assert_allclose(found.params, np.exp(-1 - costs), rtol=1e-8)


def test_a_large_strength_does_not_move_the_start_out_of_the_domain():
    found = minimize(lambda x: -jnp.log(1e10 * x), 2e-10, prox.l1(1e10))
    assert found.params == pytest.approx(1e-10, rel=1e-5, abs=0)


def test_rounding_does_not_hide_an_entry_from_a_prox_of_your_own():
    """That prox has one step size, at which float32 cannot move the second entry."""

    def solve(start):
        loss = lambda x: 1e12 * (x[0] - 0.5) ** 2 + (x[1] - 0.25) ** 2
        return minimize(loss, start, lambda x, step_size: jnp.clip(x, 0, 1))

    found = jax.vmap(solve)(np.array([[0.4, 0.2], [0.5, 0.9], [0.4, 0.25]]))
    is_right = np.all(abs(found.params - np.array([[0.5, 0.25]], "f")) < 1e-5, axis=1)
    np.testing.assert_array_equal(found.converged, is_right)
    assert is_right[-1]

"""A `grad_norm` within the tolerance shows a solution, whatever wraps the optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import aggadam, agghb, auto_agghb, prox, proximal_agghb, run, sweep
from benchmarks.reference import soft_threshold

pytestmark = pytest.mark.usefixtures("lenient")
TARGET = {"a": np.array([3.0, -2.0], "f"), "b": np.array([[0.5, 0.0]], "f")}


def distance(x):
    return optax.tree.norm(optax.tree.sub(x, TARGET), squared=True) / 2


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def own_l1(strength):
    """A prox of the user's, which knows neither its penalty nor its subgradients."""
    shrink = lambda x, t: jnp.sign(x) * jnp.maximum(abs(x) - t * strength, 0)
    return lambda x, step_size: jax.tree.map(lambda x: shrink(x, step_size), x)


LASSO = [2, -1, 0, 0]
WRAPPERS = {
    "flattened": (optax.flatten, LASSO),
    "guarded": (lambda tx: optax.apply_if_finite(tx, 3), LASSO),
    "clipped": (lambda tx: optax.chain(optax.clip(1.5), tx), LASSO),
    "averaged": (lambda tx: optax.chain(optax.ema(0.1, debias=False), tx), LASSO),
    "decayed": (
        lambda tx: optax.chain(optax.add_decayed_weights(1.0), tx),
        [1, -0.5, 0, 0],
    ),
    "partial": (
        lambda tx: optax.partition({0: tx, 1: optax.sgd(0.1)}, {"a": 0, "b": 1}),
        [2, -1, 0.5, 0],
    ),
}


@pytest.mark.parametrize(("wrap", "solution"), WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.slow
def test_a_tolerance_stops_at_the_solution(with_prox, wrap, solution):
    """The start is the loss's own minimum, where its gradient is zero."""
    result = run(distance, TARGET, wrap(with_prox(prox.l1(1.0))), 3000, tolerance=1e-5)
    assert 0 < result.steps[-1] < 3000 and not result.diverged
    np.testing.assert_allclose(flat(result.params), solution, atol=1e-4)


def test_a_decay_before_auto_agghb_needs_no_prox():
    optimizer = optax.chain(optax.add_decayed_weights(1.0), auto_agghb())
    result = run(distance, TARGET, optimizer, 300, tolerance=1e-5)
    assert result.steps[-1] < 300
    np.testing.assert_allclose(flat(result.params), flat(TARGET) / 2, atol=1e-4)


def test_grad_norm_is_the_true_residual_behind_a_clipping_that_stays_active():
    optimizer = optax.chain(optax.clip(0.1), proximal_agghb(0.05, prox.l1(1.0)))
    given = {"tolerance": 1e-3, "record": lambda x, _: x["a"]}
    result = run(
        lambda x: distance(TARGET | x), {"a": TARGET["a"]}, optimizer, 200, **given
    )
    x, grad = np.asarray(result.records), np.asarray(result.records) - TARGET["a"]
    residual = np.where(x == 0, soft_threshold(grad, 1), grad + np.sign(x))
    assert result.steps[-1] == 200
    np.testing.assert_allclose(
        result.grad_norm, np.linalg.norm(residual, axis=1), 1e-4, 1e-6
    )


@pytest.mark.parametrize("make", [prox.l1, own_l1])
@pytest.mark.parametrize("rate", [0.0, 1e-12])
def test_no_rate_is_small_enough_to_hide_the_penalty(make, rate):
    result = run(distance, TARGET, proximal_agghb(rate, make(0.01)), 3, tolerance=1e-3)
    assert result.steps[-1] == 3
    np.testing.assert_allclose(result.grad_norm, 0.01 * 3**0.5, rtol=0.05)


@pytest.mark.parametrize(
    ("operator", "large", "dtype"),
    [(prox.l1(1.0), 1.0, "bfloat16"), (own_l1(1.0), 1e5, "float32")],
    ids=["half precision", "a user's prox"],
)
def test_large_entries_do_not_hide_a_small_ones_residual(operator, large, dtype):
    """The large entries are at their solution, and the small one is not."""
    start = jnp.full(100, large, dtype).at[0].set(0.04)
    loss = lambda x: -x[1:].sum()
    result = run(loss, start, proximal_agghb(1e-3, operator), 3, tolerance=1e-3)
    assert result.steps[-1] == 3 and result.grad_norm.min() > 0.05


def test_a_bound_that_half_precision_cannot_hold_is_still_reached(with_prox):
    optimizer, start = with_prox(prox.box(0.1, 0.7)), jnp.full(2, 0.5, "bfloat16")
    result = run(lambda x: x[0] - x[1], start, optimizer, 99, tolerance=1e-6)
    assert result.steps[-1] < 99


def test_a_parameter_may_be_named_like_a_part_of_the_state():
    loss, options = lambda x: x["hyperparams"] ** 2, {"tolerance": 1e-4}
    first = run(loss, {"hyperparams": 1.0}, agghb(0.01), 5, **options)
    assert (
        run(loss, first.params, agghb(0.01), 5, state=first.state, **options).steps[-1]
        == 5
    )


def test_a_scheduled_strength_is_judged_as_it_stands():
    make = optax.inject_hyperparams(lambda x: proximal_agghb(0.1, prox.l1(x)))
    optimizer = make(optax.linear_schedule(2.0, 1.0, 20))
    result = run(distance, TARGET, optimizer, 3000, tolerance=1e-4)
    assert result.steps[-1] < 3000
    np.testing.assert_allclose(flat(result.params), LASSO, atol=1e-3)


CORNERS = {
    "box": (prox.box(0.0, 1.0), [0, 0, 1]),
    "simplex": (prox.from_projection(optax.projections.projection_simplex), [0, 0, 1]),
}


@pytest.mark.parametrize(("operator", "corner"), CORNERS.values(), ids=CORNERS)
@pytest.mark.slow
def test_it_stops_on_arriving_in_a_corner(with_prox, operator, corner):
    loss = lambda x: jnp.sum((x - jnp.array([-1.0, -1.0, 3.0])) ** 2) / 2
    given = {"tolerance": 1e-6, "record": lambda x, _: x}
    result = run(loss, jnp.full(3, 1 / 3), with_prox(operator), 300, **given)
    has_arrived = abs(result.records - np.array(corner)).max(axis=1) < 1e-6
    assert has_arrived[-1] and result.steps[-1] <= has_arrived.argmax() + 2


@pytest.mark.parametrize(("operator", "_"), CORNERS.values(), ids=CORNERS)
def test_the_losss_minimum_outside_the_constraint_is_no_solution(operator, _):
    optimizer, start = proximal_agghb(0.1, operator), jnp.full(3, 1.001)
    result = run(
        lambda x: jnp.sum((x - start) ** 2), start, optimizer, 1, tolerance=0.1
    )
    assert result.grad_norm[0] > 0.1 and not result.diverged


@pytest.mark.slow
def test_groups_and_ranks_stop_at_their_closed_forms(with_prox):
    target = np.random.default_rng(0).normal(size=(4, 3)).astype("f")
    left, values, right = np.linalg.svd(target, full_matrices=False)
    norms = np.linalg.norm(target, axis=1, keepdims=True)
    for operator, expected in (
        (prox.nuclear_norm(1.0), left * soft_threshold(values, 1) @ right),
        (prox.group_lasso(1.0), target / norms * soft_threshold(norms, 1)),
    ):
        loss = lambda x: jnp.sum((x - target) ** 2) / 2
        result = run(loss, target, with_prox(operator), 999, tolerance=1e-4)
        assert result.steps[-1] < 999
        np.testing.assert_allclose(result.params, expected, atol=2e-4)


def test_an_iterated_prox_converges(with_prox):
    """Five dual steps of total variation, whose solution here is known."""

    def total_variation(x, step_size):
        spread = lambda q: -jnp.diff(jnp.pad(q, 1))
        ascend = lambda _, q: jnp.clip(
            q + jnp.diff(x - spread(q)) / 4, -step_size, step_size
        )
        return x - spread(jax.lax.fori_loop(0, 5, ascend, jnp.zeros(3)))

    target = jnp.array([0.0, 0.0, 9.0, 9.0])
    loss = lambda x: jnp.sum((x - target) ** 2) / 2
    result = run(loss, target, with_prox(total_variation), 999, tolerance=1e-3)
    assert result.steps[-1] < 999
    np.testing.assert_allclose(result.params, [0.5, 0.5, 8.5, 8.5], atol=0.1)


# What cannot be judged

WARM_UP = optax.linear_schedule(0, 0.1, 100)
LASSO_TX = proximal_agghb(0.1, prox.l1(1.0))
UNJUDGED = {
    "coupled decay": optax.chain(optax.add_decayed_weights(0.5), agghb(WARM_UP)),
    "decoupled decay": aggadam(0.1, weight_decay=0.5),
    "adamw": optax.adamw(2.0**-10, weight_decay=2.0**-10),
    "growing decay": optax.chain(
        optax.inject_hyperparams(optax.add_decayed_weights)(WARM_UP), LASSO_TX
    ),
    "accumulated prox": optax.MultiSteps(LASSO_TX, 4).gradient_transformation(),
    "masked and flattened": optax.masked(
        optax.flatten(LASSO_TX), {"a": True, "b": False}
    ),
}


@pytest.mark.parametrize("optimizer", UNJUDGED.values(), ids=UNJUDGED)
def test_an_objective_that_the_run_cannot_see_is_refused(optimizer):
    with pytest.raises(ValueError, match="tolerance cannot tell"):
        run(distance, TARGET, optimizer, 9, tolerance=1e-3)


def test_under_jit_it_takes_all_steps_and_a_sweep_refuses_it():
    make = lambda decay: optax.adamw(0.1, weight_decay=decay)
    end = jax.jit(lambda x: run(distance, TARGET, make(x), 9, tolerance=1e-3).steps[-1])
    assert (end(0.0), end(0.5)) == (0, 9)
    with pytest.raises(ValueError, match="tolerance cannot tell"):
        sweep(distance, TARGET, make, np.array([0.0, 0.5]), 9, tolerance=1e-3)


@pytest.mark.every_jax
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.contrib.schedule_free_sgd(0.5),
        optax.polyak_sgd(),
        optax.lamb(0.1),
    ],
    ids=["lbfgs", "schedule-free", "polyak", "lamb"],
)
def test_an_optimizer_may_read_the_parameters_for_other_ends(optimizer):
    assert run(distance, TARGET, optimizer, 9, tolerance=1e-3).steps[-1] == 0


def test_minibatches_are_refused_before_one_is_read():
    stream, key = iter(range(9)), jax.random.key(0)
    for noise in (
        {"batches": stream},
        {"batches": np.ones(9)},
        {"key": key},
        {"model_state": key},
    ):
        with pytest.raises(ValueError, match="tolerance needs exact gradients"):
            run(distance, TARGET, agghb(0.1), 9, tolerance=1e-3, **noise)
    assert next(stream) == 0

"""What `stacked=False` changes, and what it does not."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend, numpy_iterates

from agghb_optax import agghb, theory

PARAMS = {"w": np.array([[1.0, -2.0]], "f"), "b": [np.float32(3), None]}


@pytest.mark.parametrize(
    ("betas", "kept"),
    [
        ((0.0, 0.9, 0.99), [False, True, True]),
        ([0.5, 0, 0.0], [True, False, False]),
        ((0.0,), [False]),
        (np.array([0.0, 0.9]), [True, True]),
        ((np.zeros(()), 0.9), [True, True]),
    ],
)
def test_only_a_python_zero_goes_without_a_buffer(betas, kept):
    found, state = descend(agghb(0.1, betas, stacked=False), PARAMS)
    expected, stacks = descend(agghb(0.1, betas), PARAMS)
    chex.assert_trees_all_close(found, expected, rtol=1e-5)
    assert [tree is not None for tree in state[0].momentum] == kept
    for i in np.flatnonzero(kept):
        row = jax.tree.map(lambda stack, i=i: stack[i], stacks[0].momentum)
        chex.assert_trees_all_close(state[0].momentum[i], row, rtol=1e-5)

    here, there = (
        theory.virtual_iterate(found, s, 0.1, betas) for s in (state, stacks)
    )
    chex.assert_trees_all_close(here, there, rtol=1e-4)


def test_an_injected_zero_can_change():
    optimizer = optax.inject_hyperparams(agghb)(0.1, np.zeros(2), stacked=False)
    x, state = jnp.ones(()), optimizer.init(jnp.ones(()))
    state.hyperparams["betas"] = jnp.array([0.5, 0.9])
    for _ in range(4):
        update, state = jax.jit(optimizer.update)(x, state, x)
        x += update
    assert x == pytest.approx(numpy_iterates(lambda x: x, 1, 4, 0.1, (0.5, 0.9))[-1])


def test_without_any_buffer_integers_stay_as_they_are():
    params = {"w": jnp.ones(2), "n": jnp.array([2**24 + 1])}
    found, _ = descend(agghb(0.5, (0,), stacked=False), params, 1)
    chex.assert_trees_all_equal(found, params | {"w": jnp.full(2, 0.5, "f")})


def test_the_other_layout_is_refused(stacked):
    state = agghb(0.1, stacked=stacked).init(PARAMS)
    with pytest.raises(ValueError, match=f"made with stacked={stacked}"):
        agghb(0.1, stacked=not stacked).update(PARAMS, state)


@pytest.mark.parametrize(
    ("betas", "params", "message"),
    [
        ((0.9, 0.99), {"w": np.ones(2)}, r"other betas: it has \(buffer, buffer\)"),
        ((0.9, 0.0, 0.99), {"w": np.ones(2)}, r"need \(None, buffer, buffer\)"),
        (np.array([0, 0.9, 0.99]), {"w": np.ones(2)}, "Only a Python zero"),
        (
            (0, 0.9, 0.99),
            {"w": np.ones(1)},
            r"momentum\[1\]\['w'\].*\(2,\), got \(1,\)",
        ),
        ((0, 0.9, 0.99), {"v": np.ones(2)}, "another tree"),
        ((0, 0.9, 0.99), {"w": None}, "got None"),
    ],
)
def test_foreign_state_is_refused(betas, params, message):
    state = agghb(0.1, betas, stacked=False).init(params)
    with pytest.raises(ValueError, match=message):
        jax.jit(agghb(0.1, stacked=False).update)({"w": jnp.ones(2)}, state)


@pytest.mark.parametrize("betas", [(0.5, 0.9, 0.99), (0, 0.9), (0, 0.9, 0.9, 0.9)])
def test_virtual_iterate_refuses_other_betas(betas):
    state = agghb(0.1, stacked=False).init(PARAMS)
    with pytest.raises(ValueError, match="need buffers"):
        theory.virtual_iterate(PARAMS, state, 0.1, betas)

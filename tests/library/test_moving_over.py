"""What a user of AdamW or Muon brings along: settings, arguments and habits."""

import inspect
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from optax.contrib import MuonDimensionNumbers, muon
from oracle import descend

from agghb_optax import aggadam, agghb, aggmuon, aggsoap, run, scale_by_aggadam, theory

pytestmark = pytest.mark.usefixtures("lenient")
both = pytest.mark.parametrize("alias", [aggadam, aggmuon])
needs_new_muon = pytest.mark.skipif(
    not {"consistent_rms", "adam_learning_rate"}
    <= {*inspect.signature(muon).parameters},
    reason="this Optax's Muon lacks the arguments",
)

RNG = np.random.default_rng(0)
SHAPES = {"tall": (9, 4), "wide": (4, 12), "kernel": (2, 3, 16), "scale": (5,)}
PARAMS = {name: RNG.normal(size=shape).astype("f") for name, shape in SHAPES.items()}
AXES = dict.fromkeys(("tall", "wide"), MuonDimensionNumbers())
AXES |= {"kernel": MuonDimensionNumbers((0, 1), 2), "scale": None}


# Muon's settings


@needs_new_muon
@pytest.mark.parametrize(
    "settings",
    [
        {"consistent_rms": None, "adam_weight_decay": 0.0},
        {"consistent_rms": 0.5, "adam_weight_decay": 0.3, "ns_steps": 2},
        {
            "consistent_rms": None,
            "adam_weight_decay": 0.0,
            "adam_learning_rate": optax.linear_schedule(0.1, 0.0, 4),
        },
    ],
    ids=["Optax's defaults", "other numbers", "a second rate"],
)
def test_with_no_momentum_the_same_settings_give_optaxs_muon(settings):
    shared = settings | {"weight_decay": 0.1, "muon_weight_dimension_numbers": AXES}
    mask = {"tall": True, "wide": False, "kernel": True, "scale": False}
    peer = muon(0.02, beta=0.0, adam_b1=0.0, weight_decay_mask=mask, **shared)
    ours = aggmuon(0.02, (0.0,), b2=0.999, mask=mask, **shared)
    found, expected = (descend(tx, PARAMS, 3)[0] for tx in (ours, peer))
    chex.assert_trees_all_close(found, expected, atol=1e-5)


def test_left_out_the_new_arguments_change_nothing():
    spelled_out = {"consistent_rms": 0.2, "ns_steps": 5, "eps_root": 0.0}
    spelled_out |= {"adam_learning_rate": 0.1, "adam_weight_decay": 0.3}
    found, expected = (
        descend(aggmuon(0.1, weight_decay=0.3, **options), PARAMS, 2)
        for options in ({}, spelled_out)
    )
    chex.assert_trees_all_equal(found, expected)


def test_the_new_arguments_can_be_traced():
    settings = {"consistent_rms": 0.5, "ns_steps": 3, "eps_root": 0.1}
    settings |= {"adam_learning_rate": 0.3, "adam_weight_decay": 0.2}
    injected, state = descend(
        optax.inject_hyperparams(aggmuon)(0.1, **settings), PARAMS
    )
    assert settings.keys() <= state.hyperparams.keys()
    plain, _ = descend(aggmuon(0.1, **settings), PARAMS)
    chex.assert_trees_all_close(injected, plain, atol=1e-5)


@pytest.mark.parametrize(
    "bad",
    [
        {"consistent_rms": -0.2},
        {"ns_steps": 2.5},
        {"adam_learning_rate": np.nan},
        {"adam_weight_decay": -1},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        aggmuon(0.1, **bad)


# Derivatives through a run


@both
@pytest.mark.slow
def test_eps_root_gives_a_derivative_where_a_gradient_is_zero(x64, alias):
    start = {"some": np.array([1.0, 0.0]), "none": np.zeros((4, 4)), "all": np.eye(4)}

    def end(scale, **options):
        loss = lambda params, scale: scale * optax.tree.norm(params, squared=True)
        result = run(loss, start, alias(0.1, eps=0.5, **options), 3, args=(scale,))
        return optax.tree.sum(result.params)

    assert np.isnan(jax.grad(end)(1.0))
    smooth = jax.jit(lambda scale: end(scale, eps_root=1e-12))
    expected = (smooth(1 + 1e-5) - smooth(1 - 1e-5)) / 2e-5
    assert abs(expected) > 0.01
    assert jax.grad(smooth)(1.0) == pytest.approx(float(expected), rel=1e-5)


def test_eps_root_is_optaxs():
    ours = optax.chain(scale_by_aggadam((0.0,), eps_root=0.5), optax.scale(-0.1))
    peer = optax.adam(0.1, b1=0.0, b2=0.99, eps_root=0.5)
    chex.assert_trees_all_close(
        *(descend(tx, PARAMS)[0] for tx in (ours, peer)), atol=1e-5
    )


# Habits


@both
@pytest.mark.parametrize("pair", [(0.9, 0.95), [0.9, 0.98], (0.5, 0.9)], ids=str)
def test_adams_pair_as_betas_gets_a_warning_at_the_callers_line(alias, pair):
    with pytest.warns(UserWarning, match=r"looks like Adam's.*leave betas out") as seen:
        alias(1e-3, betas=pair)
    assert [warning.filename for warning in seen] == [__file__]


@both
def test_adams_default_pair_is_refused_with_the_likely_cause_first(alias):
    with pytest.raises(
        ValueError, match=r"^betas=\(0.9, 0.999\) looks like Ad"
    ) as error:
        alias(1e-3, betas=(0.9, 0.999))
    assert "raise b2" not in str(error.value)


@pytest.mark.parametrize(
    "betas", [(0, 0.99), (0.0, 0.99), (0.9, 0.9), np.array([0.9, 0.95])], ids=str
)
def test_two_momenta_that_are_meant_get_no_warning(betas):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        aggadam(1e-3, betas)
    assert seen == []


@pytest.mark.parametrize("ours", [aggadam, aggmuon, scale_by_aggadam])
@pytest.mark.parametrize("peer", [optax.adamw, muon])
def test_each_argument_of_a_peer_is_taken_or_gets_advice(ours, peer):
    own = inspect.signature(ours).parameters
    foreign = [name for name in inspect.signature(peer).parameters if name not in own]
    assert foreign
    for name in foreign:
        with pytest.raises(TypeError, match=f"'{name}': (write|leave it out|use) ?"):
            ours(**{name: None})


def test_one_error_covers_all_foreign_arguments():
    with pytest.raises(TypeError, match=r"'b1': leave.*'mu_dtype': write accumulator"):
        aggadam(1e-3, b1=0.9, mu_dtype="bfloat16")
    with pytest.raises(TypeError, match="only learning_rate and betas by position"):
        aggadam(1e-3, 0.9, 0.999)
    with pytest.raises(TypeError, match="'typo': leave it out, or write one of lear"):
        aggadam(1e-3, typo=1)


@pytest.mark.parametrize("ours", [aggadam, aggmuon, aggsoap])
@pytest.mark.parametrize(
    ("name", "advice"),
    [("lr", "write learning_rate"), ("amsgrad", "no maximum"), ("fused", "jax.jit")],
)
def test_an_argument_of_pytorchs_adamw_gets_advice(ours, name, advice):
    with pytest.raises(TypeError, match=f"has no argument '{name}': .*{advice}"):
        ours(**{name: 1})


def without_target(tool, state, folder):
    if tool == "flax":
        return serialization.msgpack_restore(serialization.to_bytes(state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state")


@pytest.mark.parametrize("tool", ["flax", "orbax"])
@pytest.mark.parametrize("chained", [False, True], ids=["alone", "chained"])
def test_a_state_restored_without_a_target_is_named(alias, tool, chained, tmp_path):
    optimizer, x = alias(optax.constant_schedule(0.1)), jnp.ones(3)
    if chained:
        optimizer = optax.chain(optax.clip(1.0), optimizer)
    state = without_target(tool, optimizer.init(x), tmp_path)
    with pytest.raises(ValueError, match="without a target"):
        optimizer.update(x, state)


def test_so_is_the_state_of_an_average():
    optimizer, x = theory.average_iterates(), jnp.ones(3)
    with pytest.raises(ValueError, match="without a target"):
        optimizer.update(x, without_target("flax", optimizer.init(x), None), x)


@both
def test_under_a_jitted_injection_the_demand_for_params_says_why(alias):
    x, optimizer = jnp.ones(3), optax.inject_hyperparams(alias)(0.1)
    with pytest.raises(ValueError, match=r"even at 0.*static_args='weight_decay'"):
        jax.jit(optimizer.update)(x, optimizer.init(x))
    advised = optax.inject_hyperparams(alias, static_args="weight_decay")(0.1)
    assert np.all(jax.jit(advised.update)(x, advised.init(x))[0] < 0)


def test_under_injection_a_function_works_as_a_static_argument():
    functions = {
        "mask": lambda tree: jax.tree.map(lambda x: x.ndim > 1, tree),
        "muon_weight_dimension_numbers": lambda _: AXES,
    }
    inject = optax.inject_hyperparams(aggmuon, static_args=functions.keys())
    found, expected = (
        descend(make(0.1, weight_decay=0.5, **functions), PARAMS, 2)[0]
        for make in (inject, aggmuon)
    )
    chex.assert_trees_all_close(found, expected, atol=1e-5)


@both
def test_adams_usual_b2_is_refused_with_the_advice_to_leave_it_out(alias):
    with pytest.raises(ValueError, match="leave b2 out"):
        alias(1e-3, b2=0.95)


@pytest.mark.parametrize("make", [agghb, aggadam, aggmuon, aggsoap])
def test_float16_buffers_get_a_warning(make):
    with pytest.warns(UserWarning, match="float16 overflows above 65504") as seen:
        make(0.1, accumulator_dtype="float16")
    assert [warning.filename for warning in seen] == [__file__]

"""Pickles written by commit 21a5013 open whole. They must never be regenerated.

They hold two steps of `OPTIMIZER` from 0 on the loss x[0] + 2 * x[1].
"""

import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agghb_optax import (
    AggMuonState,
    AutoAggHBState,
    ProximalAggHBState,
    RunState,
    ScaleByAggAdamState,
    ScaleByAggHBState,
    ScaleByAggSoapState,
    Snapshot,
    Trajectory,
    UnstackedAggHBState,
    agghb,
    run,
    theory,
)

OPTIMIZER = optax.chain(agghb(0.5, (0.0, 0.5)), theory.average_iterates())


def load(name):
    return pickle.loads(
        Path(__file__).with_name("pickles").joinpath(f"{name}-v1.pickle").read_bytes()
    )


def test_state():
    (buffers, _), mean = state = load("state")
    assert (type(buffers), type(mean)) == (ScaleByAggHBState, theory.AverageState)
    np.testing.assert_array_equal(buffers.momentum, [[1, 2], [1.5, 3]])
    np.testing.assert_allclose(mean.average, [-1.625 / 3, -3.25 / 3], rtol=1e-6)
    updates, _ = OPTIMIZER.update(jnp.zeros(2), state, jnp.zeros(2))
    np.testing.assert_array_equal(updates, [-0.1875, -0.375])


def test_trajectory():
    params, state, steps, loss, norm, diverged, records = old = load("trajectory")
    assert (type(old), diverged) == (Trajectory, False)
    np.testing.assert_array_equal(records, np.outer([0, -0.5, -1.125], [1, 2]))
    np.testing.assert_allclose(
        (steps, loss, norm), ([0, 1, 2], [0, -2.5, -5.625], [5**0.5] * 3)
    )
    line = lambda x: x[0] + 2 * x[1]
    more = run(line, params, OPTIMIZER, 1, state=state, start_step=steps[-1])
    assert (more.steps[-1], more.loss[-1]) == (3, -5 * (1.125 + 0.6875))


def test_guarantees():
    safe, paper, refused, constants = load("theory")
    assert safe == theory.convex_guarantee(1, 0.25, (0.5,), distance=1)
    assert (safe.bound(7), safe.floor, safe.steps(0.1)) == (pytest.approx(1 / 3), 0, 24)
    assert paper.bound(1) == pytest.approx(32 / (16 / 15 + 256 / 225))
    with pytest.raises(ValueError, match="no guarantee"):
        refused.bound(1)
    assert constants.F == 0.5


@pytest.mark.parametrize(
    ("kind", "module"),
    [
        (ScaleByAggHBState, "_transform"),
        (UnstackedAggHBState, "_transform"),
        (ScaleByAggAdamState, "_transform"),
        (AggMuonState, "_transform"),
        (AutoAggHBState, "_transform"),
        (ProximalAggHBState, "_transform"),
        (ScaleByAggSoapState, "_transform"),
        (Trajectory, "_trajectory"),
        (RunState, "_trajectory"),
        (Snapshot, "_trajectory"),
    ],
)
def test_new_pickles_name_no_file_that_may_move(kind, module):
    assert f"cagghb_optax.{module}\n{kind.__name__}\n".encode() in pickle.dumps(kind, 0)

"""The figures that the step must meet in the real TPU and CUDA compilers."""

import functools

import pytest

from agghb_optax import aggsoap
from benchmarks import compiled
from benchmarks.compiled import MATRIX, OPTIMIZERS, SIZE, VECTOR, chained
from benchmarks.steppers import PEERS

pytestmark = [pytest.mark.compilers, pytest.mark.usefixtures("lenient")]
LIMITS = {"AggHB, unstacked": 1.45, "AggHB, unstacked, no zero beta": 1.85}


@functools.cache
def cost(target, name, shape=MATRIX):
    return compiled.step_cost(target, OPTIMIZERS[name](0.1), shape)


@pytest.mark.parametrize("target", ["v5e", "v6e", "H100"])
@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("shape", [MATRIX, VECTOR], ids=["2-D", "1-D"])
def test_one_pass_no_scratch_and_few_cycles(target, name, shape):
    ours, sgd = cost(target, name, shape), cost(target, "sgd", shape)
    assert (ours.passes, ours.scratch) == (1, 0)
    if target != "H100":
        assert sgd.cycles < ours.cycles <= LIMITS[name] * sgd.cycles


@pytest.mark.parametrize("target", ["v5e", "H100"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_one_pass_in_a_chain(target, dtype):
    ours = compiled.step_cost(
        target, chained(OPTIMIZERS["AggHB, unstacked"]), dtype=dtype
    )
    assert ours.passes == 1
    assert ours.scratch < SIZE / 100


@pytest.mark.parametrize("target", ["v5e", "H100"])
@pytest.mark.parametrize("name", ["aggadam", "aggadam, betas (0, 0.99)"])
def test_aggadam_costs_what_its_peer_does(target, name):
    ours, peer = (compiled.decayed_cost(target, n) for n in (name, PEERS[name]))
    for own in (ours, cost(target, name)):
        assert own.passes == 1
        assert own.scratch <= (4096 if target == "H100" else 0)  # There, for scalars.
        assert own.held <= peer.held
        assert own.cycles <= 1.05 * peer.cycles


def test_aggmuon_keeps_two_arrays_and_costs_little_more_than_muon():
    ours, peer = (compiled.decayed_cost("v5e", n) for n in ("aggmuon", "Muon"))
    assert ours.held // (4 * SIZE) == 4  # With the parameter and its gradient.
    assert peer.cycles < ours.cycles <= 1.5 * peer.cycles


@pytest.mark.parametrize("target", ["v5e", "H100"])
def test_aggsoap_compiles_sharded_and_replicates_only_its_squares(target):
    cost = compiled.block_cost(target, aggsoap(0.1), num_devices=4, width=128)
    sharded = 6 * 12 / 4  # A parameter, its gradient and four moments, in squares.
    replicated = 2 * (5 * 1**2 + 3**2 + 2 * 4**2)
    assert cost.held == pytest.approx(4 * 128**2 * (sharded + replicated), rel=0.01)
    assert cost.collectives > 0


def test_the_probe_sees_what_a_stack_costs():
    assert cost("H100", "AggHB, stacked").passes == 2


def test_the_probe_sees_a_stacks_scratch_memory():
    assert cost("v5e", "AggHB, stacked", VECTOR).scratch >= SIZE


def test_a_sharded_training_step_gains_no_collective():
    sgd, *ours = (
        compiled.training_cost("v5e", chained(OPTIMIZERS[name]), 256, 1).collectives
        for name in ("sgd", "AggHB, stacked", "AggHB, unstacked")
    )
    assert 0 < max(ours) <= sgd

"""The benchmarks compare like with like. Nothing here asserts a time."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import loops, peers, soap, step, timing
from experiments import blocks

pytestmark = pytest.mark.usefixtures("lenient")


def test_ratio_is_the_median_of_each_rounds_ratio():
    times = {"a": np.array([2.0, 30, 4]), "b": np.array([1.0, 10, 20])}
    assert timing.ratio(times, "a", "b") == "2.00"


def test_every_round_runs_every_contender():
    order = []
    timing.interleave({n: lambda n=n: order.append(n) for n in "abc"}, 4, warm=False)
    assert [sorted(order[i : i + 3]) for i in range(0, 12, 3)] == [list("abc")] * 4


def test_both_sweeps_compute_the_same():
    ways = loops.sweep_contenders(jnp.cosh, 1.0, np.array([0.1, 0.2]), (), 9)
    ours, by_hand = (np.array(way()) for way in ways.values())
    np.testing.assert_allclose(ours[..., :-1], by_hand, rtol=1e-4)


@pytest.mark.slow
def test_every_script_trains_the_same():
    first, *others = (
        way() for way in loops.contenders(loops.Case((2, 3, 1), 4, 45)).values()
    )
    chex.assert_trees_all_close(first, *others, rtol=1e-4)


@pytest.mark.slow
def test_the_losses_with_blocks_are_of_other_runs(monkeypatch):
    monkeypatch.setattr(blocks, "SEEDS", 1)
    monkeypatch.setattr("experiments.networks.tasks.shakespeare.LAYERS", 1)
    text = np.arange(999, dtype=np.int32) % 7
    data = {"train": jnp.asarray(text), "validation": jnp.asarray(text[None, :65])}
    (whole,), (cut,) = (blocks.validation_losses(data, n, 5) for n in (None, 64))
    assert whole != cut
    assert max(whole, cut) < np.log(65)


def test_step_table_needs_no_peers(monkeypatch):
    monkeypatch.setattr(step, "TREES", {"tiny": [(4, 4)]})
    monkeypatch.setattr(peers, "device", lambda: None)
    table = next(step.step_tables(rounds=1))
    assert all(f"AggHB, m = {m}" in table for m in step.SIZES)
    assert "torch" not in table


@pytest.mark.slow
def test_soap_table_needs_no_peers(monkeypatch):
    monkeypatch.setattr(soap, "TREES", {"tiny": [(4, 4)]})
    monkeypatch.setattr(peers, "device", lambda: None)
    row = next(soap.soap_tables(rounds=1)).splitlines()[-1]
    name, _, over_compare, over_pytorch, _ = map(str.strip, row.strip("|").split("|"))
    assert (name, over_pytorch) == ("tiny", "–")
    assert float(over_compare) > 0

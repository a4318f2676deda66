"""The benchmarks compare like with like. Nothing here asserts a time."""

import chex
import numpy as np
import pytest
from scipy import sparse

from agghb_optax import agghb
from benchmarks import (
    loops,
    peers,
    scripts,
    soap,
    step,
    steppers,
    sweeps,
    timing,
    usage,
)
from experiments.data.dataset import Dataset
from experiments.problems import logistic

pytestmark = pytest.mark.usefixtures("lenient")


def test_ratio_is_the_median_of_each_rounds_ratio():
    times = {"a": np.array([2.0, 30, 4]), "b": np.array([1.0, 10, 20])}
    assert timing.ratio(times, "a", "b") == "2.00"


def test_every_round_runs_every_contender():
    calls = []
    timing.interleave({n: lambda n=n: calls.append(n) for n in "abc"}, 4, warm=False)
    assert [sorted(calls[i : i + 3]) for i in range(0, 12, 3)] == [list("abc")] * 4


def test_untuned_form_computes_the_same():
    grads = steppers.random_tree([(3, 2)])
    pair = [steppers.Stepper(f(0.1, (0.0, 0.9)), grads) for f in (agghb, usage.untuned)]
    for stepper in pair * 3:
        stepper()
    chex.assert_trees_all_close(pair[0].params, pair[1].params, rtol=1e-5)


@pytest.mark.slow
def test_every_sweep_computes_the_same(x64):
    rng = np.random.default_rng(0)
    data = Dataset(
        "", sparse.csr_array(rng.normal(size=(30, 4))), rng.choice([-1.0, 1], 30)
    )
    setting = logistic.make_problem(data, "strongly-convex"), np.array([0.1, 0.2]), 20
    expected = sweeps.with_numpy(*setting)
    scan = loops.with_scan(
        logistic.loss, np.zeros(4), setting[1], setting[0].args(), 21
    )
    for found in (
        sweeps.with_sweep(*setting),
        sweeps.with_autodiff(*setting, transposed=False),
        sweeps.with_autodiff(*setting, transposed=True),
        scan()[0][:, -1],
    ):
        np.testing.assert_allclose(found, expected, 1e-12)


@pytest.mark.slow
def test_every_script_trains_the_same():
    first, *others = (
        way() for way in scripts.contenders(scripts.Case((2, 3, 1), 4, 45)).values()
    )
    chex.assert_trees_all_close(first, *others, rtol=1e-4)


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

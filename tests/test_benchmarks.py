"""The benchmarks compare like with like. Nothing here asserts a time."""

import subprocess

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from manual import ROOT
from scipy import sparse

import agghb_optax
from agghb_optax import agghb
from benchmarks import (
    baseline,
    blocks,
    calls,
    peers,
    scripts,
    soap,
    step,
    steppers,
    sweepers,
    sweeps,
    timing,
    usage,
)
from experiments.data.dataset import Dataset
from experiments.errors import InputError
from experiments.problems import logistic

pytestmark = pytest.mark.usefixtures("lenient")


def test_ratio_is_the_median_of_each_rounds_ratio():
    times = {"a": np.array([2.0, 30, 4]), "b": np.array([1.0, 10, 20])}
    assert timing.ratio(times, "a", "b") == "2.00"


def test_every_round_runs_every_contender():
    order = []
    timing.interleave({n: lambda n=n: order.append(n) for n in "abc"}, 4, warm=False)
    assert [sorted(order[i : i + 3]) for i in range(0, 12, 3)] == [list("abc")] * 4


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
    scan = sweepers.with_scan(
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


@pytest.mark.slow
def test_the_pinn_trains_the_same_in_a_scan_by_hand():
    pinn = calls.Pinn()
    _, (losses, _) = pinn.scan(pinn.new_scan(5))
    np.testing.assert_allclose(pinn.run(agghb_optax, 5).loss[:-1], losses, rtol=1e-3)


@pytest.mark.slow
def test_a_commits_library_works_beside_todays():
    if subprocess.run(["git", "cat-file", "-e", "HEAD"], cwd=ROOT).returncode:
        pytest.skip("needs a clone")
    library = baseline.library_at("HEAD")
    assert library.run is not agghb_optax.run
    assert library.run(lambda x: x**2, 1.0, library.agghb(0.25), 1).params == 0.5
    with pytest.raises(InputError, match="needs a clone with that commit"):
        baseline.library_at("no-such-commit")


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

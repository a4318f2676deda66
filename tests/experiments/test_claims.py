"""Tuning and verdicts, mostly on results made up so that the answer is known."""

import dataclasses
import math

import numpy as np
import pytest

from experiments.data import named
from experiments.networks import statistics
from experiments.paper import claims, logreg, tuning
from experiments.problems.logistic import PROBLEMS
from experiments.results.job import Result, silent


def result(finals):
    """Four methods and three rates. The middle rate ends at the given errors."""
    loss = np.full((4, 3, 11), 0.5)
    loss[:, 1, 1:] = np.array(finals)[:, None]
    settings = {
        "problem": "convex",
        "dtype": "float64",
        "grid": [1.0, 2.0, 4.0],
        "methods": ["HB(0.9)", "HB(0.95)", "HB(0.99)", "AggHB"],
    }
    values = {"steps": np.arange(11), "loss": loss, "f_star": 0.0, "L": 8.0}
    return Result(settings, values | {"diverged": np.zeros((4, 3), bool)}, {})


WIN, LOSS = result([0.2, 0.2, 0.2, 0.1]), result([0.3, 0.1, 0.1, 0.2])
TIE = result([1e-16, 1e-16, 1e-16, 0])


@pytest.mark.parametrize(
    ("results", "verdicts"),
    [
        ([WIN], ["holds"] * 3),
        ([LOSS], ["fails"] * 3),
        ([WIN, LOSS], ["holds in part"] * 3),
        ([TIE, LOSS], ["fails"] * 3),
        ([TIE, WIN], ["holds in part", "holds", "holds in part"]),
        ([result([0.174, 0.2, 0.2, 0.17])], ["fails", "holds", "holds"]),
        ([TIE], ["fails", "holds", "fails"]),
        ([result([0.3, 0.3, 0.1, 0.2])], ["holds", "holds", "fails"]),
    ],
)
def test_verdicts_follow_the_numbers(results, verdicts):
    assert [claim.verdict for claim in claims.logistic_claims(results)] == verdicts


def test_evidence_has_every_budget():
    evidence = claims.logistic_claims([WIN, WIN, TIE])[0].evidence
    assert evidence == "1 steps: 2–1–0; 3 steps: 2–1–0; 10 steps: 2–1–0"


def test_a_tie_is_a_few_percent():
    assert [claims.compare(x, [1.0], 0) for x in (0.94, 0.96, 1.04, 1.06)] == [
        "win",
        "tie",
        "tie",
        "loss",
    ]


def test_an_early_rise_is_not_erratic():
    made = result([0.1] * 4)
    made.values.update(steps=np.arange(33), loss=made.values["loss"].repeat(3, axis=-1))
    made.values["loss"][0, 1, 2] = made.values["loss"][1, 1, 3] = 0.6
    assert [run.erratic for run in tuning.tune(made)] == [False, True, False, False]


def test_a_diverged_method_loses():
    assert claims.compare(math.nan, [1.0], 0) == "loss"
    assert claims.compare(1.0, [math.nan, 2.0], 0) == "win"
    assert claims.compare(math.nan, [math.nan], 0) == "tie"


def test_each_budget_is_tuned_on_its_own():
    made = result([0.1] * 4)
    made.values["loss"][0, 2, 3] = 0.01
    made.values["loss"][1, 0, -1], made.values["diverged"][1, 0] = 0.0, True
    made.values["loss"][2, 1, 5] = 0.6
    early, late = tuning.tune(made, 3), tuning.tune(made)
    assert (early[0].a, early[0].learning_rate, early[0].at_edge) == (4, 0.5, True)
    assert [(run.a, run.at_edge, run.error) for run in late] == [(2, False, 0.1)] * 4
    assert [run.erratic for run in late] == [False, False, True, False]


def test_at_rounding_level_the_first_to_get_there_decides():
    made = result([0.4] * 4)
    made.values["loss"][0, 0, 8:] = 0.0
    made.values["loss"][0, 1, 3:] = 1e-15
    made.values["loss"][0, 2, 1] = 0.0  # It does not stay there.
    made.values["loss"][3, 1, 6:] = 0.0
    first, *_, ours = tuning.tune(made)
    assert (first.a, first.arrival, first.at_edge, ours.arrival) == (2, 3, False, 6)
    assert claims.compare_runs(ours, [first], made) == "loss"
    assert claims.compare_runs(first, [ours], made) == "win"
    assert claims.compare_runs(ours._replace(arrival=4), [first], made) == "tie"


def test_tuning_among_steady_runs():
    made = result([0.2, 0.2, 0.2, 0.1])
    made.values["loss"][3, 1, 1:-1] = 0.6
    made.values["loss"][2, :, 5] = 0.6
    assert tuning.tune(made)[3].error == 0.1
    errors = [run.error for run in tuning.tune(made, steady=True)]
    np.testing.assert_array_equal(errors, [0.2, 0.2, np.nan, 0.5])
    verdicts = [
        claims.logistic_claims([made], steady)[0].verdict for steady in (False, True)
    ]
    assert verdicts == ["holds in part", "fails"]


def with_other_last_bits(dataset, seed):
    features = dataset.features.copy()
    towards = np.random.default_rng(seed).choice([-np.inf, np.inf], features.nnz)
    features.data = np.nextafter(features.data, towards)
    return dataclasses.replace(dataset, features=features)


@pytest.mark.slow
def test_the_steady_counts_survive_a_change_of_the_last_bit(data_dir):
    """On australian, where the best of all runs is often a chaotic one."""
    dataset = named.load_named("australian", data_dir)
    steady_outcomes, literal_errors = [], []
    for data in (dataset, *(with_other_last_bits(dataset, seed) for seed in range(3))):
        jobs = [logreg.job(data, problem, 1000, "float64") for problem in PROBLEMS]
        results = [Result(job.settings, job.compute(silent), {}) for job in jobs]
        judged = claims.logistic_claims(results, steady=True)
        steady_outcomes.append([claim.outcomes for claim in judged])
        literal_errors.append([run.error for r in results for run in tuning.tune(r)])
    assert steady_outcomes[1:] == steady_outcomes[:1] * 3
    # The change is large enough to matter: it moves a literally tuned error by over 5%.
    assert not np.allclose(literal_errors[1:], literal_errors[0], claims.TIE, 1e-14)


@pytest.mark.parametrize("doubt", [{"f_star_accuracy": 0.3}, {"f_star": 0.3}], ids=str)
def test_nothing_is_claimed_below_the_doubt_in_f_star(doubt):
    made = result([0.2, 0.2, 0.2, 0.1])
    made.values.update(doubt)
    assert claims.logistic_claims([made])[0].outcomes["10 steps"] == ["tie"]


def test_steps_to_a_target():
    steps, errors = np.array([0, 10, 20]), np.array([1.0, 0.1, 0.001])
    found = [
        statistics.steps_to(target, steps, errors) for target in (2, 0.01, 0.001, 1e-9)
    ]
    np.testing.assert_allclose(found, [0, 15, 20, np.nan])

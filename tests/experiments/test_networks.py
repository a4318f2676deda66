"""The tasks and optimizers of `compare`, and its tuning."""

import collections
import csv

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend

from experiments import cli, methods
from experiments.networks import analysis, optimizers, presets, runs
from experiments.problems import regression, transformer
from experiments.problems.task import Task
from experiments.results import store
from experiments.results.job import Result, silent


def test_every_family_gets_the_same_tuning():
    jobs = presets.compare(None, 10, 3)
    assert len({job.key for job in jobs}) == len(jobs)
    for task in cli.TASKS:
        own = [job.settings for job in jobs if job.settings["problem"] == task]
        families = collections.Counter(s["method"].partition("(")[0] for s in own)
        assert (len(families), set(families.values())) == (10, {3})
        assert len({len(s["rates"]) for s in own}) == 1
        assert sum(s["advised"] for s in own) == 1


def test_the_search_sees_neither_the_last_two_tasks_nor_the_seeds():
    settings = [job.settings for job in presets.search(None, 10, 2)]
    assert {s["problem"] for s in settings} == {*cli.TASKS} - {
        "least-squares",
        "classifier",
    }
    assert min(s["first_seed"] for s in settings) >= 1000
    assert presets.ADVISED.name in {s["method"] for s in settings}


@pytest.mark.parametrize("kind", ["advised", "qhm", "last"])
def test_optimizers_match_a_numpy_loop(kind):
    setting = {
        "advised": presets.ADVISED,
        "qhm": optimizers.warmed_qhm(0.99, 0.9, 0.3),
        "last": optimizers.rms_last(methods.aggregated((0, 0.9, 0.99), 0.5)),
    }[kind]
    x, square, buffers = np.array([1.0, -3.0]), 0, np.zeros((3, 2))
    for k in range(20):
        square = 0.999 * square + 0.001 * x**2
        rms = np.sqrt(square / (1 - 0.999 ** (k + 1)))
        beta = 0.99 if kind == "last" else 1 - 1 / (10 + 90 * min(1, k / 12))
        betas = np.array([0, 0.9, beta])
        buffers = betas[:, None] * buffers + (x if kind == "last" else x / rms)
        steps = {
            "advised": (1 - betas) ** 0.25 @ buffers / 3,
            "qhm": 0.1 * buffers[0] + 0.9 * (1 - beta) * buffers[2],
            "last": (1 - betas) ** 0.5 @ buffers / 3 / rms,
        }
        x = x - 0.01 * steps[kind]
    options = {
        name: jnp.asarray(value, float) for name, value in setting.options.items()
    }
    found, _ = descend(setting.factory(0.01, 40, **options), jnp.array([1.0, -3.0]), 20)
    np.testing.assert_allclose(found, x, rtol=1e-4)


def test_the_pinns_source_belongs_to_its_solution(monkeypatch):
    exact = lambda _, x: jnp.sin(np.pi * x) + jnp.sin(3 * np.pi * x) / 3
    monkeypatch.setattr(regression, "_solution", exact)
    scores = regression.PINN.measure(None, None, regression.PINN.data())
    assert max(scores.values()) < 1e-6


def test_the_transformer_cannot_see_what_it_predicts():
    """Changing the second character changes every prediction but the first."""
    params = transformer.init(jax.random.key(0))
    windows = np.tile(np.arange(transformer.CONTEXT + 1), (transformer.SYMBOLS, 1, 1))
    windows[:, 0, 1] = np.arange(transformer.SYMBOLS)
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            transformer, "cross_entropy", lambda logits, _: seen.append(logits)
        )
        transformer.score(params, windows[:, 0])
    spread = np.ptp(seen[0], axis=0).max(axis=1)
    assert spread[0] < 1e-5 < spread[1:].min()


def test_held_out_rows_are_not_trained_on():
    data = regression.PINN.data()
    points = np.concatenate([data[name][0] for name in ("pool", "validation", "test")])
    assert len(np.unique(points)) == len(points)


@pytest.mark.parametrize("first", [2.0**-5, 4.0], ids=["too low", "too high"])
def test_a_grid_is_widened_until_its_best_rate_is_inside(first):
    """One step of descent on half a square is exact at a rate of 1."""
    data = lambda: dict.fromkeys(("train", "validation", "test"), (np.zeros(2),))
    task = Task(
        {"problem": "bowl", "batch": 1}, data, lambda _: 1.0, lambda x, _: x**2 / 2
    )
    protocol = runs.Protocol(steps=1, seeds=1, block=2, widens=True)
    job = runs.job(
        task, optimizers.as_shipped("sgd", optax.sgd), [first, 2 * first], protocol
    )
    result = Result(job.settings, job.compute(silent), {})
    rates = analysis.rates(result)
    assert (rates[analysis.chosen(result)], analysis.at_edge(result)) == (1, False)
    np.testing.assert_array_equal(np.diff(np.log2(rates)), 1)
    np.testing.assert_allclose(analysis.validation(result), (1 - rates) ** 2 / 2, 1e-6)


@pytest.mark.parametrize("name", ["compare", "search"])
def test_command(command, tmp_path, monkeypatch, name):
    few = [optimizers.momentum(methods.heavy_ball(0.9)), presets.ADVISED]
    monkeypatch.setattr(presets, "RIVALS", [*few, *map(optimizers.adam, (0.8, 0.9))])
    monkeypatch.setattr(presets, "CANDIDATES", few[:1])
    monkeypatch.setitem(
        presets._TASKS, "pinn", presets._TASKS["least-squares"]
    )  # Quicker.
    arguments = name, "--task", "pinn", "--steps", 20, "--seeds", 2, "--out", tmp_path
    shown = command(*arguments)
    assert command("redraw", tmp_path) == shown

    found = {}
    for result in store.load(tmp_path)[1]:
        validation = result.values["validation"][..., -1].mean(axis=0)
        i = np.nanargmin(validation)
        found[result.settings["method"]] = (
            validation[i],
            result.values["test"][:, i, -1].mean(),
        )
    adam = min(errors for method, errors in found.items() if method.startswith("Adam"))
    split = int(name == "compare")  # The search must not read the test split.
    for row in csv.DictReader(
        (tmp_path / "summary.csv").read_text("utf-8").splitlines()
    ):
        expected = found[row["method"]][split] / adam[split]
        assert float(row["over_adam"]) == pytest.approx(expected, rel=1e-5)

"""The tasks and optimizers of `compare`, and its tuning."""

import collections
import csv
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import descend

from agghb_optax import aggadam, aggmuon
from experiments.compare import report, rounds
from experiments.errors import InputError
from experiments.networks import (
    optimizers,
    settings,
    statistics,
    sweeps,
    tuned,
)
from experiments.networks.family import Role, family_of, fixed
from experiments.networks.request import Request
from experiments.networks.tasks import (
    SMALL_TASKS,
    TASKS,
    denoiser,
    poisson,
    regression,
    transformer,
)
from experiments.networks.tasks.examples import task_of_examples
from experiments.networks.tuned import Tuned
from experiments.results import store
from experiments.results.job import Result, silent
from experiments.switch import jobs as switch


def bowl(name):
    return task_of_examples(
        name,
        {"dataset": "none"},
        batch=1,
        make_splits=lambda: dict.fromkeys(
            ("train", "validation", "test"), (np.zeros(2),)
        ),
        init=lambda _: 1.0,
        score=lambda x, _: x**2 / 2,
        rate=2**-3,
        plain_rate=2**-1,
    )


BOWL = bowl("pinn")


def test_rivals_get_three_settings_or_more_and_ours_one():
    jobs = rounds.jobs(Request(None, None, 10, 3), [])
    assert len({job.key for job in jobs}) == len(jobs)
    for task in SMALL_TASKS:
        own = [j.settings["method"] for j in jobs if j.settings["problem"] == task]
        counts = collections.Counter(name.partition("(")[0] for name in own)
        assert tuple(counts) == rounds.FAMILY_NAMES
        assert all(n == 1 if x.startswith("agg") else n >= 3 for x, n in counts.items())


def test_a_settings_name_starts_with_its_family():
    for name in rounds.FAMILY_NAMES:
        names = optimizers.FAMILIES[name].points_by_name()
        assert {family_of(setting_name) for setting_name in names} == {name}


def test_an_entry_that_published_could_not_run_is_refused_at_once():
    yogi = settings.untuned("Yogi", optax.yogi)
    assert fixed(yogi).name == "Yogi"
    with pytest.raises(TypeError, match="weight_decay"):
        fixed(yogi, role=Role.MAIN)
    with pytest.raises(ValueError, match="pinn_points of SOAP lack its authors_point"):
        dataclasses.replace(optimizers.FAMILIES["SOAP"], authors_point=(0.9, 0.9))


def settle(family, error, names):
    """The settings that each task ends with, if its runs end with these errors."""
    done = []
    while len(done) < len(jobs := rounds.jobs(Request(names, [family], 10, 1), done)):
        values = lambda job: {"validation": np.full((1, 1, 1), error(job.settings))}
        done = [Result(job.settings, values(job), {}, job.key) for job in jobs]
    assert not rounds.unfinished(done)
    assert rounds.unfinished(done[1:]) == [f"{family} on {done[0].settings['problem']}"]
    return {
        task: [r.result.settings for r in own]
        for task, own in tuned.by_task(done).items()
    }


def test_a_best_setting_at_an_edge_brings_the_next():
    error = lambda s: 1 + abs(s["b1"] - 0.99) + abs(s["b2"] - 0.99)
    (tried,) = settle("Adam", error, ["pinn"]).values()
    assert [(s["b1"], s["b2"]) for s in tried[5:]] == [(0.99, 0.99), (0.997, 0.99)]
    assert len(settle("Muon", lambda _: 1, ["pinn"])["pinn"]) == 3


def test_soaps_b2_is_tuned_as_its_b1_is():
    error = lambda s: 1 + abs(s["b1"] - 0.98) + abs(s.get("b2", 0.99) - 0.9)
    (tried,) = settle("SOAP", error, ["pinn"]).values()
    assert min(tried, key=error)["method"] == "SOAP(0.98,0.9,Nesterov)"
    assert {s.get("b2", 0.99) for s in tried} == {0.8, 0.9, 0.95, 0.99, 0.999}


@pytest.mark.parametrize("b2", [0.5, 0.99])
def test_soap_gets_its_settings_b2(b2):
    """On a vector, SOAP is Adam that starts one step late."""
    setting = settings.soap(0.9, b2, nesterov=0)
    start = jnp.array([1.0, -3.0])
    found, _ = descend(setting.factory(0.3, 9, **setting.options), start, 9)
    expected, _ = descend(optax.adam(0.3, 0.9, b2), start, 8)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def seeds_by_task(seeds, done):
    jobs = rounds.jobs(
        Request(["image", "pinn", "pinn-2d"], ["aggadam"], 10, seeds), done
    )
    return [job.settings["seeds"] for job in jobs]


def test_the_pinns_get_ten_seeds_unless_the_user_or_an_older_folder_says_otherwise():
    assert seeds_by_task(None, []) == [3, 10, 10]
    assert seeds_by_task(2, []) == [2, 2, 2]
    (older,) = rounds.jobs(Request(["pinn"], ["aggmuon"], 10, 3), [])
    assert seeds_by_task(None, [Result(older.settings, {}, {})]) == [3, 3, 10]
    with pytest.raises(InputError, match="seeds: 3 there, 2 now"):
        seeds_by_task(2, [Result(older.settings, {}, {})])


@pytest.mark.parametrize(
    ("our_errors", "cell"),
    [([0.5, 0.6, 0.4], " 0.500 "), ([0.1, 0.1, 1.3], " ~0.500 ")],
)
def test_the_report_calls_a_noisy_difference_a_tie(tmp_path, our_errors, cell):
    errors = {"aggadam": our_errors, "Adam(0.9,0.99)": [1.0, 1.0, 1.0]}
    results = []
    for job in rounds.jobs(Request(["pinn"], None, 10, 3), []):
        if job.settings["method"] in errors:
            scores = np.tile(
                np.reshape(errors[job.settings["method"]], (3, 1, 1)), (4, 2)
            )
            values = dict.fromkeys(("train", "validation", "test"), scores)
            results.append(
                Result(job.settings, values | {"steps": np.array([0, 10])}, {})
            )
    lines = report.render(tmp_path, results).splitlines()
    assert cell in next(line for line in lines if "aggadam / tuned Adam" in line)


def test_so_does_the_best_setting_for_all_tasks():
    slopes = {"pinn": 9, "image": -1}
    error = lambda s: np.exp(slopes[s["problem"]] * s["beta"])
    tried = settle("Muon", error, list(slopes))
    assert {s["beta"] for s in tried["pinn"]} == {0.5, 0.8, 0.9, 0.95, 0.98}
    assert {s["beta"] for s in tried["image"]} >= {0.5, 0.999}


@pytest.mark.parametrize(
    ("task", "exact"),
    [
        (poisson.LINE, lambda x: jnp.sin(np.pi * x) + jnp.sin(3 * np.pi * x) / 3),
        (
            poisson.SQUARE,
            lambda x: jnp.sin(np.pi * x[:, :1]) * jnp.sin(2 * np.pi * x[:, 1:]),
        ),
    ],
)
@pytest.mark.slow
def test_a_pinns_source_belongs_to_its_solution(monkeypatch, task, exact):
    data, key = sweeps.cached_data(task), jax.random.key(0)
    for factor, error in ((1, 0), (0, 1)):
        monkeypatch.setattr(poisson, "_solution", lambda _, x, c=factor: c * exact(x))
        errors = *task.errors(None, data).values(), task.loss(None, data, key=key)
        np.testing.assert_allclose(errors, error, rtol=0.3, atol=1e-6)


def test_the_denoiser_convolves():
    x, kernel = (np.random.default_rng(0).normal(size=(3, n, 5, 5)) for n in (5, 3))
    kernel, layout = kernel.astype("f"), ("NHWC", "HWIO", "NHWC")
    expected = jax.lax.conv_general_dilated(
        x.astype("f"), kernel, (1, 1), "VALID", dimension_numbers=layout
    )
    np.testing.assert_allclose(denoiser.convolve(x, kernel), expected, atol=1e-4)


def test_the_large_transformer_is_large_and_does_not_exhaust_its_text():
    task = transformer.LARGE
    shapes = jax.tree.leaves(jax.eval_shape(task.init, jax.random.key(0)))
    assert sum(x.size for x in shapes) >= 250_000
    assert len(task.load(None)["pool"][0]) > 4 * 2000 * task.describe()["batch"]


def test_the_noisy_twin_differs_by_its_noise():
    tasks = regression.LEAST_SQUARES, regression.NOISY_LEAST_SQUARES
    (rows, exact), (same, noisy) = (task.load(None)["pool"] for task in tasks)
    np.testing.assert_array_equal(rows, same)
    assert np.std(noisy - exact) == pytest.approx(0.1, rel=0.02)
    assert np.std(exact) == pytest.approx(1.6, rel=0.3)


def test_muon_gets_the_matrices_of_aggmuons_default_and_the_kernels():
    params = [jnp.ones(s) for s in ((4, 9), (9, 3), (9,), (3, 3, 3, 4), (3, 3, 9, 3))]
    chosen = [axes is not None for axes in settings.matrices(params)]
    default = [
        nu == optax.MaskedNode() if isinstance(nu, tuple) else False
        for nu in aggmuon(1).init(params).nu
    ]
    assert (chosen[:3], chosen[3:]) == (default[:3], [True, False])


def test_schedule_free_keeps_its_rate_and_is_scored_at_its_average():
    protocol, key = sweeps.usual_protocol(40, 1), jax.random.key(0)
    setting = settings.schedule_free(0.9)
    given = sweeps.hyperparams(setting, np.array([0.1, 0.1]))
    _, found, _ = sweeps.program(BOWL, setting.factory, protocol)(
        1.0, key, given, sweeps.cached_data(BOWL)
    )
    x, state = descend(
        optax.contrib.schedule_free_adamw(0.1, 2, b2=0.99), jnp.ones(()), 40
    )
    expected = optax.contrib.schedule_free_eval_params(state, x)
    np.testing.assert_allclose(found[0, -1], expected, rtol=1e-3)


@pytest.mark.slow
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


def test_the_transformer_attends_and_normalises():
    qkv = np.random.default_rng(0).normal(size=(3, 5, transformer.HEADS, 12))
    qkv = qkv.astype(np.float32)
    q, k, v = np.split(qkv, 3, axis=-1)
    expected = jax.nn.dot_product_attention(q, k, v, is_causal=True)
    found = transformer._attend(qkv.reshape(3, 5, -1))
    np.testing.assert_allclose(found, expected.reshape(3, 5, -1), atol=1e-5)
    rms = np.sqrt(np.mean(qkv**2, axis=-1, keepdims=True))
    np.testing.assert_allclose(transformer._normalise(qkv), qkv / rms, rtol=1e-4)


def test_held_out_rows_are_not_trained_on(x64):
    data = poisson.LINE.load(None)
    points = np.concatenate([data[name][0] for name in ("pool", "validation", "test")])
    assert len(np.unique(points)) == len(points)


@pytest.mark.parametrize("first", [2.0**-5, 4.0], ids=["too low", "too high"])
def test_a_grid_is_widened_until_its_best_rate_is_inside(first):
    """One step of descent on half a square is exact at a rate of 1."""
    protocol = sweeps.Protocol(steps=1, seeds=1, block=2, widens=True)
    job = sweeps.job(
        BOWL, settings.untuned("sgd", optax.sgd), [first, 2 * first], protocol
    )
    run = Tuned(Result(job.settings, job.compute(silent), {}))
    rates = run.rates
    assert (run.best_rate, run.is_at_grid_edge) == (1, False)
    np.testing.assert_array_equal(np.diff(np.log2(rates)), 1)
    np.testing.assert_allclose(run.validation_by_rate, (1 - rates) ** 2 / 2, 1e-6)


@pytest.mark.slow
def test_command(command, tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, "pinn", BOWL)  # Quicker.
    arguments = (
        "compare",
        "--task",
        "pinn",
        "--steps",
        20,
        "--seeds",
        2,
        "--out",
        tmp_path,
    )
    assert "the best" in command(*arguments, "--family", "aggadam")
    shown = command(*arguments, "--family", "Adam")  # The folder gains a family.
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
    for row in csv.DictReader(
        (tmp_path / "summary.csv").read_text("utf-8").splitlines()
    ):
        expected = found[row["method"]][1] / adam[1]
        assert float(row["over_adam"]) == pytest.approx(expected, rel=1e-5)


def test_switch_runs_ours_at_the_peers_tuned_rate(command, tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, "pinn", BOWL)
    monkeypatch.setattr(switch, "SCHEDULES", ("constant",))
    monkeypatch.setattr(switch, "SHORT_RUN_DIVISOR", 1)
    shown = command(
        "switch",
        "--task=pinn",
        "--family=aggadam",
        "--steps=9",
        "--seeds=1",
        "--out",
        tmp_path,
    )
    assert command("redraw", tmp_path) == shown

    def last_error(optimizer):
        return float(descend(optimizer, jnp.ones(()), 9)[0] ** 2 / 2)

    adam_errors = {
        2.0**k: last_error(optax.adam(2.0**k, b2=0.99)) for k in (-4, -3, -2)
    }
    adam_rate = min(adam_errors, key=adam_errors.get)
    text = (tmp_path / "summary.csv").read_text("utf-8")
    kept, halved, *_ = csv.DictReader(text.splitlines())
    for row, rate in ((kept, adam_rate), (halved, adam_rate / 2)):
        assert float(row["learning_rate"]) == rate
        expected = last_error(aggadam(rate)) / adam_errors[adam_rate]
        assert float(row["over_peer"]) == pytest.approx(expected, rel=1e-3)


def test_switch_has_both_lengths_and_schedules_and_more_seeds_on_a_pinn():
    jobs = switch.jobs(Request(["image", "pinn"], ["aggsoap"], 2000, None), [])
    stored = [job.settings for job in jobs]
    assert {(s["problem"], s["seeds"]) for s in stored} == {("image", 3), ("pinn", 10)}
    assert [(s["steps"], s["schedule"], s["family"]) for s in stored[:8]] == [
        (steps, schedule, peer)
        for steps in (200, 2000)
        for schedule in ("cosine", "constant")
        for peer in ("Adam", "SOAP")
    ]


def test_a_difference_must_exceed_twice_its_standard_error():
    """The differences -1 and 1 about their mean have a standard error of 1."""
    errors = np.array([10.0, 20.0])
    assert statistics.differ(errors + np.array([1.1, 3.1]), errors)
    assert not statistics.differ(errors + np.array([0.9, 2.9]), errors)
    assert not statistics.differ(errors[:1], 2 * errors[:1])


@pytest.mark.slow
def test_the_report_repeats_tasks_that_have_other_families(
    command, tmp_path, monkeypatch
):
    shared, commands = ["--steps=2", "--seeds=1"], []
    for task, family in (("image", "aggadam"), ("pinn", "aggmuon")):
        monkeypatch.setitem(TASKS, task, bowl(task))
        commands.append(["compare", f"--task={task}", *shared, f"--family={family}"])
        command(*commands[-1], "--out", tmp_path)
    lines = (tmp_path / "report.md").read_text("utf-8").splitlines()
    assert [line.split()[3:] for line in lines if "python -m" in line] == commands

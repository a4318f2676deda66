"""The published benchmarks, their protocol, and their command."""

import csv
import dataclasses
import hashlib
import itertools
import re
import shutil
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from oracle import descend
from scipy import integrate
from scipy.special import erf, softmax

from agghb_optax import aggadam
from experiments.__main__ import main
from experiments.data import shakespeare_text
from experiments.errors import InputError
from experiments.networks import lbfgs, recipe, training
from experiments.networks.optimizers import FAMILIES
from experiments.networks.request import Request
from experiments.networks.tasks import TASKS, burgers, mnist1d, rathore, shakespeare
from experiments.published import figures, jobs, protocol
from experiments.published.protocol import Choice, Contender, Study
from experiments.results import store
from experiments.results.job import Job, silent

KEY = jax.random.key(0)


def size(params):
    return sum(x.size for x in jax.tree.leaves(params))


# Burgers


@pytest.mark.slow
def test_the_exact_solution_matches_a_spectral_solver():
    """The solution is odd and periodic, so a Fourier series solves it too."""
    x = np.linspace(-1, 1, 2048, endpoint=False)
    wavenumbers = np.pi * np.arange(1025)

    def rate_of_change(t, u):
        flux = -0.5j * wavenumbers * np.fft.rfft(u**2)
        return np.fft.irfft(flux - burgers.VISCOSITY * wavenumbers**2 * np.fft.rfft(u))

    times = np.array([0.0, 0.25, 0.5, 1.0])
    solved = integrate.solve_ivp(
        rate_of_change, (0, 1), -np.sin(np.pi * x), "RK23", times, rtol=1e-7, atol=1e-9
    )
    exact = burgers.exact_solution(x[:, None], times[None])
    np.testing.assert_allclose(exact, solved.y, atol=1e-5)


def test_the_network_meets_the_conditions():
    layers, line = burgers.BURGERS.init(KEY), jnp.linspace(0, 1, 5)
    start = burgers.solution(layers, line, 0 * line)
    np.testing.assert_allclose(start, -np.sin(np.pi * line), atol=1e-6)
    for end in (-1, 1):
        boundary = burgers.solution(layers, jnp.full(5, end, float), line)
        np.testing.assert_allclose(boundary, 0, atol=1e-6)


def test_the_residual_vanishes_on_a_known_solution_alone():
    x, t = jnp.linspace(-0.01, 0.01, 9), jnp.linspace(0, 0.01, 9)
    for viscosity, is_solution in ((burgers.VISCOSITY, True), (0.01, False)):
        wave = lambda x, t, nu=viscosity: 0.5 - jnp.tanh((x - t / 2) / (2 * nu))
        assert (abs(burgers.residual(wave, x, t)).max() < 1e-3) == is_solution


# The PINNs of Rathore et al.


def bump(x):
    return jnp.exp(-((x - np.pi) ** 2) / (2 * (np.pi / 4) ** 2))


SOLUTIONS = {
    "convection": lambda x, t: jnp.sin(x - 40 * t),
    "reaction": lambda x, t: 1 / (1 + (1 / bump(x) - 1) * jnp.exp(-5 * t)),
    "wave": lambda x, t: sum(
        size * (jnp.sin(k * (x + 2 * t)) + jnp.sin(k * (x - 2 * t))) / 2
        for size, k in ((1, np.pi), (0.5, 5 * np.pi))
    ),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_only_the_exact_solution_has_no_loss(name):
    exact = SOLUTIONS[name]
    x, t, stored = TASKS[name].load(None)["test"]
    np.testing.assert_allclose(stored, exact(x, t), atol=1e-4)
    objective = getattr(rathore, f"_{name}_objective")
    loss = lambda u: jax.jit(objective, static_argnums=0)(u, KEY)
    assert loss(exact) < 1e-7
    assert loss(lambda x, t: exact(x, 1.1 * t)) > 1e-3  # It misses the equation.
    assert loss(lambda x, t: exact(x, t + 0.1)) > 1e-3  # It misses the start.


# MNIST-1D


@pytest.mark.parametrize(("length", "width"), [(40, 5), (19, 3), (10, 3)])
def test_the_convolution_is_xlas(length, width):
    rng = np.random.default_rng(0)
    x, kernel = (
        rng.normal(size=s).astype("f") for s in ((2, length, 3), (width, 3, 4))
    )
    expected = jax.lax.conv_general_dilated(
        x, kernel, (2,), [(1, 1)], dimension_numbers=("NWC", "WIO", "NWC")
    )
    found = mnist1d.convolve(x, kernel.reshape(-1, 4), width)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_tuning_sees_nothing_of_the_test_set():
    data = mnist1d.load(None)
    rows = lambda data, name: {row.tobytes() for row in np.asarray(data[name])}
    tuning = mnist1d.hold_out(data)
    assert data["train_signals"].shape == (4000, 40)
    assert not rows(tuning, "train_signals") & rows(tuning, "test_signals")
    assert rows(tuning, "test_signals") < rows(data, "train_signals")
    assert size(mnist1d.init(KEY)) == 150 + 2 * 1900 + 1260


# Shakespeare


def numpy_logits(params, tokens):
    """One window, one head at a time."""
    norm = lambda x, scale: (
        (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5) * scale
    )
    x = params["symbols"][tokens] + params["positions"]
    for layer in params["layers"]:
        q, k, v = np.split(norm(x, layer["attention_norm"]) @ layer["qkv"], 3, axis=1)
        heads = []
        for columns in np.split(np.arange(128), 4):
            scores = q[:, columns] @ k[:, columns].T / 32**0.5
            scores[np.triu_indices(64, 1)] = -np.inf
            heads.append(softmax(scores, axis=1) @ v[:, columns])
        x = x + np.hstack(heads) @ layer["attention_out"]
        hidden = norm(x, layer["mlp_norm"]) @ layer["mlp_in"]
        x = x + hidden * (1 + erf(hidden / 2**0.5)) / 2 @ layer["mlp_out"]
    return norm(x, params["final_norm"]) @ params["symbols"].T


@pytest.mark.slow
def test_the_gpt_matches_a_numpy_loop():
    params = jax.tree.map(lambda x: 5 * np.asarray(x), shakespeare.init(KEY))
    tokens = np.random.default_rng(0).integers(65, size=(2, 64))
    assert size(params) == 804_096
    found = jax.jit(shakespeare.logits)(params, tokens)
    np.testing.assert_allclose(found[1], numpy_logits(params, tokens[1]), atol=0.02)


def test_the_schedule_is_the_recipes():
    schedule = TASKS["shakespeare"].published.recipe.schedule(2000)
    rates = [float(schedule(step)) for step in (50, 100, 1050, 2000)]
    np.testing.assert_allclose(rates, [0.5, 1, 0.55, 0.1], rtol=1e-5)


def test_the_text_is_split_as_in_the_recipe(data_dir):
    data = shakespeare.load(data_dir)
    assert data["train"].shape == (1_003_854,)
    assert data["validation"].shape == (111_539 // 64, 65)
    assert data["train"].max() == 64


def test_another_text_is_refused_but_not_other_line_endings(tmp_path, monkeypatch):
    digest = hashlib.sha256(b"To be\n").hexdigest()
    monkeypatch.setattr(shakespeare_text, "SHA256", digest)
    (tmp_path / "tinyshakespeare.txt").write_bytes(b"To be\r\n")
    assert shakespeare_text.load(tmp_path) == "To be\n"
    (tmp_path / "tinyshakespeare.txt").write_bytes(b"Not to be\n")
    with pytest.raises(InputError, match="is not tinyshakespeare"):
        shakespeare_text.load(tmp_path)


# The protocol


def finish(task, family, error):
    """The study once all its runs are done, if they end with these errors."""
    contenders = protocol.contenders(TASKS[task], FAMILIES[family])
    study = Study(TASKS[task], contenders, 3, {})
    while not study.is_done():
        add_results(study, study.wanted_runs(), error)
    return study


def add_results(study, runs, error):
    for run in runs:
        study.results[run] = dict.fromkeys(("validation", "test"), error(run))


def test_a_grid_grows_until_its_best_rate_is_inside():
    for family, best in {"Adam": 3.2e-2, "SOAP": 4e-3, "aggmuon": 1e-3}.items():
        error = lambda run, best=best: 1 + abs(np.log(run.rate / best))
        study = finish("shakespeare", family, error)
        assert study.tuned().rate == best
        assert study.test_errors(study.tuned()).tolist() == [1, 1, 1]
    rates = [choice.rate for choice in study.grid(Contender("aggmuon"))]
    assert rates == [5e-4, 1e-3, 2e-3, 4e-3, 8e-3]


def test_a_diverged_run_is_never_the_best_and_a_rival_may_choose_its_momentum():
    def error(run):
        return np.nan if run.rate > 4e-3 else (2 - sum(run.contender.point)) / run.rate

    muon, soap = (finish("burgers", family, error) for family in ("Muon", "SOAP"))
    assert muon.tuned() == Choice(Contender("Muon", (0.99,)), 4e-3)
    assert soap.tuned().contender.name == "SOAP(0.99,0.99)"
    assert soap.at_authors_point() == Choice(Contender("SOAP", (0.95, 0.95)), 4e-3)
    assert len(soap.test_errors(soap.at_authors_point())) == 3


def shortest_percent(error):
    ours, peer = (finish("mnist1d", family, error) for family in ("aggadam", "Adam"))
    while todo := {*protocol.shortening(ours, peer).runs} - {*ours.results}:
        add_results(ours, todo, error)
    return protocol.shortening(ours, peer).percent


@pytest.mark.parametrize(
    ("speed", "percent"), [(3, 40), (1, 100), (20, 10), (0.9, None)]
)
def test_the_shortest_run_that_reaches_the_peer(speed, percent):
    def error(run):
        work = run.percent * (speed if run.contender.family == "aggadam" else 1)
        return (1 + abs(np.log(run.rate / 1e-2))) / work

    assert shortest_percent(error) == percent


def test_no_run_reaches_a_peer_that_diverged():
    error = lambda run: np.nan if run.contender.family == "Adam" else 1.0
    assert shortest_percent(error) is None


# The command


def test_jobs_run_on_the_devices_at_once(tmp_path):
    both_started = threading.Barrier(2, timeout=30)

    def compute(progress):
        both_started.wait()
        (device,) = jnp.zeros(1).devices()
        return {"device": device.id}

    pair = [Job(key, {}, compute) for key in "ab"]
    store.compute(tmp_path, "pair", pair, jax.devices()[:2])
    assert {r.values["device"] for r in store.load(tmp_path)[1]} == {0, 1}


def test_a_job_that_reads_the_clock_runs_after_the_others_in_the_main_thread(tmp_path):
    seen = []
    compute = lambda _: seen.append(threading.current_thread().name) or {}
    trio = [Job(key, {}, compute, runs_alone=key == "a") for key in "abc"]
    store.compute(tmp_path, "trio", trio, jax.devices()[:2])
    assert seen.index(threading.current_thread().name) == 2


def bowl(name, curvatures=1.0):
    """The task of this name, with a quadratic in place of its model."""
    error = lambda x, _: jnp.sum(curvatures * x**2) / 2
    publication = TASKS[name].published
    constant = publication.recipe._replace(schedule=recipe.constant)
    return dataclasses.replace(
        TASKS[name],
        load=lambda _: {},
        init=lambda _: jnp.ones_like(curvatures),
        loss=lambda x, data, key: error(x, data),
        errors=lambda x, data: dict.fromkeys(("validation", "test"), error(x, data)),
        rate=0.25,
        publication=dataclasses.replace(
            publication, curve_error=error, recipe=constant
        ),
    )


@pytest.mark.slow
def test_lbfgs_follows_adam_until_the_time_of_aggsoap_is_up(monkeypatch):
    """Each look at this clock takes a second, and a run of aggsoap takes 20."""
    clock = types.SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(lbfgs, "time", clock)
    monkeypatch.setattr(training, "step_timer", lambda *_: lambda: 0.2)
    task = bowl("burgers", jnp.logspace(-3, 0, 5))
    adam = FAMILIES["Adam+L-BFGS"].first_settings()[0]
    trainer = lbfgs.Trainer(task, {}, adam, full_steps=100)
    values = trainer.train(lbfgs.Phases(0.3, 512), 1e-3, 0, silent)
    assert values["seconds"].tolist() == list(range(0, 21, 2))
    assert np.diff(values["steps"]).tolist() == [50] * 3 + [20] * 7
    x, _ = descend(
        optax.adam(1e-3, b2=0.99),
        jnp.ones(5),
        150,
        jax.grad(lambda x: task.loss(x, {}, KEY)),
    )
    assert values["curve"][3] == pytest.approx(float(task.loss(x, {}, KEY)), rel=1e-3)
    assert values["test"] < 1e-12


@pytest.fixture
def pretend(monkeypatch):
    """Replaces the training. Returns its calls, and the rules that interrupt it."""
    calls, stop = [], []

    def train(task, data, setting, rate, seed, steps, progress):
        if any(stop_now(task.name, seed) for stop_now in stop):
            raise KeyboardInterrupt
        calls.append((task.name, setting.family, steps))
        error = (1 + abs(np.log(rate / task.rate))) / steps
        curve = {"steps": np.array([0, steps]), "curve": np.array([9, error])}
        return {"validation": error, "test": error} | curve

    monkeypatch.setattr(training, "train", train)
    monkeypatch.setattr(training, "step_timer", lambda *_: lambda: 1e-3)
    monkeypatch.setattr(figures, "curves", lambda *_: Figure())
    for name in ("shakespeare", "burgers"):
        with_no_data = dataclasses.replace(TASKS[name], load=lambda _: {})
        monkeypatch.setitem(TASKS, name, with_no_data)
    return calls, stop


@pytest.mark.parametrize(
    "first_seed_to_fail", [0, 1], ids=["no result", "some results"]
)
def test_after_an_interruption_a_smaller_command_does_what_is_asked(
    command, refusal, tmp_path, pretend, first_seed_to_fail
):
    calls, stop = pretend
    large = ["published", "--task=shakespeare", "--family=Muon", "--out", str(tmp_path)]
    stop.append(lambda task, seed: task == "shakespeare" and seed >= first_seed_to_fail)
    assert main(large) == 130
    calls.clear()
    small = "published", "--task=burgers", "--family=aggsoap", "--steps=20"
    shown = command(*small, "--out", tmp_path)
    assert {*calls} == {("burgers", "aggsoap", 20)}
    assert ("Unfinished, and left out: Muon" in shown) == bool(first_seed_to_fail)
    assert command(*small, "--out", tmp_path) == shown
    assert "full_steps: 20 there, 9 now" in refusal(
        *small, "--steps=9", "--out", tmp_path
    )
    stop.clear()
    shown = command(*large)
    assert "Muon(0.95)" in shown and "aggsoap" in shown and "Unfinished" not in shown


def test_a_family_that_lacks_a_contender_is_not_called_tuned(
    command, tmp_path, pretend
):
    arguments = "published", "--task=burgers", "--seeds=1", "--out", tmp_path
    command(*arguments, "--family=Muon")
    for pattern in ("*Muon(0.99)*", "*timing*"):
        for path in (tmp_path / "runs").glob(pattern):
            path.unlink()
    assert "left out: Muon" in command(*arguments, "--family=aggmuon")


def test_a_folder_gains_a_peer_and_times_both_together(command, tmp_path, pretend):
    calls, _ = pretend
    arguments = "published", "--task=shakespeare", "--steps=20", "--out", tmp_path
    assert "aggsoap / SOAP" not in command(*arguments, "--family=aggsoap")
    calls.clear()
    shown = command(*arguments, "--family=SOAP", "--seeds=2")
    assert re.search(r"aggsoap / SOAP +\| ~1.00 +\| 20 of 20", shown)
    assert {steps for _, family, steps in calls if family == "aggsoap"} == {
        10,
        14,
        16,
        18,
    }
    assert protocol.step_seconds(store.load(tmp_path)[1]).keys() == {"aggsoap", "SOAP"}


def test_an_older_folder_gains_aggsoap(command, tmp_path, pretend):
    calls, _ = pretend
    stored = Path(__file__).with_name("results-v1") / "published"
    folder = shutil.copytree(stored, tmp_path / "old")
    flags = "--task=burgers", "--steps=20", "--seeds=2", "--family=aggsoap"
    shown = command("published", *flags, "--out", folder)
    assert "aggsoap / SOAP" in shown and "aggmuon / Muon" in shown
    assert {family for _, family, _ in calls} == {"aggsoap"}
    for path in (stored / "runs").iterdir():
        assert (folder / "runs" / path.name).read_bytes() == path.read_bytes()


def test_the_baseline_of_the_pinns_is_refused_elsewhere(refusal, tmp_path):
    flags = "--task=mnist1d", "--family=Adam+L-BFGS", "--out", tmp_path
    assert "only on a PINN" in refusal("published", *flags)


@pytest.mark.slow
def test_the_command_resumes_redraws_and_matches_a_plain_loop(
    command, refusal, tmp_path, monkeypatch, lenient_in_threads
):
    monkeypatch.setitem(TASKS, "shakespeare", bowl("shakespeare"))
    two_devices = jax.devices()[:2]
    monkeypatch.setattr(jax, "devices", lambda: two_devices)
    arguments = "published", "--task=shakespeare", "--seeds=1", "--out", tmp_path
    shown = command(*arguments, "--steps=5")
    assert command("redraw", tmp_path) == shown
    assert "full_steps: 5 there, 6 now" in refusal(*arguments, "--steps=6")
    (tmp_path / "runs/shakespeare-aggadam-0.25-seed0.npz").unlink()
    assert command(*arguments, "--steps=5") == shown

    rows = csv.DictReader((tmp_path / "summary.csv").read_text("utf-8").splitlines())
    errors = {(r["method"], r["learning_rate"], r["steps"]): r["error"] for r in rows}
    for key, optimizer in (
        (("aggadam", "0.001", "5"), aggadam(1e-3)),
        (("Adam(0.9,0.99)", "0.25", "5"), optax.adam(0.25, b2=0.99)),
    ):
        x, _ = descend(optimizer, jnp.ones(()))
        assert float(errors[key]) == pytest.approx(float(x**2 / 2), rel=1e-3)
    assert (tmp_path / "figures/published.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("shakespeare", "aggmuon"),
        ("mnist1d", "Muon"),
        ("burgers", "SOAP"),
        ("wave", "aggsoap"),
    ],
)
def test_a_few_steps_of_each_benchmark_lower_its_error(
    request, monkeypatch, name, family
):
    monkeypatch.setattr(shakespeare, "LAYERS", 2)  # Fewer layers compile sooner.
    folder = request.getfixturevalue("data_dir") if name == "shakespeare" else None
    steps = 10 if name == "shakespeare" else 200
    planned = jobs.Planner(Request([name], [family], steps, 1), folder).jobs([])
    job = planned[0]
    values = job.compute(lambda *_: None)
    assert values["test"] < 0.9 * values["curve"][0]

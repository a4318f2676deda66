"""Results on disk: resumed, redrawn, never mixed, and readable in later releases."""

import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.__main__ import main
from experiments.paper import logreg
from experiments.results import store
from experiments.results.job import Job
from experiments.switch import jobs as switch
from experiments.theory import certified

STORED = Path(__file__).with_name("results-v1")


@pytest.fixture
def arguments(small_file, tmp_path):
    problems = ["--problem", "convex", "--problem", "nonconvex"]
    return [
        "logreg",
        str(small_file),
        *problems,
        "--steps",
        "5",
        "--out",
        str(tmp_path / "o"),
    ]


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()}


@pytest.mark.slow
def test_interrupted_run_goes_on(
    arguments, command, refusal, tmp_path, monkeypatch, capsys
):
    calls, real = [], logreg.curves

    def curves(problem, *rest):
        calls.append("nonconvex" if problem.lam else "convex")
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(problem, *rest)

    monkeypatch.setattr(logreg, "curves", curves)
    assert main(arguments) == 130
    assert "goes on" in capsys.readouterr().err
    assert "nonconvex is missing" in refusal("redraw", tmp_path / "o")
    resumed = command(*arguments)
    assert calls == ["convex", "nonconvex", "nonconvex"]
    assert resumed.split("The report")[0] in command(
        *arguments, "--out", tmp_path / "p"
    )


@pytest.mark.slow
def test_other_settings_or_data_are_refused(
    arguments, command, refusal, small_file, tmp_path
):
    command(*arguments)
    before = contents(tmp_path / "o")
    assert "steps: 5 there, 6 now" in refusal(*arguments, "--steps", 6)
    assert "dtype" in refusal(*arguments, "--float32")
    assert "grid" in refusal(*arguments, "--grid", "1")
    assert "methods" in refusal(*arguments, "--betas", "0.5")
    assert "experiment" in refusal("theory", "--out", tmp_path / "o")
    small_file.write_text(small_file.read_text() + "+1 1:1\n")
    assert "sha256" in refusal(*arguments)
    assert contents(tmp_path / "o") == before


def test_foreign_files_are_left_alone(arguments, refusal, tmp_path):
    (tmp_path / "o").mkdir()
    for name, cause in (
        ("summary.csv", "unknown origin"),
        ("settings.json", "not written"),
    ):
        (tmp_path / "o" / name).write_text("[1]")
        assert cause in refusal(*arguments)
    assert set(contents(tmp_path / "o").values()) == {b"[1]"}
    assert "no results" in refusal("redraw", tmp_path / "absent")


@pytest.mark.slow
def test_damaged_or_swapped_results_are_noticed(arguments, command, refusal, tmp_path):
    command(*arguments)
    path, other = (tmp_path / f"o/runs/{name}.npz" for name in ("convex", "nonconvex"))
    path.write_bytes(path.read_bytes()[:200])
    assert "convex.npz is damaged" in refusal(*arguments)
    shutil.copy(other, path)
    assert "other settings" in refusal(*arguments)


def test_one_command_at_a_time(arguments, refusal, tmp_path):
    with store.locked(tmp_path / "o"):
        assert "another command" in refusal(*arguments)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), store.atomic(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_a_full_disk_is_named(arguments, refusal, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert f"{tmp_path / 'o/settings.json'}: No space left" in refusal(*arguments)


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("demo", "convex"),
        ("theory", "convex"),
    ],
)
@pytest.mark.slow
def test_format_1_resumes(command, tmp_path, monkeypatch, name, missing):
    # Any positive number stands in for the long search for certified rates. The stored
    # folder has none to compare with, and test_theory checks the real ones.
    monkeypatch.setattr(certified, "slowness", lambda betas, ratio: ratio)
    folder = shutil.copytree(STORED / name, tmp_path / name)
    (folder / f"runs/{missing}.npz").unlink()
    stored = {result.key: result for result in store.load(STORED / name)[1]}
    options = {
        k: v for k, v in stored[missing].settings.items() if k in ("steps", "seeds")
    }
    command(name, *(f"--{k}={v}" for k, v in options.items()), "--out", folder)
    found = {result.key: result for result in store.load(folder)[1]}
    measure = {
        "demo": "loss",
        "theory": "error",
    }.get(name, "train")
    for key, result in stored.items():
        if measure in result.values:  # At the least rates, which are not chaotic.
            pair = (r.values[measure][:, :2] for r in (found[key], result))
            np.testing.assert_allclose(*pair, rtol=1e-4)


@pytest.mark.cpu
@pytest.mark.slow
def test_ctrl_c_gives_one_line_and_status_130(tmp_path):
    # A shell's background jobs inherit an ignored SIGINT.
    code = "import runpy, signal; signal.signal(signal.SIGINT, signal.SIG_DFL); "
    code += "runpy.run_module('experiments', run_name='__main__')"
    command = [
        sys.executable,
        "-c",
        code,
        "demo",
        "--steps=99999999",
        "--out",
        tmp_path,
    ]
    root = Path(__file__).parents[2]
    with subprocess.Popen(
        command, cwd=root, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stderr.read(2)  # The progress bar has appeared.
            child.send_signal(signal.SIGINT)
            lines = child.communicate(timeout=60)[1].splitlines()
        finally:
            child.kill()
    assert child.returncode == 130
    assert [line[:18] for line in lines if line and "|" not in line] == [
        "error: interrupted"
    ]


@pytest.mark.slow
def test_a_folder_with_three_seeds_and_one_b2_for_soap_resumes(command, tmp_path):
    folder = shutil.copytree(STORED / "compare-soap", tmp_path / "old")
    command("compare", "--task=pinn", "--family=SOAP", "--steps=2", "--out", folder)
    for path in (STORED / "compare-soap/runs").iterdir():
        assert (folder / "runs" / path.name).read_bytes() == path.read_bytes()
    settings = [result.settings for result in store.load(folder)[1]]
    assert {s["seeds"] for s in settings} == {3}
    assert {s.get("b2") for s in settings} >= {None, 0.95, 0.999}


@pytest.mark.parametrize(
    "name", ["demo", "theory", "network", "compare", "compare-soap"]
)
@pytest.mark.slow
def test_format_1_is_redrawn_with_the_same_numbers(command, tmp_path, name):
    """The stored folders must never be regenerated."""
    folder = shutil.copytree(STORED / name, tmp_path / name)
    (folder / "summary.csv").unlink()
    command("redraw", folder)
    assert name == "network" or list((folder / "figures").glob("*.png"))
    found, expected = (
        list(csv.DictReader((place / "summary.csv").read_text().splitlines()))
        for place in (folder, STORED / name)
    )
    for new, old in zip(found, expected, strict=True):
        assert new["method"] == old["method"]
        for column in ("learning_rate", "error"):
            assert float(new[column]) == pytest.approx(float(old[column]), rel=1e-12)


def test_a_folder_of_search_is_redrawn_with_its_validation_errors(command, tmp_path):
    """Its runs have the form of those of `network`."""
    folder = shutil.copytree(STORED / "network", tmp_path / "search")
    manifest = folder / "settings.json"
    manifest.write_text(manifest.read_text().replace('"network"', '"search"'))
    assert "validation error" in command("redraw", folder)
    for row, result in zip(summary(folder), store.load(folder)[1], strict=True):
        least = np.nanmin(result.values["validation"][..., -1].mean(axis=0))
        assert float(row["error"]) == pytest.approx(least, rel=1e-6)


def test_the_first_lineup_of_compare_is_left_as_it_is(refusal, tmp_path):
    folder = shutil.copytree(STORED / "compare", tmp_path / "old")
    assert "redrawn but not resumed" in refusal("compare", "--out", folder)
    assert contents(folder) == contents(STORED / "compare")


def summary(folder):
    return list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))


@pytest.mark.parametrize("name", ["published", "switch"])
@pytest.mark.slow
def test_published_and_switch_are_redrawn_with_every_stored_row(
    command, tmp_path, name
):
    """Commit 9db8ae9 wrote these folders, which must never be regenerated."""
    folder = shutil.copytree(STORED / name, tmp_path / name)
    (folder / "summary.csv").unlink()
    shown = command("redraw", folder)
    assert "aggmuon" in shown and "aggsoap" not in shown and "nfinished" not in shown
    found = summary(folder)
    assert all(row in found for row in summary(STORED / name))


@pytest.mark.slow
def test_solvers_is_redrawn_with_the_stored_rows(command, tmp_path):
    folder = shutil.copytree(STORED / "solvers", tmp_path / "solvers")
    (folder / "summary.csv").unlink()
    assert "australian-convex" in command("redraw", folder)
    assert summary(folder) == summary(STORED / "solvers")


@pytest.mark.parametrize(
    ("name", "missing", "flags", "column"),
    [
        ("published", "burgers-aggadam-0.004-seed1", ["--task=burgers"], "error"),
        ("switch", "pinn-2-constant", ["--task=pinn"], "peer_error"),
    ],
)
@pytest.mark.slow
def test_published_and_switch_resume_with_the_stored_numbers(
    command, tmp_path, lenient_in_threads, name, missing, flags, column
):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    (folder / f"runs/{missing}.npz").unlink()
    command(
        name, *flags, "--family=aggadam", "--steps=20", "--seeds=2", "--out", folder
    )

    def errors(folder):
        rows = [row for row in summary(folder) if row["method"] == "aggadam"]
        return sorted(float(row[column]) for row in rows)

    np.testing.assert_allclose(errors(folder), errors(STORED / name), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("switch", ["--task=pinn", "--steps=20", "--seeds=2"]),
    ],
)
@pytest.mark.slow
def test_an_older_folder_gains_aggsoap(command, tmp_path, monkeypatch, name, flags):
    monkeypatch.setattr(switch, "SCHEDULES", ("cosine",))
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert "aggsoap" in command(name, *flags, "--family=aggsoap", "--out", folder)
    assert contents(STORED / name / "runs").items() < contents(folder / "runs").items()
    methods = {row["method"] for row in summary(STORED / name)}
    assert {row["method"] for row in summary(folder)} == {*methods, "aggsoap"}


def test_a_growing_folder_keeps_its_results_and_forgets_its_unfinished_jobs(tmp_path):
    def interrupt(progress):
        raise KeyboardInterrupt

    first = [Job("a", {}, lambda _: {"x": 1}), Job("b", {"size": 9}, interrupt)]
    with pytest.raises(KeyboardInterrupt):
        store.grow(tmp_path, "test", lambda done: first)
    store.grow(tmp_path, "test", lambda done: [Job("c", {}, lambda _: {"x": 2})])
    found = {result.key: result.values for result in store.load(tmp_path)[1]}
    assert found == {"a": {"x": 1}, "c": {"x": 2}}

"""Each command, from its arguments to its files."""

import csv
import functools
import shlex
import shutil

import numpy as np
import pytest
from oracle import numpy_iterates
from scipy import special
from sklearn.datasets import load_svmlight_file

from agghb_optax import theory
from experiments.__main__ import main
from experiments.data import bundled
from experiments.problems import logistic, optimum
from experiments.results import store
from experiments.theory import certified


def rows(folder, name="summary.csv"):
    with (folder / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_figures(folder, *names):
    for name in names:
        assert (folder / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert f"(figures/{name}.png)" in (folder / "report.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("precision", [[], ["--float32"]])
def test_logreg_matches_tuning_by_hand(command, small_file, tmp_path, precision):
    options = ["--problem", "nonconvex", "--betas", "0,0.5", "--grid", "1,0.25,0.5"]
    shown = command(
        "logreg", small_file, *options, *precision, "--steps", 30, "--out", tmp_path
    )
    assert ("float32" in shown) == bool(precision)
    X, y = load_svmlight_file(small_file)
    A = X.toarray() * y[:, None]
    L0 = np.linalg.norm(A, 2) ** 2 / 160
    gradient = lambda x: (
        L0 / 500 * x / (1 + x**2) ** 2 - A.T @ (1 / (1 + np.exp(A @ x))) / 40
    )
    family = {f"HB({b})": [b] for b in (0.9, 0.95, 0.99)} | {"AggHB(0,0.5)": [0, 0.5]}
    assert [row["method"] for row in rows(tmp_path)] == list(family)
    for row, betas in zip(rows(tmp_path), family.values(), strict=True):
        error, rate = min(
            (
                sum(
                    gradient(numpy_iterates(gradient, np.zeros(3), 30, r, betas)[-1])
                    ** 2
                ),
                r,
            )
            for r in np.array([0.25, 0.5, 1]) / (1.002 * L0)
        )
        assert (row["dataset"], row["problem"]) == ("small.txt", "nonconvex")
        assert float(row["learning_rate"]) == pytest.approx(rate, rel=1e-12)
        assert float(row["error"]) == pytest.approx(
            error, rel=1e-2 if precision else 1e-9
        )
    assert len(rows(tmp_path, "curves.csv")) == 4 * 31
    assert_figures(tmp_path, "logreg")


def test_a_grid_where_all_runs_diverge(command, small_file, tmp_path):
    options = ["--problem", "strongly-convex", "--grid", "1e9", "--steps", 200]
    assert (
        command("logreg", small_file, *options, "--out", tmp_path).count("diverged")
        == 4
    )
    assert [row["error"] for row in rows(tmp_path)] == ["nan"] * 4


def test_the_steady_runs_come_first(command, small_file, tmp_path):
    options = ["--problem", "convex", "--grid", "1,10000", "--steps", 30]
    shown = command("logreg", small_file, *options, "--out", tmp_path)
    for text in (shown, (tmp_path / "report.md").read_text("utf-8")):
        assert text.index("among steady runs") < text.index("among all runs")
    steady_rates = {row["steady_learning_rate"] for row in rows(tmp_path)}
    L = store.load(tmp_path)[1][0].values["L"]
    assert steady_rates - {"nan"} == {repr(1 / L)}


@pytest.mark.slow
def test_a_name_stays_plain_text(command, small_file, tmp_path):
    name = '=1+1 $\\bad{$ <b>|[a](b) "数",\n{x}'
    path = shutil.copy(small_file, tmp_path / name)
    command("logreg", path, "--problem", "convex", "--steps", 5, "--out", tmp_path)
    assert rows(tmp_path)[0]["dataset"] == "'" + name.replace("\n", "\\n")
    report = (tmp_path / "report.md").read_text("utf-8")
    assert not any(markup in report for markup in ("<b>", "[a]", "$", ">|"))
    assert "&#60;b&#62;" in report


@pytest.mark.slow
def test_the_reports_command_repeats_the_run(command, tmp_path, capsys, monkeypatch):
    (path := tmp_path / "heart_scale 2.csv").write_text(
        "a,ill,b\n1,no,2.5\n2,yes,1\n2,no,0\n1,yes,3."
    )
    monkeypatch.setattr(optimum, "STEPS", 1)
    options = [
        "--label=ill",
        "--problem=convex",
        "--betas=0,0.5",
        "--grid=1,3",
        "--steps=7",
    ]
    assert (
        main(["logreg", str(path), *options, "--float32", "--out", str(tmp_path / "o")])
        == 0
    )
    assert (
        "warning: heart_scale 2.csv: the last line looks cut" in capsys.readouterr().err
    )
    report = (tmp_path / "o/report.md").read_text("utf-8")
    for part in (
        "| heart_scale 2.csv ",
        "| yes ",
        "x₀ = 0",
        "among 1, 3.",
        "cut short",
        "ended short",
    ):
        assert part in report
    assert_figures(tmp_path / "o", "logreg", "logreg-steady")
    repeat = shlex.split(report.partition("python -m experiments ")[2].splitlines()[0])
    assert main([*repeat, "--out", str(tmp_path / "o")]) == 0
    assert "1 of 1 results are in" in capsys.readouterr().err


@pytest.mark.slow
def test_demo(command, tmp_path):
    assert "breast-cancer" in command("demo", "--steps", 50, "--out", tmp_path)
    assert_figures(tmp_path, "logreg", "rosenbrock")

    def clipped(point):
        x, y = point
        g = np.array([2 * (x - 1) - 400 * x * (y - x * x), 200 * (y - x * x)])
        return g / max(1, np.linalg.norm(g))

    for row, betas in zip(
        rows(tmp_path)[-2:], [[0.95], [0.9, 0.95, 0.99, 0.999]], strict=True
    ):
        end = numpy_iterates(clipped, [-2, 2], 100, float(row["learning_rate"]), betas)[
            -1
        ]
        assert float(row["error"]) == pytest.approx(np.linalg.norm(end - 1), rel=1e-3)
        assert float(row["error"]) < 0.1


@pytest.mark.slow
def test_paper(command, data_dir, tmp_path):
    command("paper", "--data-dir", data_dir, "--steps", 10, "--out", tmp_path)
    found = {(row["dataset"], row["problem"], row["method"]) for row in rows(tmp_path)}
    assert len(found) == 3 * 3 * 4 + 2
    assert ("a9a", "convex", "AggHB(0.9,0.95,0.99)") in found
    assert ("madelon", "nonconvex", "AggHB(0.9,0.95)") in found
    assert_figures(tmp_path, "logreg", "rosenbrock")


@pytest.mark.slow
def test_theory(command, tmp_path, monkeypatch):
    """The search for the best rates is long, so both precisions share it."""
    monkeypatch.setattr(certified, "RATIOS", (100.0,))
    monkeypatch.setattr(certified, "slowness", functools.cache(certified.slowness))
    check_theory(command, tmp_path / "float64", precision=[])
    check_theory(command, tmp_path / "float32", precision=["--float32"])


def check_theory(command, tmp_path, precision):
    command("theory", "--steps", 500, *precision, "--out", tmp_path)
    assert len(rows(tmp_path)) == 9
    rounding = 1e-6 if precision else 0  # The last iterate's error gets that small.
    for row in rows(tmp_path, "curves.csv"):
        assert -rounding < float(row["error"]) < float(row["bound"]), row
    assert_figures(tmp_path, "bounds", "quadratic")
    values = store.load(tmp_path)[1][3].values
    root = np.sqrt(values["kappa"])
    assert np.all(values["rate"] >= (root - 1) / (root + 1))
    plateau = values["rate"][0, values["kappa"] < 1000]  # HB(0.9) is tuned for 1442.
    np.testing.assert_allclose(plateau, 0.9**0.5, rtol=1e-9)

    assert_figures(tmp_path, "certified", "untuned")
    descent, ball, ours = (
        float(r["slowness"]) for r in rows(tmp_path, "certified.csv")
    )
    assert descent == pytest.approx(-0.5 / np.log(99 / 101), rel=0.01)
    assert -0.5 / np.log(0.9) < ours < ball < descent
    errors = {r["method"]: float(r["error"]) for r in rows(tmp_path, "untuned.csv")}
    problem = logistic.make_problem(bundled.breast_cancer(), "strongly-convex")
    A, least = problem.A.toarray(), optimum.solve(problem).value
    gradient = lambda x: problem.l2 * x - special.expit(-A @ x) @ A / len(A)
    setting = theory.accelerated(problem.L, problem.l2)
    x = numpy_iterates(gradient, np.zeros(30), 500, *setting)[-1]
    loss = np.logaddexp(0, -A @ x).mean() + problem.l2 / 2 * x @ x
    assert errors["accelerated"] == pytest.approx(loss - least, rel=1e-3, abs=rounding)


def test_digit_splits_share_no_image():
    images = [
        image.tobytes() for split, _ in bundled.digits().values() for image in split
    ]
    assert len(images) == len(set(images)) == 1797


@pytest.mark.parametrize(
    "bad",
    [
        ["--steps", "0"],
        ["--betas", "0.9,1"],
        ["--betas", "x"],
        ["--grid", "0"],
        ["--problem", "y"],
    ],
)
def test_bad_option_is_named(refusal, small_file, bad):
    line = refusal("logreg", small_file, *bad)
    assert all(part in line for part in bad)


@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "paper",
        "logreg",
        "theory",
        "compare",
        "published",
        "switch",
        "redraw",
    ],
)
def test_help(capsys, name):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "DIR" in capsys.readouterr().out

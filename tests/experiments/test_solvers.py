"""The solvers agree with scikit-learn, SciPy and JAXopt, and count their calls."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from agghb_optax import auto_agghb, minimize, proximal_agghb, run
from experiments.data import bundled
from experiments.results.job import Result, silent
from experiments.solvers import (
    curves,
    jobs,
    methods,
    problems,
    raw_jobs,
    raw_problems,
    report,
)

pytestmark = pytest.mark.usefixtures("x64")
NEED_NO_FILE = [
    name
    for name in problems.PROBLEMS
    if not name.endswith(("a9a", "madelon", "australian"))
]


@pytest.fixture
def lasso():
    """The problem, and scikit-learn's solution with the intercept last."""
    problem = problems.lasso_diabetes(None)
    matrix, targets = problem.args
    strength = problem.prox.strength[0]
    fit = Lasso(strength, tol=1e-14, max_iter=10**6).fit(matrix[:, :-1], targets)
    return problem, np.append(fit.coef_, fit.intercept_)


@pytest.mark.parametrize("has_rate", [True, False])
def test_our_lasso_is_scikit_learns(lasso, has_rate):
    problem, expected = lasso
    optimizer = auto_agghb(problem.prox)
    if has_rate:
        optimizer = proximal_agghb(1 / problem.L, problem.prox)
    given = {"args": problem.args, "tolerance": 1e-11}
    result = run(problem.loss, problem.start, optimizer, 10_000, **given)
    # One product of features is linear in another feature, so predictions are compared.
    matrix, _ = problem.args
    np.testing.assert_allclose(matrix @ result.params, matrix @ expected, atol=1e-7)
    assert np.sum(result.params == 0) >= np.sum(expected == 0) - 1 > 10


@pytest.mark.parametrize("name", ["auto", "fista", "restarted", "greedy", "lbfgs"])
@pytest.mark.cpu
def test_a_solver_arrives_and_counts_its_calls(lasso, name):
    problem, best = lasso
    calls = {"gradients": 0, "values": 0}
    count = lambda kind: jax.debug.callback(
        lambda: calls.update({kind: calls[kind] + 1})
    )

    @jax.custom_vjp
    def counted(x):
        count("values")
        return problem.loss(x, *problem.args)

    def forward(x):
        count("gradients")
        return jax.value_and_grad(problem.loss)(x, *problem.args)

    counted.defvjp(forward, lambda grad, scale: (scale * grad,))
    solver = {
        "auto": methods.auto(problem.prox),
        "fista": methods.fista(problem.prox, restarts=False),
        "restarted": methods.fista(problem.prox, restarts=True),
        "greedy": methods.greedy_fista(problem.prox, problem.L),
        "lbfgs": methods.lbfgs(),
    }[name]
    task = jobs.composite_task(problem)._replace(loss=lambda x, *args: counted(x))
    curve = curves.follow(solver, task, 200)
    jax.effects_barrier()
    # One more step may be taken after the last record.
    assert 0 <= calls["gradients"] - curve.gradients[-1] <= 1 + 9 * (name == "lbfgs")
    if name in ("fista", "restarted"):
        assert 0 <= sum(calls.values()) - curve.values[-1] <= 5
    if name != "lbfgs":
        least = float(task.error(best, *problem.args))
        assert curve.errors[-1] == pytest.approx(least, 1e-5)


def test_our_fista_takes_the_steps_of_jaxopts():
    problem = problems.logistic_cancer(None)
    loss = lambda x: problem.loss(x, *problem.args)
    solvers = (
        methods.jaxopt_fista(problem.prox, loss),
        methods.fista(problem.prox, False, growth=2),
    )
    theirs, ours = (curves.follow(x, jobs.composite_task(problem), 60) for x in solvers)
    np.testing.assert_allclose(ours.errors, theirs.errors, rtol=1e-9)


@pytest.mark.parametrize("name", NEED_NO_FILE)
@pytest.mark.slow
def test_l_bounds_the_curvature(name):
    problem = problems.PROBLEMS[name](None)
    slope = jax.grad(lambda x: problem.loss(x, *problem.args))
    _, times_hessian = jax.linearize(slope, jnp.asarray(problem.start))
    vector = np.random.default_rng(0).normal(size=problem.start.shape)
    for _ in range(30):
        vector = times_hessian(vector / np.linalg.norm(vector))
    if problem.L is not None:
        assert problem.L / 10 < np.linalg.norm(vector) <= problem.L * (1 + 1e-9)
    else:
        assert name == "poisson-digits"


@pytest.mark.parametrize("kind", ["strongly-convex", "nonconvex"])
@pytest.mark.slow
def test_a_problem_of_the_paper(kind, tmp_path):
    job = jobs.paper_job(bundled.breast_cancer(), kind, 1000)
    result = Result(job.settings, job.compute(silent), {}, job.key)
    assert all(cost.has_arrived for cost in report.costs(result).values())
    assert job.key in report.render(tmp_path, [result])


@pytest.mark.slow
def test_the_command(command, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "ABLATIONS", {"betas (0.0,)": (0.0,)})
    shown = command("solvers", "--problem=svm-cancer", "--steps=900", "--out", tmp_path)
    assert command("redraw", tmp_path) == shown
    with (tmp_path / "summary.csv").open() as file:
        arrived = {row["solver"]: row["has_arrived"] for row in csv.DictReader(file)}
    assert arrived["minimize"] == arrived["auto_agghb"] == arrived["L-BFGS-B"] == "True"
    assert arrived["betas (0.0,)"] == "False" and ">900" in shown


# In raw units

RAW = [name for name in raw_problems.PROBLEMS if not name.endswith("australian")]


@pytest.mark.parametrize("name", RAW)
@pytest.mark.slow
def test_no_peer_finds_a_lower_point_than_minimize(name, lenient):
    """The peer is scikit-learn on its own models, and otherwise L-BFGS-B."""
    problem = raw_problems.PROBLEMS[name](None)
    solution = minimize(problem.loss, problem.start, problem.prox, args=problem.args)
    assert solution.converged
    objective = lambda x: float(problem.objective(x, *problem.args))
    assert solution.value == pytest.approx(objective(solution.params), 1e-12)
    margin = 1e-11 * (objective(problem.start) - solution.value)
    if problem.model is not None:
        model = problem.model.set_params(tol=1e-8, max_iter=10**6).fit(*problem.args)
        theirs = objective(raw_jobs.weights_of(model, problem))
        assert solution.value - margin <= theirs <= solution.value + 1e6 * margin
    elif problem.rows is None:
        smooth, bounds = raw_jobs.in_a_box(problem)
        theirs = np.nanmin(curves.follow_lbfgsb(smooth, bounds, 3000).errors)
        # Rounding decides if L-BFGS-B leaves this curve's plateau, at 4e-4 of the gap.
        slack = 1e8 if name == "raw-saturation-wine" else 1e6
        assert solution.value - margin <= theirs <= solution.value + slack * margin


@pytest.mark.slow
def test_a_problem_in_raw_units(command, tmp_path, monkeypatch, lenient):
    monkeypatch.setattr(raw_jobs, "SCALED_BETAS", {"ideal": None})
    name = "raw-positive-lasso-cancer"
    # JAXopt takes about 600 gradients, and rounding can double that. A step has two.
    shown = command("solvers", f"--problem={name}", "--steps=1000", "--out", tmp_path)
    assert command("redraw", tmp_path) == shown
    with (tmp_path / "summary.csv").open() as file:
        rows = {row["solver"]: row for row in csv.DictReader(file)}
    arrived = {solver for solver, row in rows.items() if row["has_arrived"] == "True"}
    assert arrived >= {"minimize", "ideal", "L-BFGS-B", "JAXopt LBFGSB"}
    assert "auto_agghb" not in arrived

    # The count is the least budget that reaches the target.
    problem = raw_problems.PROBLEMS[name](None)
    solve = jax.jit(
        lambda k: (
            minimize(
                problem.loss,
                problem.start,
                problem.prox,
                args=problem.args,
                max_steps=k,
            ).value
        )
    )
    count = int(rows["minimize"]["gradients"])
    gap = lambda k: (solve(k) - solve(600)) / (solve(1) - solve(600))
    assert gap(count) <= curves.GAP < gap(count - 1)

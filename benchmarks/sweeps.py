"""Tuning AggHB over the paper's 15 step sizes, in float64, compilation included."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from scipy import special

from benchmarks import peers
from benchmarks.timing import interleave, ratio
from experiments import methods
from experiments.data import named
from experiments.methods import PAPER_BETAS
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.output import table

STEPS = 1000


def sweep_tables(rounds: int, data_dir: Path | None) -> Iterator[str]:
    """One row for each of the paper's sets, on the strongly convex problem."""
    solvers = {"sweep": with_sweep, "NumPy": with_numpy}
    if peers.device():
        solvers["PyTorch"] = with_torch
    rows = []
    for name in ("a9a", "madelon", "australian"):
        problem = logistic.make_problem(
            named.load_named(name, data_dir), "strongly-convex"
        )
        rates = np.array(logreg.GRID) / problem.L
        calm = [solve(problem, rates[:6], 50) for solve in solvers.values()]
        for other in calm[1:]:  # The larger rates are chaotic, so cannot be compared.
            np.testing.assert_allclose(other, calm[0], rtol=1e-10)
        contenders = {
            k: functools.partial(f, problem, rates, STEPS) for k, f in solvers.items()
        }
        times = interleave(contenders, max(1, rounds // 5), warm=False)
        ratios = (ratio(times, peer, "sweep") for peer in ("PyTorch", "NumPy"))
        rows.append([name, f"{np.median(times['sweep']):.1f}", *ratios])
    yield table(
        ["data", "sweep, s", "PyTorch loop / sweep", "NumPy batch / sweep"], rows
    )


def with_sweep(problem: logistic.Problem, rates: np.ndarray, steps: int) -> np.ndarray:
    """The last losses, by the code of the experiments, which records curves too."""
    jax.clear_caches()
    with jax.enable_x64():
        curves = logreg.curves(problem, [methods.aggregated(PAPER_BETAS)], rates, steps)
    return curves["loss"][0, :, -1]


def with_numpy(problem: logistic.Problem, rates: np.ndarray, steps: int) -> np.ndarray:
    """The last losses, from all rates at once and a gradient written by hand."""
    A, betas = problem.A.toarray(), np.array(PAPER_BETAS)[:, None, None]
    x = np.zeros((len(rates), A.shape[1]))
    buffers = np.zeros((len(betas), *x.shape))
    for _ in range(steps):
        grad = problem.l2 * x - special.expit(-x @ A.T) @ A / len(A)
        buffers = betas * buffers + grad
        x = x - rates[:, None] * buffers.mean(axis=0)
    return np.logaddexp(0, -x @ A.T).mean(axis=1) + problem.l2 / 2 * (x**2).sum(axis=1)


def with_torch(problem: logistic.Problem, rates: np.ndarray, steps: int) -> np.ndarray:
    """The last losses, from one run after another with torch-optimizer's AggMo."""
    import torch
    from torch_optimizer import AggMo

    # Stored transposed, as for the sweep. PyTorch is faster that way too.
    transpose = torch.tensor(problem.A.T.toarray(order="C"), device=peers.device())
    softplus = functools.partial(torch.nn.functional.softplus, threshold=40)
    loss = lambda x: softplus(-(transpose.T @ x)).mean() + problem.l2 / 2 * (x @ x)
    last = []
    for rate in rates:
        x = transpose.new_zeros(len(transpose), requires_grad=True)
        optimizer = AggMo([x], lr=float(rate), betas=PAPER_BETAS)
        for _ in range(steps):
            optimizer.zero_grad()
            loss(x).backward()
            optimizer.step()
        last.append(loss(x).item())
    return np.array(last)

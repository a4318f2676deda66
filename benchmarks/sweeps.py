"""Tuning AggHB over the paper's 15 step sizes, compilation included."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks import loops, peers, sweepers
from benchmarks.loops import STEPS
from benchmarks.timing import interleave, ratio
from experiments import methods
from experiments.methods import PAPER_BETAS
from experiments.networks.layers import matmul
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.markdown import table


def sweep_tables(rounds: int, data_dir: Path | None, x64: bool) -> Iterator[str]:
    """One row for each of the paper's sets, and each way to write the loss."""
    ours = {
        "gradient by hand": with_sweep,
        "autodiff": functools.partial(with_autodiff, transposed=False),
        "autodiff, matrix transposed": functools.partial(
            with_autodiff, transposed=True
        ),
    }
    solvers: dict[str, Any] = ours | {"NumPy": with_numpy}
    if peers.device():
        solvers["PyTorch"] = with_torch
    rows = []
    with jax.enable_x64(x64):
        for name, problem, rates in loops.problems(data_dir):
            # All must compute the same. The larger rates are chaotic, so are left out.
            expected, *others = (
                solve(problem, rates[:6], 50) for solve in solvers.values()
            )
            for other in others:
                np.testing.assert_allclose(other, expected, rtol=1e-10 if x64 else 1e-3)
            contenders = {
                k: functools.partial(f, problem, rates, STEPS)
                for k, f in solvers.items()
            }
            times = interleave(contenders, max(1, rounds // 5), warm=False)
            rows += [
                [
                    name,
                    way,
                    f"{np.median(times[way]):.1f}",
                    *(ratio(times, peer, way) for peer in ("PyTorch", "NumPy")),
                ]
                for way in ours
            ]
    yield table(
        ["data", "loss", "sweep, s", "PyTorch loop / sweep", "NumPy batch / sweep"],
        rows,
    )


def with_sweep(problem: logistic.Problem, rates: np.ndarray, steps: int) -> np.ndarray:
    """The last losses, by the code of the experiments, which records curves too."""
    jax.clear_caches()
    curves = logreg.curves(problem, [methods.aggregated(PAPER_BETAS)], rates, steps)
    return curves["loss"][0, :, -1]


def with_autodiff(
    problem: logistic.Problem, rates: np.ndarray, steps: int, transposed: bool
) -> np.ndarray:
    """The same from the loss that a user would write, on a dense matrix."""

    def loss(x: jax.Array, matrix: jax.Array) -> jax.Array:
        z = matmul(x, matrix) if transposed else matmul(matrix, x)
        return jnp.logaddexp(0, -z).mean() + problem.l2 / 2 * jnp.sum(x**2)

    jax.clear_caches()
    matrix = (problem.A.T if transposed else problem.A).toarray(order="C")
    x = np.zeros(problem.A.shape[1])
    every = max(1, steps // 200)
    losses, _ = sweepers.with_sweep(loss, x, rates, (matrix,), steps, every)()
    return np.asarray(losses)[:, -1]


def _dtype() -> np.dtype:
    """JAX's current precision, which the peers get too."""
    return jax.dtypes.canonicalize_dtype(float)


def with_numpy(problem: logistic.Problem, rates: np.ndarray, steps: int) -> np.ndarray:
    """The last losses, from all rates at once and a gradient written by hand."""
    A = problem.A.toarray().astype(_dtype())
    rates = rates.astype(_dtype())
    betas = np.array(PAPER_BETAS, A.dtype)[:, None, None]
    x = np.zeros((len(rates), A.shape[1]), A.dtype)
    buffers = np.zeros((len(betas), *x.shape), A.dtype)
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
    transpose = torch.tensor(
        problem.A.T.toarray(order="C").astype(_dtype()), device=peers.device()
    )

    def loss(x: torch.Tensor) -> torch.Tensor:
        margins = transpose.T @ x
        mean_loss = torch.nn.functional.softplus(-margins, threshold=40).mean()
        return mean_loss + problem.l2 / 2 * (x @ x)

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

"""A run for each guarantee, with the error that the guarantee is about."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import agghb, run, theory
from experiments.methods import PAPER_BETAS as BETAS
from experiments.problems import logistic, optimum
from experiments.problems.logistic import Problem
from experiments.results.job import Progress

BATCH, REPEATS = 16, 8  # The mean over the repeats stands for the expectation.


class Outcome(NamedTuple):
    rate: float
    errors: np.ndarray  # After 1, 2, ... steps.
    guarantee: theory.Guarantee


def nonconvex(
    problem: Problem, theorem: Any, steps: int, progress: Progress
) -> Outcome:
    choose = theory.safe_stepsize if theorem == "safe" else theory.nonconvex_stepsize
    rate = choose(problem.L, BETAS)
    result = _run(problem, agghb(rate, BETAS), steps, progress)
    gap = float(result.loss[0])  # An upper bound, as the loss is positive.
    guarantee = theory.nonconvex_guarantee(
        problem.L, rate, BETAS, gap=gap, theorem=theorem
    )
    return Outcome(
        rate, np.minimum.accumulate(np.square(result.grad_norm)[:-1]), guarantee
    )


def convex(
    problem: Problem, theorem: Any, steps: int, progress: Progress, mu: float
) -> Outcome:
    rate, average = theory.safe_stepsize(problem.L, BETAS), theory.average_iterates()
    if theorem == "paper":
        rate = theory.convex_stepsize(problem.L, BETAS, mu)
        average = theory.average_iterates(mu, theory.constants(rate, BETAS).F)
    least, distance = _minimum(problem)
    record = lambda _, state, *args: logistic.loss(state[-1].average, *args)
    result = _run(
        problem, optax.chain(agghb(rate, BETAS), average), steps, progress, record
    )
    guarantee = theory.convex_guarantee(
        problem.L, rate, BETAS, distance=distance, mu=mu, theorem=theorem
    )
    return Outcome(rate, np.asarray(result.records, float)[1:] - least, guarantee)


def last_iterate(problem: Problem, _: str, steps: int, progress: Progress) -> Outcome:
    rate, (least, distance) = theory.safe_stepsize(problem.L, BETAS), _minimum(problem)
    result = _run(problem, agghb(rate, BETAS), steps, progress)
    guarantee = theory.strongly_convex_guarantee(
        problem.L, rate, BETAS, mu=problem.l2, distance=distance
    )
    return Outcome(rate, np.asarray(result.loss, float)[1:] - least, guarantee)


def noisy(problem: Problem, _: str, steps: int, progress: Progress) -> Outcome:
    """On minibatches, at the rate whose bound is least for this many steps."""
    rows, columns = problem.A.shape
    # A row's gradient is the row times a number in (0, 1).
    noise = float(np.sqrt(problem.A.power(2).sum() / rows / BATCH))
    known: dict[str, Any] = {"noise": noise, "gap": np.log(2)}
    bound: Any = theory.nonconvex_guarantee
    if not problem.lam:
        least, known["distance"] = _minimum(problem)
        bound = theory.convex_guarantee
    rates = theory.safe_stepsize(problem.L, BETAS) * np.geomspace(1e-5, 0.9, 100)
    guarantees = {rate: bound(problem.L, rate, BETAS, **known) for rate in rates}
    rate = min(guarantees, key=lambda rate: guarantees[rate].bound(steps))

    def record(xs: jax.Array, state: Any, _: Any, *args: Any) -> jax.Array:
        loss = lambda x: logistic.loss(x, *args)
        if problem.lam:
            return jnp.sum(jax.vmap(jax.grad(loss))(xs) ** 2) / REPEATS
        return jax.vmap(loss)(state[-1].average).mean()

    result = run(
        _minibatch_losses,
        np.zeros((REPEATS, columns)),
        optax.chain(agghb(rate, BETAS), theory.average_iterates()),
        steps,
        args=(problem.A.toarray(), *problem.args()),
        key=jax.random.key(0),
        record=record,
        progress=progress,
    )
    records = np.asarray(result.records, float)
    errors = (
        np.cumsum(records[:-1]) / np.arange(1, steps + 1)
        if problem.lam
        else records[1:] - least
    )
    return Outcome(rate, errors, guarantees[rate])


def _minibatch_losses(
    xs: jax.Array, A: jax.Array, _: Any, l2: Any, lam: Any, *, key: jax.Array
) -> jax.Array:
    """The sum over the repeats, each of which so gets its own batch's gradient."""
    batches = A[jax.random.randint(key, (REPEATS, BATCH), 0, len(A))]
    margins = jnp.sum(batches * xs[:, None], axis=-1)
    return jnp.logaddexp(0, -margins).sum() / BATCH + logistic.penalty(xs, l2, lam)


def _run(
    problem: Problem, optimizer: Any, steps: int, progress: Progress, record: Any = None
) -> Any:
    x0, args = np.zeros(problem.A.shape[1]), problem.args()
    return run(
        logistic.loss, x0, optimizer, steps, args=args, record=record, progress=progress
    )


def _minimum(problem: Problem) -> tuple[float, float]:
    """The least value, and the minimiser's distance from the start."""
    best = optimum.solve(problem)
    return best.value, float(np.linalg.norm(best.x))

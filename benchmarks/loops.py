"""`run` and `sweep` beside the loops that a user would write by hand."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import agghb, run
from benchmarks.memory import peak_memory
from benchmarks.steppers import make_step
from benchmarks.sweepers import with_scan, with_sweep
from benchmarks.timing import Contender, interleave, ratio
from experiments.data import named
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.markdown import table

STEPS = 1000


def problems(
    data_dir: Path | None,
) -> Iterator[tuple[str, logistic.Problem, np.ndarray]]:
    """The paper's strongly convex problems, each with its 15 rates."""
    for name in named.PAPERS:
        problem = logistic.make_problem(
            named.load_named(name, data_dir), "strongly-convex"
        )
        yield name, problem, np.array(logreg.GRID) / problem.L


def _first_call(build: Callable[[], Contender]) -> None:
    """Builds and calls a contender with nothing compiled yet."""
    jax.clear_caches()
    contender = build()
    contender()


def loop_tables(rounds: int, data_dir: Path | None, x64: bool) -> Iterator[str]:
    """15 rates and 1,000 steps, then one run on 25M parameters."""
    rows = []
    with jax.enable_x64(x64):
        for name, problem, rates in problems(data_dir):
            # Only australian is quick enough for all of the rounds.
            count = rounds if name == "australian" else max(1, rounds // 5)
            rows.append([name, *_sweep_cells(problem, rates, count)])
    header = [
        "data",
        "sweep / scan, first call",
        "once compiled",
        "sweep, s",
        "scan, s",
        "record_every 7 / 1",
    ]
    yield table(header, rows)
    yield _large_run_table(max(1, rounds // 2))


def _sweep_cells(
    problem: logistic.Problem, rates: np.ndarray, rounds: int
) -> list[str]:
    x = np.zeros(problem.A.shape[1])
    setting = (logistic.loss, x, rates, problem.args(), STEPS)
    build_scan = functools.partial(with_scan, *setting)
    build_sweep = functools.partial(with_sweep, *setting)
    first_calls = {
        "scan": functools.partial(_first_call, build_scan),
        "sweep": functools.partial(_first_call, build_sweep),
    }
    first = interleave(first_calls, rounds, warm=False)

    contenders = {
        "scan": build_scan(),
        "sweep": build_sweep(),
        "every 7": build_sweep(every=7),
    }
    interleave(contenders, 1, warm=False)  # This compiles them.
    later = interleave(contenders, rounds, warm=False)
    return [
        ratio(first, "sweep", "scan"),
        ratio(later, "sweep", "scan"),
        f"{np.median(later['sweep']):.2f}",
        f"{np.median(later['scan']):.2f}",
        ratio(later, "every 7", "sweep"),
    ]


def _large_run_table(rounds: int) -> str:
    size = 25_000_000
    x = jnp.ones(size)
    optimizer = agghb(0.01)

    def with_run() -> None:
        jax.block_until_ready(run(bowl, x, optimizer, 20, record_every=20))

    contenders = {"run": with_run, "loop": donated_loop(x, optimizer, 20)}
    times = interleave(contenders, rounds)
    peaks = [f"{peak_memory(x, size):.1f}" for x in (_large_run, _large_loop)]
    return table(
        ["m = 3, 25M parameters", "run", "donated loop"],
        [
            ["time", ratio(times, "run", "loop"), "1"],
            ["peak memory / parameters", *peaks],
        ],
    )


def bowl(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def donated_loop(x: jax.Array, optimizer: Any, steps: int) -> Contender:
    """A Python loop over a jitted step that overwrites its arguments."""

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        return make_step(optimizer)(x, state, jax.grad(bowl)(x))

    def loop() -> Any:
        carry = jnp.copy(x), jax.jit(optimizer.init)(x)
        for _ in range(steps):
            carry = step(*carry)
        return jax.block_until_ready(carry)

    return loop


def _large_run(x: jax.Array) -> None:
    jax.block_until_ready(run(bowl, x, agghb(0.01), 20, record_every=10))


def _large_loop(x: jax.Array) -> None:
    donated_loop(x, agghb(0.01), 20)()

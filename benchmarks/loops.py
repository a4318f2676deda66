"""`run` and `sweep` beside the loops that a user would write by hand."""

import functools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import agghb, run, sweep
from benchmarks.steppers import donated, make_step
from benchmarks.timing import Contender, interleave, ratio
from experiments.data import named
from experiments.methods import PAPER_BETAS
from experiments.paper import logreg
from experiments.problems import logistic
from experiments.results.output import table

STEPS = 1000
Loss = Callable[..., jax.Array]


def problems(
    data_dir: Path | None,
) -> Iterator[tuple[str, logistic.Problem, np.ndarray]]:
    """The paper's strongly convex problems, each with its 15 rates."""
    for name in named.PAPERS:
        problem = logistic.make_problem(
            named.load_named(name, data_dir), "strongly-convex"
        )
        yield name, problem, np.array(logreg.GRID) / problem.L


def make_optimizer(rate: Any) -> optax.GradientTransformation:
    return agghb(rate, PAPER_BETAS)


def with_sweep(
    loss: Loss, x: Any, rates: Any, args: Any, steps: int, every: int = 1
) -> Contender:
    """Returns the losses and gradient norms, as `with_scan` does."""
    call = lambda: sweep(
        loss, x, make_optimizer, rates, steps, args=args, record_every=every
    )
    return lambda: jax.block_until_ready(call()[3:5])


def with_scan(loss: Loss, x: Any, rates: Any, args: Any, steps: int) -> Contender:
    def one(rate: Any, args: Any) -> Any:
        optimizer = make_optimizer(rate)

        def body(carry: Any, _: None) -> Any:
            value, grad = jax.value_and_grad(loss)(carry[0], *args)
            carry = make_step(optimizer)(carry[0], carry[1], grad)
            return carry, (value, jnp.linalg.norm(grad))

        return jax.lax.scan(body, (x, optimizer.init(x)), length=steps)[1]

    program = jax.jit(jax.vmap(one, in_axes=(0, None)))
    return lambda: jax.block_until_ready(program(rates, args))


def cold(build: Callable[[], Contender]) -> Any:
    jax.clear_caches()
    return build()()


def loop_tables(rounds: int, data_dir: Path | None, x64: bool) -> Iterator[str]:
    """15 rates and 1,000 steps, then one run on 25M parameters."""
    rows = []
    with jax.enable_x64(x64):
        for name, problem, rates in problems(data_dir):
            setting = (
                logistic.loss,
                np.zeros(problem.A.shape[1]),
                rates,
                problem.args(),
                STEPS,
            )
            builders: dict[str, Callable[[], Contender]] = {
                "scan": functools.partial(with_scan, *setting),
                "sweep": functools.partial(with_sweep, *setting),
            }
            count = rounds if name == "australian" else max(1, rounds // 5)
            first = interleave(
                {k: functools.partial(cold, b) for k, b in builders.items()},
                count,
                warm=False,
            )
            builders["every 7"] = functools.partial(with_sweep, *setting, 7)
            contenders = {k: build() for k, build in builders.items()}
            interleave(contenders, 1, warm=False)
            later = interleave(contenders, count, warm=False)
            ratios = [ratio(times, "sweep", "scan") for times in (first, later)]
            seconds = [f"{np.median(later[k]):.2f}" for k in ("sweep", "scan")]
            rows.append([name, *ratios, *seconds, ratio(later, "every 7", "sweep")])
    header = [
        "data",
        "sweep / scan, first call",
        "once compiled",
        "sweep, s",
        "scan, s",
    ]
    header.append("record_every 7 / 1")
    yield table(header, rows)

    x, optimizer = jnp.ones(25_000_000), agghb(0.01)
    contenders = {
        "run": lambda: jax.block_until_ready(
            run(bowl, x, optimizer, 20, record_every=20)
        ),
        "loop": donated_loop(x, optimizer, 20),
    }
    times = interleave(contenders, max(1, rounds // 2))
    peaks = [f"{peak_memory(name, 25_000_000):.1f}" for name in contenders]
    yield table(
        ["m = 3, 25M parameters", "run", "donated loop"],
        [
            ["time", ratio(times, "run", "loop"), "1"],
            ["peak memory / parameters", *peaks],
        ],
    )


def bowl(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def donated_loop(x: jax.Array, optimizer: Any, steps: int) -> Contender:
    plain = make_step(optimizer)
    step = donated(lambda x, state: plain(x, state, jax.grad(bowl)(x)))  # type: ignore

    def loop() -> Any:
        carry = jnp.copy(x), jax.jit(optimizer.init)(x)
        for _ in range(steps):
            carry = step(*carry)
        return jax.block_until_ready(carry)

    return loop


def peak_memory(name: str, size: int) -> float:
    """In copies of the parameters, the caller's own included. From a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_memory, name, size).result()


def _peak_memory(name: str, size: int) -> float:
    def peak(size: int) -> int:
        x, optimizer = jax.jit(lambda: jnp.ones(size))(), agghb(0.01)
        if name == "run":
            jax.block_until_ready(run(bowl, x, optimizer, 20, record_every=10))
        else:
            donated_loop(x, optimizer, 20)()
        # The high-water mark of this process alone. ru_maxrss starts at its parent's.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])

    if not Path("/proc/self/status").exists():
        return np.nan
    jax.config.update("jax_platforms", "cpu")
    compilers_own = peak(2**17)
    return (peak(size) - compilers_own) / (4 * size)

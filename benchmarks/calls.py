"""What a call of `run` costs, beside a scan by hand and beside an earlier commit."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

import agghb_optax
from benchmarks import loops, scripts, sweepers
from benchmarks.baseline import library_at
from benchmarks.memory import peak_memory
from benchmarks.steppers import make_step
from benchmarks.timing import ratio, seconds, take_turns
from experiments.networks.layers import init_layers
from experiments.networks.tasks import poisson
from experiments.paper.rosenbrock import rosenbrock
from experiments.problems import logistic
from experiments.results.markdown import table

LARGE_SIZE = 25_000_000
_INTERVALS = (1, 5, 100)  # One record_every for each way to cut a run.

# Calls the `run` or `sweep` of a library, with further keywords.
Call: TypeAlias = Callable[..., agghb_optax.Trajectory]


def call_tables(
    rounds: int, commit: str, data_dir: Path | None, x64: bool
) -> Iterator[str]:
    libraries = {"now": agghb_optax, commit: library_at(commit)}
    rounds = max(1, rounds // 3)
    yield _fixed_cost_table(libraries, rounds)

    rows = [[name, *_step_cells(libraries, x, rounds)] for name, x in _runs().items()]
    with jax.enable_x64(x64):
        for name, problem, rates in loops.problems(data_dir):
            call = functools.partial(_paper_sweep, problem, rates)
            rows.append([f"sweep on {name}", *_step_cells(libraries, call, rounds)])
    intervals = [f"record_every {every}" for every in _INTERVALS]
    yield table([f"a step, now / {commit}", *intervals], rows)

    rows = [
        [name, *(f"{_peak(version, every):.1f}" for every in _INTERVALS)]
        for name, version in (("now", None), (commit, commit))
    ]
    yield table(["peak memory / 25M parameters", *intervals], rows)


# Tracing and compiling


class Pinn:
    """The physics-informed network of `compare` for the 2-D Poisson equation."""

    def __init__(self) -> None:
        self.task = poisson.SQUARE
        self.data = jax.device_put(self.task.load(None))
        self.start, self.key = self.task.start(seed=0)
        self.optimizer = agghb_optax.aggsoap(1e-3)

    def run(
        self, library: ModuleType, steps: int, **options: Any
    ) -> agghb_optax.Trajectory:
        options |= {"args": (self.data,), "key": self.key}
        result = library.run(
            self.task.loss, self.start, self.optimizer, steps, **options
        )
        return jax.block_until_ready(result)

    def new_scan(self, steps: int) -> Any:
        """Returns the jitted scan that a user would write, which JAX has never seen."""

        def train(start: optax.Params, data: Any, key: jax.Array) -> Any:
            def step(carry: Any, number: jax.Array) -> Any:
                value, grad = jax.value_and_grad(self.task.loss)(
                    carry[0], data, key=jax.random.fold_in(key, number)
                )
                params, state = carry
                carry = make_step(self.optimizer)(params, state, grad)
                return carry, (value, optax.tree.norm(grad))

            carry = (start, self.optimizer.init(start))
            return jax.lax.scan(step, carry, jnp.arange(steps))

        return jax.jit(train)

    def scan(self, program: Any) -> Any:
        return jax.block_until_ready(program(self.start, self.data, self.key))


def _fixed_cost_table(libraries: dict[str, ModuleType], rounds: int) -> str:
    pinn = Pinn()

    def first_call(work: Callable[[], object]) -> float:
        jax.clear_caches()
        start = time.process_time()
        work()
        return time.process_time() - start

    def new_scan(steps: int) -> object:
        return pinn.scan(pinn.new_scan(steps))

    rows = []
    for steps, every in ((10_000, 1), (10_000, 100), (1000, 100), (1000, 10)):
        works: dict[str, Callable[[], object]] = {}
        works["scan"] = functools.partial(new_scan, steps)
        for name, library in libraries.items():
            works[name] = functools.partial(
                pinn.run, library, steps, record_every=every
            )
        samplers = {name: functools.partial(first_call, x) for name, x in works.items()}
        times = take_turns(samplers, rounds)
        label = f"first call / scan, CPU time: {steps:,} steps, record_every {every}"
        rows.append([label, *(ratio(times, name, "scan") for name in libraries)])

    # Each call below finds its programs compiled. The steps' own time is taken off.
    steps = 100
    compiled_scan = pinn.new_scan(steps)

    def added_seconds(library: ModuleType) -> float:
        whole = seconds(lambda: pinn.run(library, steps, record_every=100))
        return whole - seconds(lambda: pinn.scan(compiled_scan))

    def lowering_seconds() -> float:
        return seconds(
            lambda: pinn.new_scan(steps).lower(pinn.start, pinn.data, pinn.key)
        )

    samplers = {n: functools.partial(added_seconds, x) for n, x in libraries.items()}
    samplers["scan"] = functools.partial(lowering_seconds)
    take_turns(samplers, 1)  # This compiles them.
    times = take_turns(samplers, 3 * rounds)
    label = "what a repeated call adds / tracing and lowering the scan"
    rows.append([label, *(ratio(times, name, "scan") for name in libraries)])
    return table(["a PINN with aggsoap", *libraries], rows)


# The steps themselves


def _runs() -> dict[str, Call]:
    """Returns runs of a few seconds, whose steps cost from a microsecond up."""
    optimizer = agghb_optax.agghb(1e-5)
    widths = (784, 256, 10)
    layers = init_layers(widths, jax.random.key(0))
    rng = np.random.default_rng(0)
    rows = tuple(rng.standard_normal((1000, 128, n), "f") for n in (784, 10))

    def tiny(library: ModuleType, **options: Any) -> Any:
        return library.run(
            rosenbrock, jnp.array([-2.0, 2.0]), optimizer, 100_000, **options
        )

    def perceptron(
        batches: Callable[[], Any], library: ModuleType, **options: Any
    ) -> Any:
        options["batches"] = batches()
        return library.run(scripts.loss, layers, scripts.OPTIMIZER, 1000, **options)

    return {
        "2 parameters": tiny,
        "the PINN": functools.partial(Pinn().run, steps=10_000),
        "784-256-10, arrays": functools.partial(perceptron, lambda: rows),
        "784-256-10, iterator": functools.partial(
            perceptron, lambda: zip(*rows, strict=True)
        ),
    }


def _paper_sweep(
    problem: logistic.Problem, rates: np.ndarray, library: ModuleType, **options: Any
) -> Any:
    x = np.zeros(problem.A.shape[1])
    options["args"] = problem.args()
    return library.sweep(
        logistic.loss, x, sweepers.make_optimizer, rates, loops.STEPS, **options
    )


def _step_cells(libraries: dict[str, ModuleType], call: Call, rounds: int) -> list[str]:
    cells = []
    for every in _INTERVALS:
        samplers = {
            name: functools.partial(step_seconds, call, library, every)
            for name, library in libraries.items()
        }
        take_turns(samplers, 1)  # This compiles them.
        cells.append(ratio(take_turns(samplers, rounds), *libraries))
    return cells


def step_seconds(call: Call, library: ModuleType, record_every: int) -> float:
    """Times the steps by their progress reports, so that no tracing counts."""
    reports = []

    def note(done: int, total: int) -> None:
        if done >= total / 5:  # By now each kind of piece has been used.
            reports.append((done, time.perf_counter()))

    jax.block_until_ready(call(library, record_every=record_every, progress=note))
    steps, duration = np.subtract(reports[-1], reports[0])
    return duration / steps


# Memory


def _peak(commit: str | None, record_every: int) -> float:
    return peak_memory(functools.partial(_large_run, commit, record_every), LARGE_SIZE)


def _large_run(commit: str | None, record_every: int, x: jax.Array) -> None:
    library = agghb_optax if commit is None else library_at(commit)
    optimizer = agghb_optax.agghb(0.01)
    result = library.run(loops.bowl, x, optimizer, 200, record_every=record_every)
    jax.block_until_ready(result)

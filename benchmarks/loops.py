"""`run` and `sweep` beside the loops that a user would write by hand."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agghb_optax import aggadam, agghb, run, sweep
from benchmarks.steppers import make_step
from benchmarks.timing import Contender, interleave, ratio
from experiments.networks.layers import init_layers, perceptron
from experiments.results.markdown import table

OPTIMIZER = aggadam(1e-3)
NUM_RECORDS = 20
HEADER = (
    "network",
    "steps",
    "run, s",
    "first call / scan's",
    "arrays / scan",
    "the same under jit",
    "iterator / Python loop",
)


class Case(NamedTuple):
    """A perceptron, and a run of it that takes a few seconds."""

    widths: tuple[int, ...]
    batch: int
    steps: int


CASES = {
    "2-32-32-1, batch of 64": Case((2, 32, 32, 1), 64, 150_000),
    "784-256-10, batch of 128": Case((784, 256, 10), 128, 4000),
}


def loss(layers: Any, *, batch: Any) -> jax.Array:
    inputs, targets = batch
    return jnp.mean((perceptron(jnp.tanh, layers, inputs) - targets) ** 2)


def _step(carry: Any, batch: Any) -> tuple[Any, jax.Array]:
    layers, state = carry
    value, grad = jax.value_and_grad(loss)(layers, batch=batch)
    return make_step(OPTIMIZER)(layers, state, grad), value


def contenders(case: Case) -> dict[str, Contender]:
    """Returns the ways to train, each of which returns the last parameters."""
    rng = np.random.default_rng(0)
    host_rows = tuple(
        rng.standard_normal((case.steps, case.batch, width), np.float32)
        for width in (case.widths[0], case.widths[-1])
    )
    device_rows = jax.device_put(host_rows)
    start = init_layers(case.widths, jax.random.key(0))
    record_every = max(1, case.steps // NUM_RECORDS)

    def iterator() -> Iterator[Any]:
        return zip(*host_rows, strict=True)

    def with_run(make_batches: Callable[[], Any]) -> Any:
        options: dict[str, Any] = {
            "batches": make_batches(),
            "record_every": record_every,
        }
        result = run(loss, start, OPTIMIZER, case.steps, **options)
        return jax.block_until_ready(result.params)

    @jax.jit
    def scan(start: Any, rows: Any) -> Any:
        (layers, _), _losses = jax.lax.scan(_step, (start, OPTIMIZER.init(start)), rows)
        return layers

    @jax.jit
    def jitted_run(start: Any, rows: Any) -> Any:
        options: dict[str, Any] = {"batches": rows, "record_every": record_every}
        return run(loss, start, OPTIMIZER, case.steps, **options).params

    step = jax.jit(_step, donate_argnums=0)

    def python_loop() -> Any:
        carry = jax.tree.map(jnp.copy, start), OPTIMIZER.init(start)
        for batch in iterator():
            carry, _loss = step(carry, batch)
        return jax.block_until_ready(carry[0])

    return {
        "scan": lambda: jax.block_until_ready(scan(start, device_rows)),
        "arrays": functools.partial(with_run, lambda: device_rows),
        "jit": lambda: jax.block_until_ready(jitted_run(start, device_rows)),
        "loop": python_loop,
        "iterator": functools.partial(with_run, iterator),
    }


def loop_tables(rounds: int) -> Iterator[str]:
    rows = []
    for name, case in CASES.items():
        for steps in (case.steps, case.steps // 20):
            rows.append([name, *cells(case._replace(steps=steps), max(1, rounds // 5))])
    yield table(HEADER, rows)


def cells(case: Case, rounds: int) -> list[str]:
    """A first call compiles. A later call of `run` outside ``jit`` still traces."""

    def first_call(way: Contender) -> None:
        jax.clear_caches()
        way()

    ways = contenders(case)
    first_calls = {
        x: functools.partial(first_call, ways[x]) for x in ("scan", "arrays")
    }
    first = interleave(first_calls, rounds, warm=False)
    interleave(ways, 1, warm=False)  # This compiles them all.
    times = interleave(ways, rounds, warm=False)
    return [
        f"{case.steps:,}",
        f"{np.median(times['arrays']):.2f}",
        ratio(first, "arrays", "scan"),
        ratio(times, "arrays", "scan"),
        ratio(times, "jit", "scan"),
        ratio(times, "iterator", "loop"),
    ]


def sweep_contenders(
    loss: Callable[..., jax.Array], x: Any, rates: Any, args: Any, steps: int
) -> dict[str, Contender]:
    """Returns two ways to sweep `agghb`. Each returns its losses and gradient norms."""

    def with_sweep() -> tuple[jax.Array, jax.Array]:
        result = sweep(loss, x, agghb, rates, steps, args=args)
        return jax.block_until_ready((result.loss, result.grad_norm))

    def one_run(rate: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        optimizer = agghb(rate)

        def step(carry: Any, _: None) -> Any:
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params, *args)
            carry = make_step(optimizer)(params, state, grad)
            return carry, (value, jnp.linalg.norm(grad))

        _, records = jax.lax.scan(step, (x, optimizer.init(x)), length=steps)
        return records

    program = jax.jit(jax.vmap(one_run, in_axes=(0, None)))
    return {
        "sweep": with_sweep,
        "a vmapped scan by hand": lambda: jax.block_until_ready(program(rates, args)),
    }

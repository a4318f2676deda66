"""The step as programs use it, beside sgd and beside the untuned form of AggHB."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

from agghb_optax import agghb, run, sweep
from benchmarks.steppers import RATE, TREES, Step, Stepper, betas, donated, random_tree
from benchmarks.timing import Contender, interleave, ratio
from experiments.paper.rosenbrock import rosenbrock
from experiments.results.markdown import table

Factory = Callable[..., optax.GradientTransformation]


def untuned(learning_rate: Any, betas: Any) -> optax.GradientTransformation:
    """AggHB as one would first write it: ``vmap``, then ``mean``."""

    def init(params: Any) -> Any:
        return jax.tree.map(
            lambda p: jnp.zeros((len(betas), *p.shape), p.dtype), params
        )

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        advance = jax.vmap(lambda beta, v, g: beta * v + g, in_axes=(0, 0, None))
        state = jax.tree.map(
            functools.partial(advance, jnp.asarray(betas)), state, grads
        )
        return jax.tree.map(lambda v: -learning_rate * v.mean(0), state), state

    return optax.GradientTransformation(init, update)


FACTORIES: dict[str, tuple[Factory, Any]] = {
    "sgd": (optax.sgd, 0.9),
    "AggHB": (agghb, betas(3)),
    "untuned": (untuned, betas(3)),
}


def usage_tables(rounds: int) -> Iterator[str]:
    """One row for each use, with the same surroundings for all three optimizers."""
    rows = []
    for use, build in _USES.items():
        contenders = {name: build(*factory) for name, factory in FACTORIES.items()}
        times = interleave(contenders, rounds)
        scratch = [
            c.scratch_megabytes() if isinstance(c, Stepper) else "–"
            for c in (contenders["AggHB"], contenders["sgd"])
        ]
        ratios = ratio(times, "AggHB", "sgd"), ratio(times, "AggHB", "untuned")
        rows.append([use, *ratios, *scratch])
    header = [
        "m = 3, float32",
        "AggHB / sgd",
        "AggHB / untuned",
        "scratch MB",
        "sgd's scratch MB",
    ]
    yield table(header, rows)


def _on(tree: str, wrap: Callable[[Step], Any]) -> Callable[[Factory, Any], Contender]:
    return lambda make, momentum: Stepper(
        make(RATE, momentum), random_tree(TREES[tree]), wrap
    )


def _training(make: Factory, momentum: Any) -> Contender:
    def loss(layers: Any) -> jax.Array:
        x = jnp.linspace(-1, 1, 8 * 1024).reshape(8, 1024)
        for layer in layers:
            x += jnp.tanh(x @ layer)
        return jnp.mean(x**2)

    def wrap(step: Step) -> Step:
        def train(params: Any, state: Any, unused_grads: Any) -> tuple[Any, Any]:
            return step(params, state, jax.grad(loss)(params))

        return donated(train)

    return Stepper(make(RATE, momentum), random_tree([(1024, 1024)] * 24), wrap)


def _chained(make: Factory, momentum: Any) -> Contender:
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(1e-4),
        make(RATE, momentum),
    )
    return Stepper(optimizer, random_tree(TREES["transformer"]))


def _injected(make: Factory, momentum: Any) -> Contender:
    optimizer = optax.inject_hyperparams(make)(RATE, jnp.asarray(momentum))
    return Stepper(optimizer, random_tree(TREES["transformer"]))


def _scanned(step: Step) -> Any:
    def loop(params: Any, state: Any, grads: Any) -> Any:
        def body(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
            return step(*carry, grads), None

        carry, _ = jax.lax.scan(body, (params, state), length=4)
        return carry

    return donated(loop)


def _tiny_run(make: Factory, momentum: Any) -> Contender:
    optimizer = make(1e-5, momentum)
    x = jnp.array([-2.0, 2.0])
    return lambda: jax.block_until_ready(
        run(rosenbrock, x, optimizer, 20_000, record_every=1000)
    )


def _tiny_sweep(make: Factory, momentum: Any) -> Contender:
    def from_rate(rate: jax.Array) -> optax.GradientTransformation:
        return make(rate, momentum)

    rates = jnp.geomspace(1e-7, 1e-5, 64)
    x = jnp.array([-2.0, 2.0])
    return lambda: jax.block_until_ready(
        sweep(rosenbrock, x, from_rate, rates, 5000, record_every=1000)
    )


_USES: dict[str, Callable[[Factory, Any], Contender]] = {
    "training step: 25M weights, batch of 8": _training,
    "chain with clipping and weight decay": _chained,
    "inject_hyperparams": _injected,
    "inside lax.scan": _on("transformer", _scanned),
    "jit without donation": _on("transformer", jax.jit),
    "no jit": _on("transformer", lambda step: step),
    "no jit, 200 small leaves": _on("200 small", lambda step: step),
    "run, 2 parameters": _tiny_run,
    "sweep, 2 parameters, 64 rates": _tiny_sweep,
}

"""A sweep over learning rates, with `sweep` and by hand, set up to be timed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from agghb_optax import agghb, sweep
from benchmarks.steppers import make_step
from benchmarks.timing import Contender
from experiments.methods import PAPER_BETAS

Loss = Callable[..., jax.Array]


def make_optimizer(rate: Any) -> optax.GradientTransformation:
    return agghb(rate, PAPER_BETAS)


def with_sweep(
    loss: Loss, x: Any, rates: Any, args: Any, steps: int, every: int = 1
) -> Callable[[], tuple[jax.Array, jax.Array]]:
    """Returns the losses and gradient norms, as `with_scan` does."""

    def call() -> tuple[jax.Array, jax.Array]:
        result = sweep(
            loss, x, make_optimizer, rates, steps, args=args, record_every=every
        )
        return jax.block_until_ready((result.loss, result.grad_norm))

    return call


def with_scan(loss: Loss, x: Any, rates: Any, args: Any, steps: int) -> Contender:
    """The vmapped scan that a user would write by hand."""

    def one_run(rate: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        optimizer = make_optimizer(rate)

        def step(carry: Any, _: None) -> Any:
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params, *args)
            carry = make_step(optimizer)(params, state, grad)
            return carry, (value, jnp.linalg.norm(grad))

        _, records = jax.lax.scan(step, (x, optimizer.init(x)), length=steps)
        return records

    program = jax.jit(jax.vmap(one_run, in_axes=(0, None)))
    return lambda: jax.block_until_ready(program(rates, args))

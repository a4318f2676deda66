"""A whole run as one ``lax.scan`` program, for use under jit, vmap and grad."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from agghb_optax._trajectory.carry import Carry, advance, diverged, fill, result, start
from agghb_optax._trajectory.plan import Inputs, Origin, Plan
from agghb_optax._trajectory.result import Trajectory


def scan(
    plan: Plan, origin: Origin, inputs: Inputs, report: Callable[..., Any] | None
) -> Trajectory:
    """``report`` is traced, and gets the number of steps that are done."""
    one = functools.partial(_step, plan, origin.hyperparams, inputs, report)
    recorded, silent = (jax.jit(functools.partial(one, r)) for r in (True, False))

    def blocks(count: int, length: int, carry: Carry) -> Carry:
        block = lambda carry: _repeat(silent, length - 1, recorded(carry))
        return _repeat(block, count if length else 0, carry)

    whole, rest = divmod(plan.num_steps, plan.record_every)
    carry = start(plan, origin, inputs)
    if plan.record_every == 1:
        carry = blocks(whole + 1, 1, carry)
    else:
        carry = recorded(blocks(1, rest, blocks(whole, plan.record_every, carry)))
    log, last = carry.log, carry.watch.last
    log = log if last is None else fill(plan, log, last)
    return result(carry.point, log, diverged(plan, carry))


def _step(
    plan: Plan,
    hyperparams: Any,
    inputs: Inputs,
    report: Any,
    recorded: bool,
    carry: Carry,
) -> Carry:
    work = functools.partial(advance, plan, recorded, hyperparams, inputs)
    if carry.watch.last is None:
        carry = work(carry)
    else:
        carry = jax.lax.cond(
            carry.is_busy(), work, lambda c: c._replace(k=c.k + 1), carry
        )
    if report is not None:
        left = plan.num_steps - carry.k
        due = jnp.logical_and(left >= 0, left % plan.stride == 0)
        jax.lax.cond(due, report, lambda _: None, carry.k)
    return carry


def _repeat(function: Callable[[Carry], Carry], times: int, carry: Carry) -> Carry:
    if times < 2:
        return function(carry) if times == 1 else carry
    return jax.lax.scan(lambda carry, _: (function(carry), None), carry, length=times)[
        0
    ]

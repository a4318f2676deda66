"""A run as pieces of one compiled loop, between which Python has its turn."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from agghb_optax._trajectory.cache import Programs
from agghb_optax._trajectory.carry import Carry, advance, diverged, fill, result, start
from agghb_optax._trajectory.plan import Inputs, Origin, Plan
from agghb_optax._trajectory.result import Trajectory

_PIECE_SECONDS = 0.25  # Ctrl-C waits this long. A piece's own cost is about 0.1 ms.
_GROWTH = 16  # A piece is at most so many times as long as the one before.


def drive(
    plan: Plan,
    programs: Programs,
    origin: Origin,
    inputs: Inputs,
    report: Callable[[int], object] | None,
) -> Trajectory:
    """``report`` gets the number of steps that are done."""
    carry, total = programs.call(start, plan, origin, inputs), plan.num_steps
    # Processes must cut the run at the same steps, so cannot go by their own clocks.
    alone = all(x.is_fully_addressable for x in jax.tree.leaves(carry))
    done, length, busy = 0, 1 if alone else plan.stride, True
    while busy:
        goal = min(done + length, total)
        if report is not None:
            goal = min(goal, done + 1 + (total - done - 1) % plan.stride)
        began, end = time.perf_counter(), np.int32(goal + (goal == total))
        carry, busy, failed = programs.call(
            _piece, plan, carry, origin.hyperparams, inputs, end, donate=True
        )
        busy = bool(busy)  # Waits for the piece.
        if alone:
            pace = max(1, goal - done) / max(time.perf_counter() - began, 1e-6)
            length = max(1, int(min(_GROWTH * length, _PIECE_SECONDS * pace)))
        done = goal if busy else total
        if report is not None and total and (total - done) % plan.stride == 0:
            report(done)
    log, last = carry.log, carry.watch.last
    if last is not None:
        log = programs.call(fill, plan, log, last, donate=True)
    return result(carry.point, log, failed)


def _piece(
    plan: Plan, carry: Carry, hyperparams: Any, inputs: Inputs, end: jax.Array
) -> tuple[Carry, jax.Array, jax.Array]:
    """Goes on to step ``end``, and says whether to go on and which runs diverged.

    A step runs the same code wherever the pieces are cut, so results do not depend
    on the clock.
    """

    def goes_on(carry: Carry) -> jax.Array:
        return (carry.k < end) & carry.is_busy()

    def stretch(recorded: bool, carry: Carry) -> Carry:
        def holds(carry: Carry) -> jax.Array:
            due = (carry.k % plan.record_every == 0) | (carry.k == plan.num_steps)
            return goes_on(carry) & (due == recorded)

        body = functools.partial(advance, plan, recorded, hyperparams, inputs)
        return jax.lax.while_loop(holds, body, carry)

    if plan.record_every == 1:
        carry = stretch(True, carry)
    else:
        both = lambda carry: stretch(False, stretch(True, carry))
        carry = jax.lax.while_loop(goes_on, both, carry)
    return carry, (carry.k <= plan.num_steps) & carry.is_busy(), diverged(plan, carry)

"""Helpers that the tests share. The NumPy loops are in benchmarks/reference.py."""

import contextlib
import re
from unittest import mock

import jax
import numpy as np
import optax
import pytest

from agghb_optax._trajectory import driver
from benchmarks.reference import NumpyAggHB, NumpyAggSoap

COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")


def numpy_aggsoap(betas, max_steps=6):
    """`NumpyAggSoap` at 0.1 for Optax. Its state is the gradients, which it replays."""

    def replay(count, *history):
        loop = NumpyAggSoap(betas)
        for grad in history[max_steps - int(count) :]:
            direction = loop.direction(np.asarray(grad, float))
        return np.asarray(-0.1 * direction, history[-1].dtype)

    def init(params):
        return np.int32(0), [optax.tree.zeros_like(params) for _ in range(max_steps)]

    def update(grads, state, params=None):
        count, history = state[0] + 1, [*state[1][1:], grads]
        step = lambda *grads: jax.pure_callback(replay, grads[-1], count, *grads)
        arrays = map(step, *map(jax.tree.leaves, history))
        return jax.tree.unflatten(jax.tree.structure(grads), arrays), (count, history)

    return optax.GradientTransformation(init, update)


def uncorrected(muon):
    """Optax's Adam at 0.1, with no first bias correction, or Muon for a square."""
    adam = optax.adam(lambda k: 0.1 * (1 - 0.9 ** (k + 1.0)), 0.9, 0.99)
    numbers = optax.contrib.MuonDimensionNumbers()
    square = optax.contrib.scale_by_muon(weight_dimension_numbers=numbers)

    def choose(update, mu):
        if mu.ndim != 2 or mu.shape[0] != mu.shape[1]:
            return update
        return -0.02 * len(mu) ** 0.5 * square.update(mu, square.init(mu))[0]

    def update(grads, state, params=None):
        updates, state = adam.update(grads, state)
        return jax.tree.map(choose, updates, state[0].mu), state

    return optax.GradientTransformation(adam.init, update) if muon else adam


def numpy_iterates(grad, x, steps, *hyperparams):
    """x_0 ... x_steps."""
    method, xs = NumpyAggHB(*hyperparams), [np.asarray(x, float)]
    for _ in range(steps):
        xs.append(xs[-1] + method.update(grad(xs[-1])))
    return np.array(xs)


def rows(state, pick=lambda tree: tree):
    """One parameter's buffers as a list, from a state of either layout."""
    momentum = optax.tree.get([state], "momentum")
    if optax.tree.get([state], "ScaleByAggHBState") is None:
        return [pick(tree) for tree in momentum if tree is not None]
    return list(pick(momentum))


def make_step(optimizer):
    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return step


def descend(optimizer, params, steps=5, grad=lambda p: p):
    """Runs jitted steps, by default on half the squared norm."""
    step, state = jax.jit(make_step(optimizer)), optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state, grad(params))
    return params, state


@contextlib.contextmanager
def programs(visit=lambda function, shapes: None):
    """Collects and visits the function and the arguments' shapes of each piece."""
    found, compiled = [], driver.compiled

    def note(name, function, args, **options):
        if name == "agghb_loop":
            found.append((function, jax.eval_shape(lambda: args)))
            visit(*found[-1])
        return compiled(name, function, args, **options)

    with mock.patch.object(driver, "compiled", note):
        yield found


_LISTENING = []


def _listen(event, duration, **_):
    for seen in _LISTENING if event.endswith("backend_compile_duration") else ():
        seen.append(event)


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compilations():
    """Collects one entry for each program that XLA compiles."""
    _LISTENING.append([])
    try:
        yield _LISTENING[-1]
    finally:
        _LISTENING.pop()


def buffer_counts(*counts):
    """Cases of ``(kind, m)``. Only in a stack can m pass for the length of an axis."""
    others = [(kind, 3) for kind in ("unstacked", "aggadam", "aggmuon")]
    aggsoap = pytest.param("aggsoap", 3, marks=pytest.mark.slow)
    return [("stacked", m) for m in counts] + [*others, aggsoap]

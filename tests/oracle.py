"""The method as a plain NumPy loop, and small helpers that the tests share."""

import contextlib
import re

import jax
import numpy as np
import optax

COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")


class NumpyAggHB:
    """One list of buffers, for one array."""

    def __init__(self, learning_rate, betas, weights=None):
        self.betas = list(betas)
        weights = [1.0] * len(betas) if weights is None else weights
        self.gammas = [learning_rate * w for w in weights]
        self.buffers = [0.0] * len(betas)

    def update(self, grad):
        total = 0.0
        for i, beta in enumerate(self.betas):
            self.buffers[i] = beta * self.buffers[i] + grad
            total = total + self.gammas[i] * self.buffers[i]
        return -total / len(self.betas)


def numpy_iterates(grad, x, steps, *hyperparams):
    """x_0 ... x_steps."""
    method, xs = NumpyAggHB(*hyperparams), [np.asarray(x, float)]
    for _ in range(steps):
        xs.append(xs[-1] + method.update(grad(xs[-1])))
    return np.array(xs)


def rows(state, pick=lambda tree: tree):
    """One parameter's buffers as a list, from a state of either layout."""
    momentum = optax.tree.get([state], "momentum")
    if isinstance(optax.tree.get([state], "UnstackedAggHBState"), tuple):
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

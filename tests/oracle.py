"""The method as a plain NumPy loop, and small helpers that the tests share."""

import contextlib
import re
from unittest import mock

import jax
import numpy as np
import optax
import pytest

from agghb_optax._trajectory.reuse import programs as program_module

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


class NumpyAggAdam:
    """One array's aggadam, or with ``matrix`` its aggmuon."""

    def __init__(
        self,
        betas=(0, 0.9, 0.99),
        power=0.25,
        warmup_steps=600,
        b2=0.99,
        eps=1e-8,
        eps_root=0,
        matrix=False,
    ):
        self.__dict__.update(locals())
        self.k, self.nu, self.buffers = 0, 0.0, [0.0] * len(betas)

    def momentum(self, grad):
        share = min(self.k / self.warmup_steps, 1) if self.warmup_steps else 1
        total = norm = 0.0
        self.betas_now = []
        for i, final in enumerate(self.betas):
            memory = 1 / (1 - final)
            beta = 1 - 1 / min(memory, 10 + (memory - 10) * share)
            self.betas_now.append(beta)
            self.buffers[i] = beta * self.buffers[i] + grad
            total = total + (1 - beta) ** self.power * self.buffers[i]
            norm += min(memory, 10) ** (1 - self.power)
        self.k += 1
        return total / norm

    def direction(self, grad):
        d = self.momentum(grad)
        if self.matrix:
            # Newton-Schulz is a polynomial of the singular values.
            u, s, vh = np.linalg.svd(d, full_matrices=False)
            s = s / (np.linalg.norm(s) + self.eps)
            for _ in range(5):
                s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
            return 0.2 * max(d.shape) ** 0.5 * (u * s) @ vh
        self.nu = self.b2 * self.nu + (1 - self.b2) * abs(grad) ** 2
        return d / (np.sqrt(self.nu / (1 - self.b2**self.k) + self.eps_root) + self.eps)


class NumpyAggSoap(NumpyAggAdam):
    """One array's aggsoap. Unlike the library, it keeps its buffers unrotated."""

    def __init__(self, *args, refresh_every=10, max_side=4096, **options):
        super().__init__(*args, **options)
        self.refresh_every, self.max_side = refresh_every, max_side
        self.fast, self.slow, self.grams, self.bases = 0.0, 0.0, {}, {}

    def rotate(self, x, back=False):
        for axis, basis in self.bases.items():
            matrix = basis if back else basis.conj().T
            x = np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)
        return x

    def direction(self, grad):
        if self.k == 0 and np.ndim(grad) > 1:
            sides = {i: n for i, n in enumerate(grad.shape) if 1 < n <= self.max_side}
            self.bases = {axis: np.eye(n) for axis, n in sides.items()}
            self.grams = {axis: np.zeros((n, n)) for axis, n in sides.items()}
        taken = 0 * grad if self.bases and self.k == 0 else grad
        b, is_due = max(self.betas), (self.k - 1) % self.refresh_every == 0
        buffers = [np.copy(buffer) for buffer in self.buffers]
        momentum = self.momentum(taken)
        if self.bases and is_due and self.k > 1:
            self.refresh(b, buffers)
        momentum = self.rotate(momentum)
        square, n = abs(self.rotate(taken)) ** 2, max(1, self.k - bool(self.bases))
        self.fast = 0.9 * self.fast + 0.1 * square
        self.slow = b * self.slow + (1 - b) * square
        nu = 0.9 * self.fast / (1 - 0.9**n) + 0.1 * self.slow / (1 - b**n)
        rotated = momentum / (np.sqrt(nu + self.eps_root) + self.eps)
        direction = self.rotate(rotated, back=True)

        for axis, gram in self.grams.items():
            rows = np.moveaxis(grad, axis, 0).reshape(len(gram), grad.size // len(gram))
            self.grams[axis] = 0.95 * gram + 0.05 * rows @ rows.conj().T
        return direction

    def refresh(self, b, buffers):
        weights = 0.95 ** np.arange(self.k - 1)
        for axis, gram in self.grams.items():
            basis, gram = self.bases[axis], gram / (np.trace(gram) or 1)
            order = np.argsort(
                -np.diag(basis.conj().T @ gram @ basis).real, stable=True
            )
            ridged = gram + (1e-7 + 1e-3 * weights[-1] / weights.sum()) * np.eye(
                len(gram)
            )
            self.bases[axis] = np.linalg.qr(ridged @ basis[:, order]).Q
            self.fast, self.slow = (
                self.fast.take(order, axis),
                self.slow.take(order, axis),
            )
        has_buffer = [
            beta != 0 or isinstance(self.betas, np.ndarray) for beta in self.betas
        ]
        for beta, buffer, counts in zip(
            self.betas_now, buffers, has_buffer, strict=True
        ):
            least = counts * (1 - beta) * (1 - b) * abs(self.rotate(buffer)) ** 2
            self.slow = np.maximum(self.slow, least)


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
def programs():
    """Collects the function and the arguments' shapes of a plain call's programs."""
    found, prepare = [], program_module.compile_program

    def note(function, args, donate):
        found.append((function, jax.eval_shape(lambda: args)))
        return prepare(function, args, donate)

    with mock.patch.object(program_module, "compile_program", note):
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
    aggsoap = pytest.param("aggsoap", 3, marks=pytest.mark.every_jax)
    return [("stacked", m) for m in counts] + [*others, aggsoap]

"""Each optimizer as a plain NumPy loop for one array. It shares no code with them.

The tests and the device check compare the library with these.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_BETAS = (0, 0.9, 0.99)


class NumpyAggHB:
    def __init__(
        self,
        learning_rate: float,
        betas: Sequence[float] = _BETAS,
        weights: Sequence[float] | None = None,
    ) -> None:
        self.betas = list(betas)
        weights = [1.0] * len(betas) if weights is None else weights
        self.gammas = [learning_rate * w for w in weights]
        self.buffers: list[Any] = [0.0] * len(betas)

    def update(self, grad: np.ndarray) -> np.ndarray:
        total: Any = 0.0
        for i, beta in enumerate(self.betas):
            self.buffers[i] = beta * self.buffers[i] + grad
            total = total + self.gammas[i] * self.buffers[i]
        return -total / len(self.betas)


def soft_threshold(x: np.ndarray, threshold: Any) -> np.ndarray:
    return np.sign(x) * np.maximum(abs(x) - threshold, 0)


class NumpyProximal:
    def __init__(
        self,
        prox: Callable[[np.ndarray, float], np.ndarray],
        betas: Sequence[float] = _BETAS,
        weights: Sequence[float] = (1, 1, 1),
    ) -> None:
        self.prox, self.betas, self.weights = prox, betas, weights
        self.clear()

    def clear(self) -> None:
        self.buffers: list[Any] = [0.0] * len(self.betas)

    def step(self, x: np.ndarray, grad: np.ndarray, rate: float) -> np.ndarray:
        pairs = zip(self.betas, self.buffers, strict=True)
        self.buffers = [beta * buffer + grad for beta, buffer in pairs]
        step_size = rate * float(np.mean(self.weights))
        before = x - step_size * np.average(self.buffers, 0, self.weights)
        after = self.prox(before, step_size)
        if rate > 0:
            self.subgradient = (before - after) / step_size
            self.buffers = [buffer + self.subgradient for buffer in self.buffers]
        return after


class NumpyAuto:
    """`auto_agghb` on a loss that is curved everywhere and has a finite gradient."""

    def __init__(self, prox: Callable[[np.ndarray, float], np.ndarray]) -> None:
        betas = np.array([0, 0.9, 0.99, 0.999])
        self.rule = NumpyProximal(prox, betas.tolist(), weights=[1] * 4)
        self.rate_times_L = 0.85 * 2 / np.mean(1 / (1 + betas))
        self.L: Any = None
        self.is_opening = True

    def step(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        if self.L is None:
            self.L = 1e4 * np.linalg.norm(grad) / (1 + np.linalg.norm(x))
            self.x, self.grad = x, grad
        elif self._revise(x, grad):
            self.x, self.grad = x, grad
        return self.rule.step(self.x, self.grad, self.rate_times_L / self.L)

    def _revise(self, x: np.ndarray, grad: np.ndarray) -> bool:
        """Revises L and the buffers. Returns whether the step to x is kept."""
        s = x - self.x
        y = (grad - self.grad) * (s != 0)
        least_product = 0.1 * np.linalg.norm(y) * np.linalg.norm(s)
        seen = np.vdot(y, y) / max(np.vdot(y, s), least_product)
        ended_uphill = np.vdot(grad + self.rule.subgradient, s) > 0
        if seen > 4 * self.L or (self.is_opening and ended_uphill):
            self.rule.clear()
            self.L, self.is_opening = 4 * self.L, False
            return False
        if self.is_opening or (ended_uphill and seen < 0.6 * self.L):
            self.rule.clear()
        if self.is_opening:
            self.L, self.is_opening = max(0.1 * self.L, seen), seen < 0.1 * self.L
        elif ended_uphill and seen < self.L:
            self.L = 1.15 * self.L
        else:
            self.L = max(0.93 * self.L, seen)
        return True


@dataclasses.dataclass
class NumpyAggAdam:
    """With ``matrix`` this is `aggmuon`."""

    betas: Any = _BETAS
    power: float = 0.25
    warmup_steps: float = 600
    b2: float = 0.99
    eps: float = 1e-8
    eps_root: float = 0
    matrix: bool = False

    def __post_init__(self) -> None:
        self.k = 0
        self.nu: Any = 0.0
        self.buffers: list[Any] = [0.0] * len(self.betas)

    def momentum(self, grad: np.ndarray) -> np.ndarray:
        share = min(self.k / self.warmup_steps, 1) if self.warmup_steps else 1
        total: Any = 0.0
        norm = 0.0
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

    def direction(self, grad: np.ndarray) -> np.ndarray:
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


@dataclasses.dataclass
class NumpyAggSoap(NumpyAggAdam):
    """Unlike the library, it keeps its buffers unrotated and its bases dense."""

    refresh_every: int = 10
    max_side: int = 4096
    block_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fast: Any = 0.0
        self.slow: Any = 0.0
        self.grams: dict[int, np.ndarray] = {}
        self.bases: dict[int, np.ndarray] = {}

    def rotate(self, x: np.ndarray, back: bool = False) -> np.ndarray:
        for axis, basis in self.bases.items():
            matrix = basis if back else basis.conj().T
            x = np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)
        return x

    def direction(self, grad: np.ndarray) -> np.ndarray:
        if self.k == 0 and np.ndim(grad) > 1:
            sides = {i: n for i, n in enumerate(grad.shape) if 1 < n <= self.max_side}
            self.bases = {axis: np.eye(n) for axis, n in sides.items()}
            self.grams = {axis: np.zeros((n, n)) for axis, n in sides.items()}
        taken = 0 * grad if self.bases and self.k == 0 else grad
        b, is_due = max(self.betas), (self.k - 1) % self.refresh_every == 0
        buffers = [np.copy(buffer) for buffer in self.buffers]
        momentum = self.momentum(taken)
        if self.bases and is_due and self.k > 1:
            for axis in self.bases:
                self._refresh(axis)
            self._cover(buffers)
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

    def _refresh(self, axis: int) -> None:
        weights = 0.95 ** np.arange(self.k - 1)
        ridge = 1e-7 + 1e-3 * weights[-1] / weights.sum()
        length = len(self.bases[axis])
        size = self.block_size or length
        new_basis = np.zeros_like(self.grams[axis])
        order = np.arange(length)
        for start in range(0, length, size):
            block = slice(start, start + size)
            basis, gram = self.bases[axis][block, block], self.grams[axis][block, block]
            gram = gram / (np.trace(gram) or 1)
            eigenvalues = np.diag(basis.conj().T @ gram @ basis).real
            own_order = np.argsort(-eigenvalues, stable=True)
            ridged = gram + ridge * np.eye(len(gram))
            new_basis[block, block] = np.linalg.qr(ridged @ basis[:, own_order]).Q
            order[block] = start + own_order
        self.bases[axis] = new_basis
        self.fast, self.slow = self.fast.take(order, axis), self.slow.take(order, axis)

    def _cover(self, buffers: list[np.ndarray]) -> None:
        """Raises the slow second moment to what the buffers prove it to be."""
        b = max(self.betas)
        for final, beta, buffer in zip(
            self.betas, self.betas_now, buffers, strict=True
        ):
            is_stored = final != 0 or isinstance(self.betas, np.ndarray)
            least = is_stored * (1 - beta) * (1 - b) * abs(self.rotate(buffer)) ** 2
            self.slow = np.maximum(self.slow, least)

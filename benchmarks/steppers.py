"""Trees of parameters, and Optax optimizers set up to be timed on them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import aggadam, aggmuon

Shapes = Sequence[tuple[int, ...]]
Step = Callable[[Any, Any, Any], tuple[Any, Any]]

RATE = 1e-3
_BLOCK = [(512, 1536), (1536,), (512, 512), (512,), (512, 2048), (2048,), (2048, 512)]
TREES: dict[str, Shapes] = {
    "one leaf": [(5000, 5000)],
    "transformer": [(12_000, 512), *(_BLOCK + [(512,)] * 5) * 6],
    "200 small": [(32 + 8 * (i % 8), 64) for i in range(200)],
}
# Those that take a weight decay, and which of them each of ours is set against.
DECAYED: dict[str, Callable[..., optax.GradientTransformation]] = {
    "AdamW": optax.adamw,
    "AdEMAMix": optax.contrib.ademamix,
    "Muon": optax.contrib.muon,
    "aggadam": aggadam,
    "aggadam, betas (0, 0.99)": functools.partial(aggadam, betas=(0, 0.99)),
    "aggmuon": aggmuon,
}
PEERS = {"aggadam": "AdEMAMix", "aggadam, betas (0, 0.99)": "AdamW", "aggmuon": "Muon"}


def betas(m: int) -> tuple[float, ...]:
    """The default at m = 3, and never a repeat, which the PyTorch peers get wrong."""
    if m == 3:
        return (0.0, 0.9, 0.99)
    return (0.9, 0.99, 0.0, 0.999, 0.5, 0.8, 0.95, 0.98)[:m]


def random_tree(
    shapes: Shapes, dtype: str = "float32", seed: int = 0
) -> list[jax.Array]:
    rng = np.random.default_rng(seed)
    return [
        jnp.asarray(rng.standard_normal(s, np.float32) / 100, dtype) for s in shapes
    ]


def make_step(optimizer: optax.GradientTransformation) -> Step:
    def step(params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return step


def donated(step: Step) -> Any:
    return jax.jit(step, donate_argnums=(0, 1))


def compile_step(optimizer: optax.GradientTransformation, params: Any) -> None:
    """Traces and compiles a step afresh."""
    jax.clear_caches()
    state = jax.eval_shape(optimizer.init, params)
    donated(make_step(optimizer)).lower(params, state, params).compile()


class Stepper:
    """Steps its own parameters, which start as a copy of the constant gradients."""

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        grads: Any,
        wrap: Callable[[Step], Any] = donated,
    ) -> None:
        self.step = wrap(make_step(optimizer))
        self.grads = grads
        self.params = jax.tree.map(jnp.copy, grads)
        self.state = optimizer.init(self.params)

    def __call__(self, steps: int = 1) -> None:
        """Only the last step is waited for, so an accelerator is never idle."""
        for _ in range(steps):
            self.params, self.state = self.step(self.params, self.state, self.grads)
        jax.block_until_ready((self.params, self.state))

    def scratch_megabytes(self) -> str:
        """The compiled step's temporary memory."""
        if not hasattr(self.step, "lower"):
            return "–"
        compiled = self.step.lower(self.params, self.state, self.grads).compile()
        return f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.1f}"

"""PyTorch's implementations of AggMo and SOAP, if the `peers` extra is installed."""

import functools
import importlib.util
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from agghb_optax import agghb
from benchmarks.steppers import RATE, Stepper, random_tree

PACKAGES = ("torch_optimizer", "pytorch_optimizer")


@functools.cache
def device() -> str | None:
    """PyTorch's name for JAX's device, or None if the peers cannot run on it."""
    if not all(map(importlib.util.find_spec, ("torch", *PACKAGES))):
        return None
    import torch

    cuda = "cuda" if torch.cuda.is_available() else None
    return {"cpu": "cpu", "gpu": cuda}.get(jax.default_backend())


class TorchStepper:
    """Like `Stepper`, for a peer's AggMo."""

    def __init__(
        self,
        package: str,
        betas: Sequence[float],
        grads: Any,
        compiled: bool,
        rate: float = RATE,
    ) -> None:
        import torch

        dtype = getattr(torch, grads[0].dtype.name)
        self.params = []
        for grad in grads:
            param = torch.tensor(
                np.asarray(grad, np.float32), dtype=dtype, device=device()
            )
            param.grad = param.clone()
            self.params.append(param.requires_grad_())
        optimizer = importlib.import_module(package).AggMo(self.params, lr=rate)
        optimizer.param_groups[0]["betas"] = betas  # One constructor refuses m = 1.
        step = optimizer.step
        self.step: Callable[[], object] = torch.compile(step) if compiled else step
        self.wait = torch.cuda.synchronize if device() == "cuda" else lambda: None

    def __call__(self) -> None:
        self.step()
        self.wait()


def stepper(
    package: str, betas: Sequence[float], grads: Any, compiled: bool
) -> TorchStepper | None:
    """The peer, after a check that it computes our result."""
    try:
        _check(package, betas, grads[0].dtype.name, compiled)
        found = TorchStepper(package, betas, grads, compiled)
        found()
    except RuntimeError as error:
        if not compiled:
            raise
        print(f"Not timing {package} compiled: {error!s:.200}", file=sys.stderr)
        return None
    return found


def soap_cycle(all_grads: list[Any], weight_decay: float) -> Callable[[], None]:
    """Returns a function that steps pytorch_optimizer's SOAP once on each gradient."""
    import torch

    all_tensors = [
        [torch.tensor(np.asarray(grad), device=device()) for grad in grads]
        for grads in all_grads
    ]
    params = [grad.clone().requires_grad_() for grad in all_tensors[0]]
    soap = importlib.import_module("pytorch_optimizer").SOAP
    optimizer = soap(params, lr=RATE, weight_decay=weight_decay)

    def cycle() -> None:
        for grads in all_tensors:
            for param, grad in zip(params, grads, strict=True):
                param.grad = grad
            optimizer.step()
        if device() == "cuda":
            torch.cuda.synchronize()

    return cycle


def reset_compiler() -> None:
    """Past a few recompilations of one function, torch.compile falls back to eager."""
    if device():
        importlib.import_module("torch").compiler.reset()


def _check(package: str, betas: Sequence[float], dtype: str, compiled: bool) -> None:
    sample = random_tree([(8, 8)], dtype)
    # At a rate of 1 the steps outweigh the starting point, even in bfloat16.
    peer = TorchStepper(package, betas, sample, compiled, 1.0)
    ours = Stepper(agghb(1.0, betas), sample)
    for _ in range(3):
        peer()
        ours()
    if not np.allclose(
        peer.params[0].detach().float().cpu().numpy(),
        np.asarray(ours.params[0], np.float32),
        rtol=1e-4 if dtype == "float32" else 0.1,
    ):
        raise RuntimeError(f"{package} computes another result than agghb")

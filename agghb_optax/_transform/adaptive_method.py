"""The rule of `aggadam` and `aggmuon`, applied to a tree of parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax._dtypes import cast, is_inexact, working_dtype
from agghb_optax._hyperparams import Vector, check_schedule, is_traced, traceable
from agghb_optax._transform import adaptive_rule, leaves, matrices
from agghb_optax._transform.boxes import unbox_masked
from agghb_optax._transform.state import AggMuonState, ScaleByAggAdamState, check_state
from agghb_optax._transform.unstacked import Unstacked, needs_buffer


class AdaptiveMethod:
    """`aggmuon` if it is told which leaves are matrices, and otherwise `aggadam`."""

    def __init__(
        self,
        betas: Vector,
        hyperparams: adaptive_rule.Hyperparams,
        accumulator_dtype: Any,
        dimension_numbers: Any = None,
    ) -> None:
        self.layout, self.hyperparams = Unstacked(needs_buffer(betas)), hyperparams
        self.dtype = leaves.check_accumulator_dtype(accumulator_dtype)
        self.dimension_numbers = dimension_numbers
        self.State = ScaleByAggAdamState if dimension_numbers is None else AggMuonState

    # No chain of Optax's parts, which would round the direction to the gradient's
    # dtype before the rate applies, and would let integer parameters decay.
    def transformation(
        self, learning_rate: Any, weight_decay: Any = 0.0, mask: Any = None
    ) -> optax.GradientTransformationExtraArgs:
        if callable(weight_decay):
            weight_decay = check_schedule("weight_decay", weight_decay)
        else:
            weight_decay = traceable("weight_decay", weight_decay)
        if not is_traced(weight_decay) and weight_decay == 0:
            weight_decay = None

        def update(
            updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
        ) -> tuple[optax.Updates, optax.OptState]:
            check_state(state, self.State)
            rate, decay = (
                value(state.count) if callable(value) else value
                for value in (learning_rate, weight_decay)
            )
            decays = _decays(updates, params, decay, mask)
            return self._update(updates, state, params, cast(rate, float), decays)

        return optax.GradientTransformationExtraArgs(self._init, update)

    def _init(self, params: optax.Params) -> Any:
        def zeros(param: Any, axes: matrices.Axes | None) -> Any:
            if axes is not None:
                return optax.MaskedNode()
            if not is_inexact(param):
                return leaves.zero_buffer(param, None)
            dtype = working_dtype(param, np.empty(0, self.dtype or np.float32))
            return jnp.zeros_like(param, jnp.finfo(dtype).dtype)

        found = zip(
            leaves.flatten(params)[0],
            matrices.find(params, self.dimension_numbers),
            strict=True,
        )
        nu = [zeros(param, axes) for (_, param), axes in found if param is not None]
        return self.State(
            jnp.zeros((), jnp.int32),
            self.layout.init(params, self.dtype).momentum,
            unbox_masked(jax.tree.unflatten(jax.tree.structure(params), nu)),
        )

    def _update(
        self, grads: Any, state: Any, params: Any, rate: jax.Array, decays: list[Any]
    ) -> tuple[Any, Any]:
        shared = adaptive_rule.coefficients(self.hyperparams, state.count)

        def step(dtype: Any, moments: Any, grad: Any, axes: Any, decay: Any) -> Any:
            update, *moments = adaptive_rule.step(
                axes, dtype, shared, rate, decay, *moments, grad
            )
            return update, moments

        buffers = self.layout.split(state, grads)
        all_axes = matrices.find(grads, self.dimension_numbers)
        nus = _pair_second_moments(grads, state.nu, all_axes)
        updates, moments = leaves.map_live(
            step, grads, list(zip(buffers, nus, strict=True)), params, all_axes, decays
        )
        return updates, self.State(
            optax.safe_increment(state.count),
            self.layout.join(state, [buffers for buffers, _ in moments]).momentum,
            leaves.refill(state.nu, [nu for _, nu in moments]),
        )


def _pair_second_moments(grads: Any, nu: Any, all_axes: list[Any]) -> list[Any]:
    found, structure = leaves.flatten(grads)
    nus = leaves.pair(structure.unflatten([None] * len(found)), nu, "nu")
    for (path, grad), own, axes in zip(found, nus, all_axes, strict=True):
        expected, shape = None if axes else np.shape(grad), getattr(own, "shape", None)
        if grad is not None and shape != expected:
            raise ValueError(
                "the state was made for other parameters or other matrices: nu"
                f"{jax.tree_util.keystr(path)} must have shape {expected}, got {shape}"
            )
    return nus


def _decays(grads: Any, params: Any, weight_decay: Any, mask: Any) -> list[Any]:
    """For each gradient, the weight decay and the parameter, or None."""
    found = leaves.flatten(grads)[0]
    if weight_decay is None:
        return [None] * len(found)
    chosen = leaves.spread("mask", True if mask is None else mask, grads)
    by_path = dict(leaves.flatten(params)[0])
    decays: list[Any] = []
    for (path, grad), choice in zip(found, chosen, strict=True):
        place = jax.tree_util.keystr(path)
        if np.ndim(choice) or is_traced(choice):
            raise ValueError(f"mask{place} must be one concrete bool, got {choice!r}")
        if grad is None or not choice:
            decays.append(None)
        elif by_path.get(path) is None:
            raise ValueError(f"weight_decay needs params{place}: pass them to update")
        else:
            decays.append((weight_decay, by_path[path]))
    return decays

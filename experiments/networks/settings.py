"""How each optimizer is built. optimizers.py says over which settings it is tuned."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

from experiments import methods
from experiments.networks import heavy_ball
from experiments.networks.family import Factory, Setting
from experiments.networks.recipe import WARMUP_SHARE
from experiments.networks.soap import scale_by_soap

# The second moment's decay of ours. Rivals get it too, unless theirs is tuned.
B2 = 0.99


def untuned(
    name: str,
    optimizer: Callable[..., optax.GradientTransformation],
    gain: float = 1.0,
) -> Setting:
    """Returns the setting of an optimizer that is given only a learning rate.

    In a main family it may get a ``weight_decay`` too, so mask that as `ours` does.
    """

    def factory(
        rate: optax.Schedule, steps: int, **decay: float
    ) -> optax.GradientTransformation:
        return optimizer(rate, **decay)

    return Setting(name, name, factory, {}, gain)


def _labelled(
    family: str, factory: Factory, options: dict[str, float], gain: float = 1.0
) -> Setting:
    """Returns a setting that is named for its family and its options' values."""
    values = ",".join(f"{value:g}" for value in options.values())
    return Setting(family, f"{family}({values})", factory, dict(options), gain)


def matrices(params: optax.Params) -> optax.Params:
    """Names the matrices of `aggmuon`'s default, and convolution kernels likewise."""

    def axes_of(param: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if param.ndim not in (2, 4):
            return None
        outputs = param.shape[-1]
        inputs = param.size // outputs
        if min(inputs, outputs) < 4:
            return None
        last_axis = param.ndim - 1
        return optax.contrib.MuonDimensionNumbers(tuple(range(last_axis)), last_axis)

    return jax.tree.map(axes_of, params)


def _has_two_axes(params: optax.Params) -> optax.Params:
    return jax.tree.map(lambda param: param.ndim == 2, params)


def ours(
    name: str, optimizer: Callable[..., optax.GradientTransformation], **arguments: Any
) -> Setting:
    """Returns one of ours. In `compare`, its rates are centred on half of Adam's."""
    configured = functools.partial(optimizer, mask=_has_two_axes, **arguments)
    return untuned(name, configured, gain=2)


# The rivals. Where b2 may be None, that leaves it at Optax's default.


def adam(b1: float, b2: float | None = None) -> Setting:
    return _labelled("Adam", _make_adam, _with_b2({"b1": b1}, b2))


def nadam(b1: float, b2: float | None = None) -> Setting:
    return _labelled("NAdam", _make_nadam, _with_b2({"b1": b1}, b2))


def ademamix(b3: float, alpha: float, b2: float | None = B2) -> Setting:
    options = _with_b2({"b3": b3, "alpha": alpha}, b2)
    return _labelled("AdEMAMix", _make_ademamix, options, gain=1 + alpha / 2)


def schedule_free(b1: float) -> Setting:
    return _labelled("schedule-free", _make_schedule_free, {"b1": b1}, gain=0.5)


def muon(beta: float) -> Setting:
    return _labelled("Muon", _make_muon, {"beta": beta})


def soap(b1: float, b2: float, nesterov: int = 1) -> Setting:
    """The usual b2 is not named or stored, because older folders know it that way."""
    labels = [f"{b1:g}"]
    options: dict[str, float | list[float]] = {"b1": b1, "nesterov": nesterov}
    if b2 != B2:
        labels.append(f"{b2:g}")
        options["b2"] = b2
    if nesterov:
        labels.append("Nesterov")
    return Setting("SOAP", f"SOAP({','.join(labels)})", _make_soap, options)


def adam_then_lbfgs(adam_share: float, num_points: float) -> Setting:
    """Returns the Adam with which lbfgs.py starts. That file explains the numbers."""
    name = f"Adam+L-BFGS({adam_share:g},{num_points:g})"
    return adam(0.9, B2)._replace(family="Adam+L-BFGS", name=name)


def plain_heavy_ball(beta: float) -> Setting:
    return heavy_ball.plain(methods.heavy_ball(beta))


def plain_nesterov(beta: float) -> Setting:
    return heavy_ball.plain(methods.nesterov(beta))


def _with_b2(options: dict[str, float], b2: float | None) -> dict[str, float]:
    return options if b2 is None else options | {"b2": b2}


def _make_adam(
    rate: optax.Schedule, steps: int, weight_decay: float = 0.0, **options: jax.Array
) -> optax.GradientTransformation:
    return optax.adamw(rate, weight_decay=weight_decay, mask=_has_two_axes, **options)


def _make_nadam(
    rate: optax.Schedule, steps: int, **options: jax.Array
) -> optax.GradientTransformation:
    return optax.nadam(rate, **options)


def _make_ademamix(
    rate: optax.Schedule,
    steps: int,
    b3: jax.Array,
    alpha: jax.Array,
    **options: jax.Array,
) -> optax.GradientTransformation:
    """Lets b3 and alpha grow over the whole run, as its authors advise."""
    return optax.contrib.ademamix(
        rate,
        b3=lambda step: heavy_ball.grown(b3, step / steps),
        alpha=lambda step: alpha * step / steps,
        **options,
    )


def _make_schedule_free(
    rate: optax.Schedule, steps: int, b1: jax.Array
) -> optax.GradientTransformation:
    """Warms up as the others do, and then keeps the peak rate."""
    warmup_steps = int(WARMUP_SHARE * steps)
    peak_rate = rate(warmup_steps)
    return optax.contrib.schedule_free_adamw(peak_rate, warmup_steps or None, b1, b2=B2)


def _make_muon(
    rate: optax.Schedule, steps: int, beta: jax.Array, weight_decay: float = 0.0
) -> optax.GradientTransformation:
    """Has the matrices and the scale of `aggmuon`. Its other leaves get NAdam."""
    return optax.contrib.muon(
        rate,
        beta=beta,
        weight_decay=weight_decay,
        adam_b2=B2,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=matrices,
    )


def _make_soap(
    rate: optax.Schedule,
    steps: int,
    b1: jax.Array,
    nesterov: jax.Array,
    b2: jax.Array | float = B2,
    weight_decay: float = 0.0,
) -> optax.GradientTransformation:
    return optax.chain(
        scale_by_soap(b1, b2, nesterov),
        optax.add_decayed_weights(weight_decay, _has_two_axes),
        optax.scale_by_learning_rate(rate),
    )

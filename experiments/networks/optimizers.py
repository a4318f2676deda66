"""The optimizers that train the networks, each with its learning rate left open."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from agghb_optax import aggadam, agghb, aggmuon, power_weights, scale_by_agghb, theory
from experiments import methods
from experiments.networks.soap import scale_by_soap

Factory = Callable[..., optax.GradientTransformation]
WARMUP = 0.05  # The share of a run over which the rate rises.


class Setting(NamedTuple):
    """``factory(schedule, steps, **options)``. Settings of one factory compile once.

    Attributes:
        gain: The step under a constant gradient, over the learning rate.
        adaptive: Whether it rescales each coordinate, so needs a rate like Adam's.
    """

    name: str
    factory: Factory
    options: dict[str, Any]
    gain: float = 1.0
    adaptive: bool = True


def momentum(method: methods.Method, rms: bool = False) -> Setting:
    """A member of the heavy-ball family, with or without RMS scaling before it."""
    name, betas, weights = method
    options = {"betas": list(betas), "weights": list(weights)}
    gain = theory.constants(1, betas, weights).F
    return Setting(
        "RMS+" * rms + name, _rms_first if rms else _plain, options, gain, rms
    )


def warmed(betas: Sequence[float], power: float, share: float) -> Setting:
    """RMS scaling and AggHB, with betas that grow over that share of the run."""
    base = momentum(methods.aggregated(betas, power), rms=True)
    options = {"betas": list(betas), "power": power, "share": share}
    name = base.name if len(betas) > 1 else base.name.replace("AggHB", "HB")
    return Setting(f"{name[:-1]};warm={share:g})", _warmed, options, base.gain)


def warmed_qhm(beta: float, nu: float, share: float) -> Setting:
    """RMS scaling and QHM, whose beta grows in the same way."""
    options = {
        "betas": [0, beta],
        "power": 1,
        "share": share,
        "scale": [2 - 2 * nu, 2 * nu],
    }
    return Setting(f"RMS+QHM({beta},{nu};warm={share:g})", _warmed, options)


def rms_last(method: methods.Method) -> Setting:
    """Divides by the gradient's RMS after the buffers, as Adam does."""
    base = momentum(method)
    return Setting(f"{method.name}+RMS", _rms_last, base.options, base.gain)


def decayed(method: methods.Method, decay: float) -> Setting:
    """RMS scaling and AggHB, with decoupled weight decay for each unit of step."""
    base = momentum(method, rms=True)
    options = base.options | {"decay": decay * base.gain}
    return Setting(f"{base.name[:-1]};decay={decay:g})", _decayed, options, base.gain)


def adam(b1: float, b2: float | None = None, nesterov: bool = False) -> Setting:
    options = {"b1": b1} if b2 is None else {"b1": b1, "b2": b2}
    return _named(f"{'N' * nesterov}Adam", _nadam if nesterov else _adam, options)


def ademamix(b3: float, alpha: float, **b2: float) -> Setting:
    """With b3 and alpha growing over the whole run, as its authors advise."""
    options = {"b3": b3, "alpha": alpha} | b2
    return _named("AdEMAMix", _ademamix, options)._replace(gain=1 + alpha / 2)


def schedule_free(b1: float) -> Setting:
    """It keeps its peak rate, so is scored at its average. Its best rate is higher."""
    return _named("schedule-free", _schedule_free, {"b1": b1})._replace(gain=0.5)


def muon(beta: float) -> Setting:
    return _named("Muon", _muon, {"beta": beta})


def soap(b1: float, nesterov: int) -> Setting:
    name = f"SOAP({b1:g}{',Nesterov' * nesterov})"
    return Setting(name, _soap, {"b1": b1, "nesterov": nesterov})


def matrices(params: Any) -> Any:
    """Those of `aggmuon`'s default, and convolution kernels by the same rule."""

    def axes(x: jax.Array) -> Any:
        if x.ndim not in (2, 4) or min(x.shape[-1], x.size // x.shape[-1]) < 4:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(x.ndim - 1)), x.ndim - 1)

    return jax.tree.map(axes, params)


def _named(family: str, factory: Factory, options: dict[str, Any]) -> Setting:
    numbers = ",".join(f"{value:g}" for value in options.values())
    return Setting(f"{family}({numbers})", factory, options)


def as_shipped(name: str, optimizer: Factory, **options: Any) -> Setting:
    return Setting(name, lambda rate, steps: optimizer(rate, **options), {})


def _rms() -> optax.GradientTransformation:
    return optax.scale_by_rms(0.999, eps_in_sqrt=False, bias_correction=True)


def _plain(rate: Any, steps: int, **options: Any) -> Any:
    return agghb(rate, **options, stacked=False)


def _rms_first(rate: Any, steps: int, **options: Any) -> Any:
    return optax.chain(_rms(), _plain(rate, steps, **options))


def _grown(betas: Any, done: Any) -> Any:
    """Each memory 1 / (1 - beta) grows in a line from 10 steps, until done is 1."""
    memory = 1 / (1 - betas)
    return 1 - 1 / jnp.minimum(memory, 10 + (memory - 10) * jnp.minimum(done, 1))


def _warmed(
    rate: Any, steps: int, betas: Any, power: Any, share: Any, scale: Any = 1
) -> Any:
    grown = lambda k: _grown(betas, k / (share * steps))
    weights = lambda k: scale * jnp.array(power_weights(grown(k), power))
    inject = optax.inject_hyperparams(agghb)
    return optax.chain(_rms(), inject(rate, grown, weights=weights, stacked=False))


def _rms_last(rate: Any, steps: int, **options: Any) -> Any:
    both = optax.chain(_rms(), _plain(rate, steps, **options))

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        _, rms = _rms().update(grads, state[0])
        step, buffers = _plain(rate, steps, **options).update(grads, state[1])
        squares = optax.tree.bias_correction(rms.nu, 0.999, rms.count)
        divide = lambda x, square: x / (jnp.sqrt(square) + 1e-8)
        return jax.tree.map(divide, step, squares), (rms, buffers)

    return optax.GradientTransformation(both.init, update)


def _decayed(rate: Any, steps: int, decay: Any, **options: Any) -> Any:
    return optax.chain(
        _rms(),
        scale_by_agghb(**options, stacked=False),
        optax.add_decayed_weights(decay),
        optax.scale_by_learning_rate(rate),
    )


def _adam(rate: Any, steps: int, **options: Any) -> Any:
    return optax.adam(rate, **options)


def _nadam(rate: Any, steps: int, **options: Any) -> Any:
    return optax.nadam(rate, **options)


def _ademamix(rate: Any, steps: int, b3: Any, alpha: Any, **b2: Any) -> Any:
    return optax.contrib.ademamix(
        rate,
        b3=lambda k: _grown(b3, k / steps),
        alpha=lambda k: alpha * k / steps,
        **b2,
    )


def _schedule_free(rate: Any, steps: int, b1: Any) -> Any:
    rising = int(WARMUP * steps)
    return optax.contrib.schedule_free_adamw(rate(rising), rising or None, b1, b2=0.99)


def _muon(rate: Any, steps: int, beta: Any) -> Any:
    """Scaled as `aggmuon` is. Its other leaves get NAdam."""
    return optax.contrib.muon(
        rate,
        beta=beta,
        adam_b2=0.99,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=matrices,
    )


def _soap(rate: Any, steps: int, **options: Any) -> Any:
    return optax.chain(scale_by_soap(**options), optax.scale_by_learning_rate(rate))


# Ours have no setting to tune. Their best rate is Adam's or half of it.
AGGADAM, TWO_BUFFERS, AGGMUON = (
    setting._replace(gain=2)
    for setting in (
        as_shipped("aggadam", aggadam),
        as_shipped("aggadam-2", aggadam, betas=(0, 0.99)),
        as_shipped("aggmuon", aggmuon, muon_weight_dimension_numbers=matrices),
    )
)

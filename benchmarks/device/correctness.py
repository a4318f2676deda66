"""The library in float32 on the device, against loops in float64 on the host."""

import functools
import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agghb_optax import (
    aggadam,
    agghb,
    aggmuon,
    aggsoap,
    auto_agghb,
    prox,
    proximal_agghb,
    run,
    sweep,
)
from benchmarks import reference
from benchmarks.steppers import Stepper, make_step
from experiments.results.markdown import table

TOLERANCE = 1e-4  # Of the largest entry. On a CPU the errors are about 1e-6.

_RATE = 0.02
_STRENGTH = 0.5
_STEPS = 25  # These take aggsoap through three refreshes.

_RNG = np.random.default_rng(0)
_START = _RNG.normal(size=(12, 8))
_CURVATURES = _RNG.uniform(0.1, 10, _START.shape)
_TARGETS = _RNG.normal(size=(_STEPS, *_START.shape))

# Takes a point and its gradient, and returns the next point.
NumpyStep: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Returns the library's result, and the expected one.
Check: TypeAlias = Callable[[], tuple[Any, Any]]


class WrongResultError(Exception):
    """The library's result is not that of the loop that it was compared with."""


def _verdicts(checks: Mapping[str, Check]) -> Iterator[str]:
    """Yields a table of the errors, and then raises if any is too large."""
    rows, wrong = [], []
    for name, check in checks.items():
        try:
            error = _relative_error(*check())
        except Exception:  # The other checks may still work.
            yield f"{name}:\n\n```text\n{traceback.format_exc()}```"
            error = np.nan
        is_right = error <= TOLERANCE
        rows.append([name, f"{error:.1e}", "right" if is_right else "WRONG"])
        if not is_right:
            wrong.append(name)
    yield table(["check", "relative error", "verdict"], rows)
    if wrong:
        raise WrongResultError(f"off by more than {TOLERANCE}: {'; '.join(wrong)}")


def _relative_error(found: Any, expected: Any) -> float:
    def error(found: Any, expected: Any) -> float:
        if np.shape(found) != np.shape(expected):
            return np.inf
        return abs(np.asarray(found, float) - expected).max() / np.max(abs(expected))

    return float(np.max(jax.tree.leaves(jax.tree.map(error, found, expected))))


# The optimizers


def optimizers() -> Iterator[str]:
    yield f"Each error is the largest in {_STEPS} steps, over the distance moved."
    lasso = prox.l1(_STRENGTH)

    def numpy_lasso(x: np.ndarray, step_size: float) -> np.ndarray:
        return reference.soft_threshold(x, _STRENGTH * step_size)

    def heavy_ball() -> NumpyStep:
        loop = reference.NumpyAggHB(_RATE)
        return lambda x, grad: x + loop.update(grad)

    def adaptive(loop: reference.NumpyAggAdam) -> NumpyStep:
        return lambda x, grad: x - _RATE * loop.direction(grad)

    pairs: dict[str, tuple[optax.GradientTransformation, NumpyStep]] = {
        "agghb": (agghb(_RATE), heavy_ball()),
        "agghb, unstacked": (agghb(_RATE, stacked=False), heavy_ball()),
        "proximal_agghb": (
            proximal_agghb(_RATE, lasso),
            functools.partial(reference.NumpyProximal(numpy_lasso).step, rate=_RATE),
        ),
        "aggadam": (aggadam(_RATE), adaptive(reference.NumpyAggAdam())),
        "aggsoap": (aggsoap(_RATE), adaptive(reference.NumpyAggSoap())),
        "aggsoap, blocks of 5": (
            aggsoap(_RATE, block_size=5),
            adaptive(reference.NumpyAggSoap(block_size=5)),
        ),
    }
    checks: dict[str, Check] = {
        name: functools.partial(_descend_both, *pair) for name, pair in pairs.items()
    }

    def with_exact_gradients() -> tuple[Any, Any]:
        targets = np.broadcast_to(_TARGETS[0], _TARGETS.shape)
        loop = reference.NumpyAuto(numpy_lasso)
        return _descend_both(auto_agghb(lasso), loop.step, targets)

    # Like Optax's Muon, it takes the device's default precision, which may be 8 bits.
    @jax.default_matmul_precision("highest")
    def at_full_precision() -> tuple[Any, Any]:
        loop = reference.NumpyAggAdam(matrix=True)
        return _descend_both(aggmuon(_RATE), adaptive(loop))

    checks["auto_agghb"] = with_exact_gradients
    checks["aggmuon, at full precision"] = at_full_precision
    checks["aggsoap's large bases, against an SVD"] = _large_bases
    yield from _verdicts(checks)


def _large_bases() -> tuple[np.ndarray, np.ndarray]:
    """A GPU refreshes a side above 256 in another way than a small one."""
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.normal(size=(2, 300, 300))).Q
    singular_values = np.diag(np.pad([8.0, 4, 2, 1], (0, 296)))
    grad = left @ singular_values @ right.T
    optimizer = aggsoap(_RATE, refresh_every=1)
    stepper = Stepper(optimizer, [jnp.asarray(grad, "float32")] * 2)
    stepper(_STEPS)
    found_left, found_right = np.asarray(stepper.state.bases[1], float)
    return abs(found_left.T @ grad @ found_right), singular_values


def _descend_both(
    optimizer: optax.GradientTransformation,
    numpy_step: NumpyStep,
    targets: np.ndarray = _TARGETS,
) -> tuple[np.ndarray, np.ndarray]:
    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x: jax.Array, state: optax.OptState, target: jax.Array) -> Any:
        return make_step(optimizer)(x, state, jax.grad(_loss)(x, batch=target))

    found, expected = jnp.array(_START, "float32"), _START
    state = optimizer.init(found)
    found_path, expected_path = [], []
    for target in targets:
        found, state = step(found, state, target.astype("float32"))
        expected = numpy_step(expected, _CURVATURES * (expected - target))
        found_path.append(np.array(found) - _START)
        expected_path.append(expected - _START)
    return np.array(found_path), np.array(expected_path)


def _loss(x: jax.Array, batch: jax.Array) -> jax.Array:
    return jnp.sum(_CURVATURES.astype("float32") * (x - batch) ** 2) / 2


# Runs and sweeps

_RUN_STEPS = 130  # A plain call takes these as a long piece and some single steps.
_KEY_SEED = 1
_ROWS = _RNG.normal(size=(_RUN_STEPS, *_START.shape)).astype("float32")
_SHIFT = np.float32(0.3)


class _Outcome(NamedTuple):
    params: Any
    losses: Any
    records: Any
    model_state: Any


def _full_loss(
    x: jax.Array,
    shift: jax.Array,
    key: jax.Array,
    batch: jax.Array,
    model_state: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A loss that takes every keyword. Its aux is the mean of x."""
    target = batch + shift + jax.random.uniform(key, dtype="float32")
    return _loss(x, target), model_state + jnp.mean(x**2), x.mean()


def _by_hand(rate: float, every: int = 1, steps: int = _RUN_STEPS) -> _Outcome:
    """Takes the steps of `_full_loss` in NumPy."""
    loop = reference.NumpyAggHB(rate)
    x, model_state, losses, records = _START, 0.0, [], []
    for step in range(steps + 1):
        key = jax.random.fold_in(jax.random.key(_KEY_SEED), step)
        noise = float(jax.random.uniform(key, dtype="float32"))
        error = x - (_ROWS[min(step, _RUN_STEPS - 1)] + _SHIFT + noise)
        if step % every == 0 or step == steps:
            losses.append(np.sum(_CURVATURES * error**2) / 2)
            records.append(x.mean() + x.max())
        if step < steps:
            model_state += np.mean(x**2)
            x = x + loop.update(_CURVATURES * error)
    return _Outcome(x, np.array(losses), np.array(records), np.float64(model_state))


def _call(
    function: Callable[..., Any], *positional: Any, start: Any = None, **options: Any
) -> Any:
    """Calls `run` or `sweep` on `_full_loss`."""
    defaults = {
        "args": (_SHIFT,),
        "key": jax.random.key(_KEY_SEED),
        "batches": _ROWS,
        "has_aux": True,
        "model_state": np.float32(0),
        "record": lambda x, state, shift, aux: aux + x.max(),
    }
    start = _START.astype("float32") if start is None else start
    return function(_full_loss, start, *positional, **defaults | options)


def _outcome(result: Any) -> _Outcome:
    return _Outcome(result.params, result.loss, result.records, result.state.model)


def trajectories() -> Iterator[str]:
    yield (
        "Unless it has a tolerance, each call also has `args`, `key`, `batches`, "
        "`has_aux`, `model_state` and `record`."
    )
    yield from _verdicts(
        {
            "run": _run,
            "run, an iterator, record_every=7": lambda: _run(7, batches=iter(_ROWS)),
            "run, under jit": _run_under_jit,
            "run, stopped by a callback and resumed": _stopped_and_resumed,
            "run, tolerance": _run_with_tolerance,
            "run, auto_agghb, a loss with matmuls": _lasso_with_matmuls,
            "sweep": _sweep,
            "sweep, in groups, on all devices": lambda: _sweep(
                batch_size=jax.local_device_count(), devices=jax.local_devices()
            ),
            "run, sharded over all devices": _sharded_run,
        }
    )


def _run(every: int = 1, **options: Any) -> tuple[_Outcome, _Outcome]:
    result = _call(run, agghb(_RATE), _RUN_STEPS, record_every=every, **options)
    return _outcome(result), _by_hand(_RATE, every)


def _sharded_run() -> tuple[_Outcome, _Outcome]:
    """The columns are spread over as many devices as divide them."""
    count = math.gcd(jax.local_device_count(), _START.shape[1])
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()[:count]), "columns")
    sharding = jax.NamedSharding(mesh, jax.P(None, "columns"))
    return _run(10, start=jax.device_put(_START.astype("float32"), sharding))


def _run_under_jit() -> tuple[_Outcome, _Outcome]:
    jitted = jax.jit(lambda rate: _call(run, agghb(rate), _RUN_STEPS, record_every=50))
    return _outcome(jitted(_RATE)), _by_hand(_RATE, every=50)


def _stopped_and_resumed() -> tuple[Any, Any]:
    stop = 50
    resumable = functools.partial(_call, run, agghb(_RATE), record_every=stop)
    first = resumable(_RUN_STEPS, callback=lambda snapshot: snapshot.step == stop)
    second = resumable(
        _RUN_STEPS - stop,
        start=first.params,
        state=first.state,
        start_step=stop,
        batches=_ROWS[stop:],
    )
    expected = _by_hand(_RATE, steps=stop).params, _by_hand(_RATE).params
    return (first.params, second.params), expected


def _run_with_tolerance() -> tuple[Any, Any]:
    tolerance, target = 5.0, _ROWS[0]
    loop, x, steps = reference.NumpyAggHB(_RATE), _START, 0
    while np.linalg.norm(grad := _CURVATURES * (x - target)) > tolerance:
        x, steps = x + loop.update(grad), steps + 1
    start = _START.astype("float32")
    result = run(_loss, start, agghb(_RATE), 1000, args=(target,), tolerance=tolerance)
    return (result.params, result.steps[-1]), (x, np.float64(steps))


def _lasso_with_matmuls() -> tuple[jax.Array, np.ndarray]:
    """At a GPU's or a TPU's default precision, this would stall near 1e-3."""
    rng = np.random.default_rng(0)
    design = np.linalg.qr(rng.normal(size=(256, 128))).Q  # So the solution is known.
    targets = rng.normal(size=(256, 16))

    def loss(x: jax.Array, design: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.sum((design @ x - targets) ** 2) / 2

    start, optimizer = jnp.zeros((128, 16)), auto_agghb(prox.l1(_STRENGTH))
    args = design.astype("float32"), targets.astype("float32")
    result = run(loss, start, optimizer, 200, args=args, tolerance=1e-4)
    return result.params, reference.soft_threshold(design.T @ targets, _STRENGTH)


def _sweep(**options: Any) -> tuple[_Outcome, _Outcome]:
    rates = _RATE * np.linspace(0.25, 1, jax.local_device_count() + 2, dtype="float32")
    result = _call(sweep, agghb, rates, _RUN_STEPS, record_every=10, **options)
    runs = [_by_hand(float(rate), every=10) for rate in rates]
    return _outcome(result), _Outcome(*map(np.array, zip(*runs, strict=True)))

"""Checks of arguments.

Each ``check_`` function returns its argument in a standard form, or raises a
ValueError that names it. A traced value is unknown until the program runs, so at most
its shape can be checked.
"""

import inspect
import math
import numbers
import warnings
from collections.abc import Mapping
from types import FrameType

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from agghb_optax._boxes import refuse_unsplit_nnx_models
from agghb_optax._dtypes import is_inexact
from agghb_optax._types import Array, Scalar, ScalarOrSchedule, Schedule, Vector

_ONE_RATE_HINT = (
    ". For a rate for each coordinate, pass 1.0 and put optax.scale(rates) after this "
    "optimizer in a chain. For a rate for each buffer, use the weights of agghb"
)


def is_traced(tree: object) -> bool:
    """Whether any value in the tree is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def warn(message: str) -> None:
    """Issues a warning that points at the nearest caller outside this package."""
    stack_level = 1
    frame = inspect.currentframe()
    while frame is not None and _is_in_this_package(frame):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, stacklevel=stack_level)


def _is_in_this_package(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith("agghb_optax.")


def require_restored_state(state: object) -> None:
    """Refuses what a checkpoint becomes when it is restored without a target.

    Orbax and Flax then return dicts and lists in place of the state's classes. If
    ``optax.chain`` iterates over such a dict, its members get the keys, as strings.
    """
    if isinstance(state, Mapping | list | str):
        raise ValueError(
            f"the state holds a plain {type(state).__name__}, so it was probably "
            "restored from a checkpoint without a target. Restore it into the target "
            "optimizer.init(params)"
        )


# Trees


def check_args(args: tuple[object, ...]) -> tuple[object, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple such as (data,), got a {type(args)}")
    check_leaves("args", args, "Close over it in the loss instead")
    return tuple(args)


def check_params(params: chex.ArrayTree) -> chex.ArrayTree:
    """Refuses a start from which a run would look fine and be wrong."""
    refuse_unsplit_nnx_models(params)
    check_leaves(
        "params",
        params,
        "For an Equinox model, write params, static = eqx.partition(model, "
        "eqx.is_array), and call eqx.combine(params, static) in the loss",
    )
    if not any(is_inexact(leaf) for leaf in jax.tree.leaves(params)):
        raise TypeError(
            "params must hold a floating-point array, as nothing else has a gradient: "
            "write 1.0 for 1, or convert with jnp.asarray(x, float)"
        )
    for path, leaf in jax.tree.leaves_with_path(params):
        if type(leaf) is int:
            raise TypeError(
                f"params{keystr(path)} is a Python int, which has no gradient. Write "
                f"{leaf}.0 to fit it, or np.int32({leaf}) to keep it fixed"
            )
    return params


def check_leaves(name: str, tree: object, advice: str) -> None:
    """Refuses a tree with a leaf that ``jit`` would refuse."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        try:
            jax.typeof(leaf)
        except TypeError:
            if hasattr(leaf, "__array__"):
                advice = "Convert it to an array of numbers, as with np.asarray"
            raise TypeError(
                f"{name} must hold only arrays of numbers, but {name}{keystr(path)} is "
                f"a {type(leaf).__name__}. {advice}"
            ) from None


# Numbers


def check_count(name: str, value: Scalar, minimum: int) -> int:
    """Returns a concrete whole number as an int. 1e6 counts as one, True does not."""
    if is_traced(value):
        raise ValueError(f"{name} must be static, got the traced value {value!r}")
    number: object = value
    if getattr(value, "shape", None) == ():
        number = np.asarray(jax.device_get(value)).item()
    elif isinstance(value, numbers.Real) and not isinstance(value, int):
        number = float(value)  # Such as a Fraction.
    if isinstance(number, int | float) and not isinstance(number, bool):
        is_whole = number % 1 == 0  # False for NaN and infinity.
        if is_whole and number >= minimum:
            return int(number)
    raise ValueError(f"{name} must be an integer >= {minimum}, got {value!r}")


def check_number(name: str, value: object) -> float:
    """Returns a concrete, finite, real scalar as a float."""
    if is_traced(value):
        raise ValueError(f"{name} must be concrete, got the traced value {value!r}")
    number = _real_array(name, value)
    if number.ndim != 0 or not math.isfinite(number):
        raise ValueError(f"{name} must be one finite number, got {value!r}")
    return float(number)


def check_non_negative(name: str, value: Scalar) -> float:
    """Returns a concrete, finite number that is zero or more."""
    number = check_number(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return number


def check_positive(name: str, value: Scalar) -> float:
    """Returns a concrete, finite number above zero."""
    number = check_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def check_non_negative_or_traced(name: str, value: Scalar) -> Scalar:
    """Returns a traced scalar as it is, and checks any other as not negative."""
    if not is_traced(value):
        return check_non_negative(name, value)
    if getattr(value, "shape", None) != ():
        raise ValueError(f"{name} must be one finite number, got {value!r}")
    return value


# Schedules


def check_learning_rate(
    value: ScalarOrSchedule, name: str = "learning_rate"
) -> ScalarOrSchedule:
    """Returns a finite number, a traced scalar, or a schedule that checks itself."""
    if callable(value):
        return check_schedule(name, value, _ONE_RATE_HINT)
    _require_scalar(name, value, _ONE_RATE_HINT)
    if is_traced(value):
        return value
    return check_number(name, value)


def check_schedule(name: str, schedule: Schedule, hint: str = "") -> Schedule:
    """Returns a schedule that raises an error unless ``schedule`` gives one number."""

    def checked_schedule(count: jax.Array) -> jax.typing.ArrayLike:
        value = schedule(count)
        if isinstance(value, jax.Array | np.ndarray) and value.shape == (1,):
            value = value[0]
        _require_scalar(name, value, hint)
        return value

    return checked_schedule


def _require_scalar(name: str, value: object, hint: str) -> None:
    if isinstance(value, tuple | list) or getattr(value, "ndim", 0) != 0:
        raise ValueError(
            f"{name} must be a scalar or a schedule of scalars, got {value!r}{hint}"
        )


# Betas and weights


def check_betas(betas: Vector) -> Array:
    """Returns the betas as a vector: in NumPy float64, or in JAX if any is traced."""
    vector = _real_vector("betas", betas)
    known = known_entries("betas", betas)
    if not np.all((known >= 0) & (known < 1)):
        hint = rounding_hint(betas)
        raise ValueError(f"betas must each be in [0, 1), got {betas!r}{hint}")
    return vector


def check_weights(weights: Vector | None, m: int) -> Array:
    """Returns m weights in the form of `check_betas`. None stands for ones."""
    if weights is None:
        return np.ones(m)
    vector = _real_vector("weights", weights)
    if len(vector) != m:
        raise ValueError(f"weights must have {m} entries like betas, got {weights!r}")
    known = known_entries("weights", weights)
    if not np.all(np.isfinite(known) & (known >= 0)):
        raise ValueError(f"weights must be finite and not negative, got {weights!r}")
    if len(known) == m and not known.any():
        raise ValueError(f"weights must not all be zero, got {weights!r}")
    return vector


def known_entries(name: str, vector: Vector) -> np.ndarray:
    """Returns those entries of a vector that are not traced."""
    if not is_traced(vector):
        return _real_array(name, vector)
    return _real_array(name, [x for x in jax.tree.leaves(vector) if not is_traced(x)])


def rounding_hint(value: object) -> str:
    """Returns advice if ``value`` holds a 1 in half precision, and otherwise ""."""
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray):
        return ""
    if value.itemsize != 2 or not np.any(np.asarray(value) == 1):
        return ""
    return (
        ". Half precision rounds a number near 1 to 1: give "
        "optax.inject_hyperparams hyperparam_dtype=jnp.float32"
    )


def _real_vector(name: str, value: Vector) -> Array:
    """Returns a non-empty vector: in NumPy float64, or in JAX if it is traced."""
    vector: Array
    if is_traced(value):
        with jax.numpy_dtype_promotion("standard"):
            vector = jnp.real(jnp.asarray(value))
    else:
        vector = _real_array(name, value)
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"{name} must be a non-empty sequence with one number for each buffer, "
            f"such as (0.9,), got {value!r}"
        )
    return vector


def _real_array(name: str, value: object) -> np.ndarray:
    """Returns concrete real numbers in float64.

    Complex numbers with no imaginary part count as real, because
    ``optax.inject_hyperparams`` makes hyperparameters complex if a parameter is.
    """
    try:
        array = np.asarray(jax.device_get(value))
        if jnp.issubdtype(array.dtype, jnp.number) and not np.any(np.imag(array)):
            return np.real(array).astype(np.float64)
    except (TypeError, ValueError):
        pass  # It is no array at all, which gets the same message.
    hint = ". To schedule it, use optax.inject_hyperparams" if callable(value) else ""
    raise ValueError(f"{name} must hold real numbers, got {value!r}{hint}")

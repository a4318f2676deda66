"""Hyperparameters: concrete values are checked, traced ones pass through."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

Vector = Sequence[chex.Numeric] | jax.Array | np.ndarray


def exponential_betas(m: int, decay: float = 0.1) -> tuple[float, ...]:
    """Returns the betas ``1 - decay**i`` for ``i < m``, as Lucas et al. advise.

    Args:
        m: The number of buffers, at least 1.
        decay: The ratio between neighbours' ``1 - beta``, in (0, 1].

    Examples:
        >>> exponential_betas(4)
        (0.0, 0.9, 0.99, 0.999)
    """
    m = check_count("m", m, minimum=1)
    if is_traced(decay):
        return tuple(1 - decay**i for i in range(m))
    decay = check_number("decay", decay)
    if not 0 < decay <= 1:
        raise ValueError(f"decay must be in (0, 1], got {decay}")
    betas = tuple(1 - decay**i for i in range(m))
    if betas[-1] == 1:
        raise ValueError(f"m={m} with decay={decay} gives a beta that rounds to 1")
    return betas


def power_weights(betas: Vector, power: chex.Numeric = 0.5) -> tuple[chex.Numeric, ...]:
    """Returns the weights ``(1 - beta)**power``, not normalised.

    With equal weights the largest beta makes nearly all of the step. These spread it
    over the buffers, so that a gradient's influence falls like a power of its age.

    Args:
        betas: As for `agghb`.
        power: A number >= 0. At 0 the weights are equal, as in the paper. At 1 the
            step is a mean of moving averages.

    Examples:
        >>> power_weights((0.0, 0.75, 0.9375))
        (1.0, 0.5, 0.25)
    """
    vector, _ = check_buffers(betas, None)
    power = traceable("power", power)
    if is_traced((vector, power)):
        with jax.numpy_dtype_promotion("standard"):
            return tuple(jnp.asarray(1 - vector, float) ** power)
    return tuple(((1 - vector) ** power).tolist())


def is_traced(tree: Any) -> bool:
    """Whether any value in the tree is unknown until the program runs."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def check_count(name: str, value: Any, minimum: int) -> int:
    """Returns a concrete whole number as an int. 1e6 counts as one, True does not."""
    if is_traced(value):
        raise ValueError(f"{name} must be static, got the traced value {value!r}")
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, numbers.Real) and number % 1 == 0
    if not whole or isinstance(number, bool) or number < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}, got {value!r}")
    return int(number)


def check_number(name: str, value: Any) -> float:
    """Returns a concrete, finite, real scalar as a float."""
    if is_traced(value):
        raise ValueError(f"{name} must be concrete, got the traced value {value!r}")
    number = _real_array(name, value)
    if number.ndim != 0 or not math.isfinite(number):
        raise ValueError(f"{name} must be one finite number, got {value!r}")
    return float(number)


def non_negative(name: str, value: Any) -> float:
    """Returns a finite number that is zero or more."""
    if (number := check_number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return number


def traceable(name: str, value: Any) -> Any:
    """Returns a traced scalar as it is, and otherwise what `non_negative` does."""
    if not is_traced(value):
        return non_negative(name, value)
    if getattr(value, "shape", None) != ():
        raise ValueError(f"{name} must be one finite number, got {value!r}")
    return value


def check_learning_rate(value: Any) -> Any:
    """Returns a number as a float, and a schedule that checks what it returns."""
    if callable(value):
        return check_schedule("learning_rate", value)
    value = _scalar("learning_rate", value)
    return value if is_traced(value) else check_number("learning_rate", value)


def check_schedule(name: str, schedule: Any) -> Any:
    """Returns a schedule that checks what it returns."""
    return lambda count: _scalar(name, _squeezed(schedule(count)))


def check_b2(value: Any, betas: Vector) -> Any:
    """Returns a second moment's decay that is slow enough for these betas."""
    if is_traced(b2 := traceable("b2", value)):
        return b2
    if b2 >= 1:
        raise ValueError(f"b2 must be below 1, got {value!r}{_rounding_hint(value)}")
    largest = _vector("betas", betas)[1].max(initial=0)
    if largest > 0 and b2 <= largest**2:
        raise ValueError(
            f"b2={b2:g} is too small for a beta of {largest:g}, as the step after a "
            f"rare gradient would never shrink: raise b2 above {largest**2:g}, or "
            f"lower the largest beta below {math.sqrt(b2):g}"
        )
    return b2


def check_buffers(betas: Vector, weights: Vector | None) -> tuple[Any, Any]:
    """Returns betas and weights as vectors: NumPy float64, or JAX if traced."""
    beta_vector, known = _vector("betas", betas)
    if not np.all((known >= 0) & (known < 1)):
        hint = _rounding_hint(betas)
        raise ValueError(f"betas must each be in [0, 1), got {betas!r}{hint}")
    m = len(beta_vector)
    if weights is None:
        return beta_vector, np.ones(m)

    weight_vector, known = _vector("weights", weights)
    if len(weight_vector) != m:
        raise ValueError(f"weights must have {m} entries like betas, got {weights!r}")
    if not np.all(np.isfinite(known) & (known >= 0)):
        raise ValueError(f"weights must be finite and not negative, got {weights!r}")
    if len(known) == m and not known.any():
        raise ValueError(f"weights must not all be zero, got {weights!r}")
    return beta_vector, weight_vector


def _squeezed(value: Any) -> Any:
    return value[0] if getattr(value, "shape", None) == (1,) else value


def _scalar(name: str, value: Any) -> Any:
    if isinstance(value, tuple | list) or getattr(value, "ndim", 0) != 0:
        hint = ". For one step size a buffer, use the weights of agghb"
        raise ValueError(
            f"{name} must be a scalar or a schedule of scalars, got {value!r}"
            + hint * (name == "learning_rate")
        )
    return value


def _rounding_hint(value: Any) -> str:
    half = isinstance(value, jax.Array | np.ndarray) and value.itemsize == 2
    if is_traced(value) or not (half and np.any(np.asarray(value) == 1)):
        return ""
    return (
        ". Half precision rounds a number near 1 to 1: give "
        "optax.inject_hyperparams hyperparam_dtype=jnp.float32"
    )


def _vector(name: str, value: Any) -> tuple[Any, np.ndarray]:
    """Returns the vector, and those of its entries that are known already."""
    if is_traced(value):
        with jax.numpy_dtype_promotion("standard"):
            vector = jnp.real(jnp.asarray(value))
        known = _real_array(
            name, [x for x in jax.tree.leaves(value) if not is_traced(x)]
        )
    else:
        vector = known = _real_array(name, value)  # type: ignore[assignment]
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"{name} must be a non-empty sequence with one number for each buffer, "
            f"such as (0.9,), got {value!r}"
        )
    return vector, known


def _real_array(name: str, value: Any) -> np.ndarray:
    # optax.inject_hyperparams makes hyperparameters complex if a parameter is.
    try:
        array = np.asarray(value)
        if jnp.issubdtype(array.dtype, jnp.number) and not np.any(np.imag(array)):
            return np.real(array).astype(np.float64)
    except (TypeError, ValueError):
        pass
    hint = ". To schedule it, use optax.inject_hyperparams" if callable(value) else ""
    raise ValueError(f"{name} must hold real numbers, got {value!r}{hint}")

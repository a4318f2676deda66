"""The types of the library's arguments.

Optax and Chex do not declare themselves typed, so mypy takes their aliases for
``Any``. The aliases here are built from JAX's and NumPy's types, which it can check.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray

# One number. It may be an array with no axes, and that array may be traced.
Scalar: TypeAlias = float | np.number | Array

# One number for each momentum buffer.
Vector: TypeAlias = Sequence[Scalar] | Array

# A function from the number of steps taken so far to a hyperparameter's value.
Schedule: TypeAlias = Callable[[jax.Array], jax.typing.ArrayLike]

ScalarOrSchedule: TypeAlias = Scalar | Schedule

# prox(params, step_size). It may also have an attribute penalty(params).
Prox: TypeAlias = Callable[[Any, jax.Array], Any]

# A leaf of a tree of parameters. An optimizer's ``init`` also takes mere shapes.
ArrayOrShape: TypeAlias = jax.typing.ArrayLike | jax.ShapeDtypeStruct

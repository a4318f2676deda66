"""Which leaves count as matrices, and along which axes."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr
from numpy.lib.array_utils import normalize_axis_tuple
from optax.contrib import MuonDimensionNumbers

from agghb_optax._checks import warn
from agghb_optax._transform.trees import align

# A tree with a MuonDimensionNumbers for each matrix and None for any other leaf, or a
# function that makes one.
DimensionNumbers: TypeAlias = chex.ArrayTree | Callable[[optax.Params], chex.ArrayTree]

_OPTION = "muon_weight_dimension_numbers"

# A thinner matrix, such as a last layer to one output, counts as a vector.
SHORTEST_SIDE = 4


class Matrix(NamedTuple):
    """How to read an array as a matrix. Its other axes count a stack of matrices.

    Attributes:
        fan_in, fan_out: The product of the input axes' lengths, and of the outputs'.
    """

    input_axes: tuple[int, ...]
    output_axes: tuple[int, ...]
    fan_in: int
    fan_out: int


def find_matrices(
    tree: optax.Params, dimension_numbers: DimensionNumbers
) -> dict[KeyPath, Matrix]:
    """Returns the matrices among the parameters or the gradients, by their paths."""
    all_numbers = align.expand_option(
        _OPTION, dimension_numbers, tree, MuonDimensionNumbers
    )
    return {
        path: check_matrix(_OPTION + keystr(path), all_numbers[path], np.shape(array))
        for path, array in align.by_path(tree).items()
        if array is not None and all_numbers[path] is not None
    }


def warn_if_none_is_picked(
    params: optax.Params, dimension_numbers: DimensionNumbers | None
) -> None:
    """Warns if the user's own choice leaves out every leaf that could be a matrix."""
    if dimension_numbers is None or find_matrices(params, dimension_numbers):
        return
    leaves = align.by_path(params).items()
    candidates = [path for path, leaf in leaves if getattr(leaf, "ndim", 0) >= 2]
    if candidates:
        warn(
            f"{_OPTION} picks no matrix, so every leaf gets a step like Adam's, also "
            f"params{keystr(candidates[0])}. hidden_matrices picks them by their names"
        )


def check_matrix(name: str, numbers: object, shape: tuple[int, ...]) -> Matrix:
    """Returns the matrix that ``numbers`` describe, if they fit this shape."""
    if not isinstance(numbers, MuonDimensionNumbers):
        raise ValueError(
            f"{name} must be an optax.contrib.MuonDimensionNumbers or None, "
            f"got {numbers!r}"
        )
    misfit = ValueError(
        f"{name} must name two separate sets of axes of the shape {shape}, or be "
        f"None if that is no matrix, got {numbers}"
    )
    try:
        input_axes = normalize_axis_tuple(numbers.reduction_axis, len(shape))
        output_axes = normalize_axis_tuple(numbers.output_axis, len(shape))
    except (TypeError, ValueError):
        raise misfit from None
    if not input_axes or not output_axes or set(input_axes) & set(output_axes):
        raise misfit
    fan_in = math.prod(shape[axis] for axis in input_axes)
    fan_out = math.prod(shape[axis] for axis in output_axes)
    return Matrix(input_axes, output_axes, fan_in, fan_out)

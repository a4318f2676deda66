"""Which leaves `aggmuon` takes for matrices, and Muon's step on one."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.lib.array_utils import normalize_axis_tuple
from optax.contrib import MuonDimensionNumbers

from agghb_optax._transform import leaves

_LEAST_SIDE = 4  # A thinner matrix, such as a last layer to one output, is a vector.
_ADAMS_RMS = 0.2  # The usual size of Adam's direction (Liu et al., arXiv:2502.16982).


class Axes(NamedTuple):
    """A matrix's two sides. Its other axes count as a stack of matrices."""

    long: tuple[int, ...]
    short: tuple[int, ...]


def usual(params: Any) -> Any:
    """The default ``muon_weight_dimension_numbers``."""
    is_matrix = lambda x: np.ndim(x) == 2 and min(np.shape(x)) >= _LEAST_SIDE
    return jax.tree.map(
        lambda x: MuonDimensionNumbers() if is_matrix(x) else None, params
    )


def find(tree: Any, dimension_numbers: Any) -> list[Axes | None]:
    """For each of `leaves.flatten`'s leaves, its axes, or None if it is no matrix."""
    name = "muon_weight_dimension_numbers"
    given = leaves.spread(name, dimension_numbers, tree, MuonDimensionNumbers)
    return [
        None
        if leaf is None or numbers is None
        else _axes(name + jax.tree_util.keystr(path), numbers, np.shape(leaf))
        for (path, leaf), numbers in zip(leaves.flatten(tree)[0], given, strict=True)
    ]


def orthogonalise(matrix: jax.Array, axes: Axes, eps: jax.Array) -> jax.Array:
    """Optax's Newton-Schulz step, scaled to the size of Adam's direction."""
    iterate = functools.partial(_newton_schulz, axes)
    sharding = jax.typeof(matrix).sharding
    if explicit := sharding.mesh.explicit_axes:  # There, no product may be ambiguous.
        iterate = jax.sharding.auto_axes(iterate, axes=explicit, out_sharding=sharding)
    return _ADAMS_RMS * math.sqrt(_size(matrix.shape, axes.long)) * iterate(matrix, eps)


def _newton_schulz(axes: Axes, matrix: jax.Array, eps: jax.Array) -> jax.Array:
    # Optax 0.2.6 enlarges a result with more outputs than inputs, so the long side
    # goes first. It also does not conjugate, so gets a complex matrix's real form.
    if optax.__version__ == "0.2.6" and jnp.iscomplexobj(matrix):
        a, b, ndim = matrix.real, matrix.imag, matrix.ndim
        blocks = jnp.moveaxis(jnp.array([[a, -b], [b, a]]), (0, 1), (-2, -1))
        wider = Axes((*axes.long, ndim), (*axes.short, ndim + 1))
        blocks = _newton_schulz(wider, blocks, eps)
        return jax.lax.complex(blocks[..., 0, 0], blocks[..., 1, 0])
    # With no momentum and a fresh state, Muon is this step alone and stores nothing.
    muon = optax.contrib.scale_by_muon(
        beta=0.0,
        nesterov=False,
        eps=eps,
        weight_dimension_numbers=MuonDimensionNumbers(*axes),
    )
    with jax.numpy_dtype_promotion("standard"):
        return muon.update(matrix, muon.init(matrix))[0]


def _axes(name: str, numbers: Any, shape: tuple[int, ...]) -> Axes:
    if not isinstance(numbers, MuonDimensionNumbers):
        raise ValueError(
            f"{name} must be an optax.contrib.MuonDimensionNumbers or None, "
            f"got {numbers!r}"
        )
    try:
        rows, columns = (normalize_axis_tuple(side, len(shape)) for side in numbers)
    except (TypeError, ValueError):
        rows = columns = ()
    if not rows or not columns or set(rows) & set(columns):
        raise ValueError(
            f"{name} must name two separate sets of axes of the shape {shape}, or be "
            f"None if that is no matrix, got {numbers}"
        )
    is_tall = _size(shape, rows) >= _size(shape, columns)
    return Axes(rows, columns) if is_tall else Axes(columns, rows)


def _size(shape: tuple[int, ...], axes: tuple[int, ...]) -> int:
    return math.prod(shape[axis] for axis in axes)

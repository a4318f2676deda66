"""`hidden_matrices`: which weights of a model are matrices.

weights.py reads the tree, and layouts.py finds a weight's axes.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import chex
import jax
import optax
from optax.contrib import MuonDimensionNumbers

from agghb_optax._dtypes import is_inexact
from agghb_optax._transform.matrices.dimensions import SHORTEST_SIDE, check_matrix
from agghb_optax._transform.matrices.layouts import find_layout
from agghb_optax._transform.matrices.weights import Weight, find_weights, split_name

# A weight's input axes and its output axes.
AxesPair: TypeAlias = tuple[int | Sequence[int], int | Sequence[int]]

_EMBEDDING = r".*embed.*|(.*_)?emb|wte|wpe|shared"
_HEAD = r"(.*_)?head|classifier|cls|logits|readout"
_VECTOR = r".*bias.*|b|scale|gamma|beta|offset|mean|var"
_LAYER_OF_VECTORS = r".*norm.*|ln(_.*)?|.*(attention|position)_bias"


def hidden_matrices(
    params: optax.Params,
    exclude: str | Collection[str] = (),
    *,
    axes: Mapping[str, AxesPair] | None = None,
) -> chex.ArrayTree:
    """Picks a model's dense, attention and convolution weights, with their axes.

    Pass this function, or its result, as ``muon_weight_dimension_numbers`` to
    `aggmuon`, `aggsoap` or ``optax.contrib.muon``. It reads the trees of Flax, Equinox,
    PyTorch and Hugging Face. A tree may be nested, or flat with names such as
    "h.0.mlp.weight".

    These leaves are left out:

    - Embeddings: anything under a name with "embed" in it, or under emb, wte, wpe or
      shared, and tables of position biases.
    - The output head: anything under head, a name that ends in _head, classifier, cls,
      logits or readout, and a layer named output. A last layer with another name, such
      as fc, must be in ``exclude``. So must a table such as Mamba's A_log.
    - Biases, and the scales of a layer with "norm" in its name or named like ln_1.
    - A matrix with a side shorter than 4, and a leaf that is not floating point.

    The axes of the others follow from the layer's class in Equinox, or from the shape
    of its bias. Failing those, a leaf named weight has its outputs before its inputs,
    and any other leaf has its inputs first. A convolution's window joins the inputs,
    and attention's heads join their features. Any further axes in front are a stack of
    matrices, as scanned layers and experts have.

    If a leaf could as well be another usual layer, one warning lists it with the axes
    that were taken. Copy those into ``axes``, as they are or corrected. A layer with no
    bias that departs from these conventions is misread with no warning, as PyTorch's
    transposed convolution is.

    Optax's Muon calls this function a second time, with the biases masked. So that the
    answer stays the same, a masked bias counts with the shape that it was last seen in.

    Args:
        params: The parameters, or their shapes from ``jax.eval_shape``.
        exclude: More names to leave out, each with everything under it. A name may have
            several parts, as "layers.3" has.
        axes: The input axes and the output axes of some leaves, as in
            ``{"wq.kernel": (0, (1, 2))}``. A name stands for each leaf whose name ends
            in it.

    Returns:
        A tree like ``params``, with a ``MuonDimensionNumbers`` or None for each leaf.

    Examples:
        >>> import jax.numpy as jnp
        >>> shapes = {"wte.weight": (99, 8), "up.weight": (32, 8), "up.bias": (32,)}
        >>> params = {name: jnp.zeros(shape) for name, shape in shapes.items()}
        >>> for name, axes in hidden_matrices(params).items():
        ...     print(name, axes)
        up.bias None
        up.weight MuonDimensionNumbers(reduction_axis=(1,), output_axis=(0,))
        wte.weight None
    """
    excluded_names = _check_exclude(exclude)
    given_axes = _check_axes(axes)
    weights = find_weights(params)
    guesses: list[str] = []

    def pick(weight: Weight) -> MuonDimensionNumbers | None:
        if any(_has_name(weight, name) for name in excluded_names):
            return None
        for name, given in given_axes.items():
            if _ends_in(weight, name):
                matrix = check_matrix(f"axes[{name!r}]", given, weight.shape)
                return MuonDimensionNumbers(matrix.input_axes, matrix.output_axes)
        if not _is_hidden(weight):
            return None
        layout = find_layout(weight, weights)
        is_thin = _is_thin(weight, layout.axes)
        could_be_a_matrix = sum(length > 1 for length in weight.shape) >= 2
        if could_be_a_matrix and not layout.is_sure:
            entry = f"{weight.name!r}: {tuple(layout.axes)},"
            remark = ", left out as too thin" if is_thin else ""
            guesses.append(f"    {entry}  # {weight.shape}{remark}")
        return None if is_thin else layout.axes

    picked = [pick(weight) for weight in weights]
    if guesses:
        _warn_of_guesses(guesses)
    return jax.tree.unflatten(jax.tree.structure(params), picked)


def _check_exclude(exclude: str | Collection[str]) -> list[str]:
    names = [exclude] if isinstance(exclude, str) else list(exclude)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"exclude must be a name or a list of names, got {exclude!r}")
    return names


def _check_axes(axes: Mapping[str, AxesPair] | None) -> dict[str, MuonDimensionNumbers]:
    def is_entry(name: object, pair: object) -> bool:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        return isinstance(name, str) and is_pair

    if axes is None:
        return {}
    if not isinstance(axes, Mapping) or not all(map(is_entry, axes, axes.values())):
        raise TypeError(
            "axes must map names to pairs of the input and the output axes, such as "
            f"{{'wq.kernel': (0, (1, 2))}}, got {axes!r}"
        )
    return {name: MuonDimensionNumbers(*pair) for name, pair in axes.items()}


def _has_name(weight: Weight, name: str) -> bool:
    """Whether the name's parts stand in the path, whole and one after another."""
    parts = split_name(name)
    starts = range(len(weight.path))
    return any(weight.path[start : start + len(parts)] == parts for start in starts)


def _ends_in(weight: Weight, name: str) -> bool:
    parts = split_name(name)
    return weight.path[-len(parts) :] == parts


def _is_hidden(weight: Weight) -> bool:
    if len(weight.shape) < 2 or not is_inexact(weight.leaf):
        return False
    is_embedding = weight.is_under(_EMBEDDING) or weight.is_in_layer(_EMBEDDING)
    is_head = weight.is_under(_HEAD) or weight.path[-2:-1] == ("output",)
    is_vector = weight.is_named(_VECTOR) and not weight.is_in_adapter
    is_in_layer_of_vectors = weight.is_in_layer(_LAYER_OF_VECTORS)
    return not (is_embedding or is_head or is_vector or is_in_layer_of_vectors)


def _is_thin(weight: Weight, numbers: MuonDimensionNumbers) -> bool:
    matrix = check_matrix(weight.name, numbers, weight.shape)
    return min(matrix.fan_in, matrix.fan_out) < SHORTEST_SIDE


def _warn_of_guesses(lines: list[str]) -> None:
    # The warning points here, so that Python shows it once however often Optax calls.
    warnings.warn(
        "hidden_matrices cannot tell the layout of these leaves. It took these input "
        "and output axes:\n"
        + "\n".join(lines)
        + "\nTo accept or overrule them, pass such entries as hidden_matrices(params, "
        "axes={...}). To leave a leaf out, name it in exclude",
        stacklevel=1,
    )

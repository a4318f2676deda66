"""`hidden_matrices`: which weights of a model are matrices.

weights.py reads the tree, and evidence.py finds a weight's axes.
"""

import difflib
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import chex
import jax
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

from agghb_optax._dtypes import is_inexact
from agghb_optax._transform.matrices.dimensions import SHORTEST_SIDE, check_matrix
from agghb_optax._transform.matrices.evidence import find_layout, takes_heads
from agghb_optax._transform.matrices.weights import (
    Names,
    Weight,
    all_paths,
    find_weights,
    split_name,
)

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

    A convolution's window joins the inputs, and attention's heads join their features.
    Any further axes in front are a stack of matrices, as scanned layers have.

    A leaf is read in silence only if its layout is certain. That is so if it has two
    axes, if its bias or its class in Equinox shows the layout, or if it is an ordinary
    convolution, attention or scanned dense layer. One warning lists all other leaves,
    with the axes that were guessed. Copy those into ``axes``, as they are or corrected.

    Optax's Muon hides the biases from this function, so give it the result instead.

    Args:
        params: The parameters, or their shapes from ``jax.eval_shape``.
        exclude: More names to leave out, each with everything under it. A name may have
            several parts, as "layers.3" has.
        axes: The input axes and the output axes of some leaves, as in
            ``{"wq.kernel": (0, (1, 2))}``. A name stands for each leaf whose name ends
            in it, and the longest such name wins. It also overrules a name in
            ``exclude`` that is a part of it.

    Returns:
        A tree like ``params``, with a ``MuonDimensionNumbers`` or None for each leaf.

    Raises:
        ValueError: If a name in ``exclude`` or ``axes`` matches no leaf.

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
    _check_tree(params, excluded_names, given_axes)
    weights = find_weights(params)
    guesses: list[str] = []

    def pick(weight: Weight) -> MuonDimensionNumbers | None:
        names = [name for name in given_axes if _ends_in(weight.path, name)]
        name = max(names, key=lambda name: len(split_name(name)), default=None)
        for excluded in excluded_names:
            if _has_name(weight.path, excluded) and not _refines(name, excluded):
                return None
        if name is not None:
            matrix = check_matrix(f"axes[{name!r}]", given_axes[name], weight.shape)
            return MuonDimensionNumbers(matrix.input_axes, matrix.output_axes)
        if not _is_hidden(weight):
            return None
        layout = find_layout(weight, weights)
        is_thin = _is_thin(weight, layout.axes)
        could_be_a_matrix = sum(length > 1 for length in weight.shape) >= 2
        if could_be_a_matrix and not layout.is_certain:
            entry = f"{weight.name!r}: {tuple(layout.axes)},"
            remark = ", left out as too thin" if is_thin else ""
            guesses.append(f"    {entry}  # {weight.shape}{remark}")
        return None if is_thin else layout.axes

    picked = [pick(weight) for weight in weights]
    if guesses:
        _warn_of_guesses(guesses)
    return jax.tree.unflatten(jax.tree.structure(params), picked)


def default_matrices(params: optax.Params) -> chex.ArrayTree:
    """The choice of `aggmuon`: Optax's, mended for attention and for scanned layers.

    A leaf with two axes is a matrix unless it is thin, a bias or a scale. One with more
    is a matrix if it is hidden, is no convolution, and has a certain layout.
    """
    weights = find_weights(params)

    def is_vectors(weight: Weight) -> bool:
        if weight.is_named("b"):  # It may be any matrix, unless it is a w's bias.
            siblings = (x for x in weights if x.path[:-1] == weight.path[:-1])
            return any(len(x.shape) > 2 and x.bias_shape for x in siblings)
        return _holds_vectors(weight) and not weight.is_named("kernel")

    def pick(weight: Weight) -> MuonDimensionNumbers | None:
        if len(weight.shape) == 2:
            is_matrix = min(weight.shape) >= SHORTEST_SIDE and not is_vectors(weight)
            return MuonDimensionNumbers(0, 1) if is_matrix else None
        if not _is_hidden(weight):
            return None
        axes, is_certain = find_layout(weight, weights)
        has_window = len(axes.reduction_axis) > 1 and not takes_heads(weight, weights)
        is_matrix = is_certain and not has_window and not _is_thin(weight, axes)
        return axes if is_matrix else None

    return jax.tree.unflatten(jax.tree.structure(params), map(pick, weights))


def _check_tree(
    params: optax.Params, excluded_names: list[str], given_names: Collection[str]
) -> None:
    if (
        isinstance(params, jax.Array)
        and np.ndim(params) == 0
        and not is_inexact(params)
    ):
        raise TypeError(
            "hidden_matrices got a count of steps, as if it were a schedule. Give "
            "optax.inject_hyperparams static_args='muon_weight_dimension_numbers'"
        )
    paths = all_paths(params)
    options = (("exclude", excluded_names, _has_name), ("axes", given_names, _ends_in))
    for option, names, matches in options:
        for name in names:
            if paths and not any(matches(path, name) for path in paths):
                known = [".".join(path) for path in paths]
                nearest = difflib.get_close_matches(name, known, cutoff=0)
                raise ValueError(
                    f"{name!r} in {option} matches no leaf. A name in axes must be the "
                    f"end of a leaf's. The nearest leaves are {', '.join(nearest)}"
                )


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


def _has_name(path: Names, name: str) -> bool:
    """Whether the name's parts stand in the path, whole and one after another."""
    parts = split_name(name)
    return any(path[start : start + len(parts)] == parts for start in range(len(path)))


def _ends_in(path: Names, name: str) -> bool:
    parts = split_name(name)
    return path[-len(parts) :] == parts


def _refines(name: str | None, other: str) -> bool:
    """Whether a name has all of the other in it, and more."""
    parts = () if name is None else split_name(name)
    return _has_name(parts, other) and parts != split_name(other)


def _is_hidden(weight: Weight) -> bool:
    if len(weight.shape) < 2 or not is_inexact(weight.leaf):
        return False
    is_embedding = weight.is_under(_EMBEDDING) or weight.is_in_layer(_EMBEDDING)
    is_head = weight.is_under(_HEAD) or weight.path[-2:-1] == ("output",)
    return not (is_embedding or is_head or _holds_vectors(weight))


def _holds_vectors(weight: Weight) -> bool:
    """Whether it is a bias or a scale, which may have an axis for heads or layers."""
    is_vector = weight.is_named(_VECTOR) and not weight.is_in_adapter
    return is_vector or weight.is_in_layer(_LAYER_OF_VECTORS)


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

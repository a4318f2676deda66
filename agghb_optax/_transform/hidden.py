"""`hidden_matrices`: which weights of a model are matrices, by their names and shapes.

Each leaf is judged on its own. Optax may call a selector again on a part of the tree,
and must get the same answer.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import chex
import jax
import numpy as np
import optax
from jax.tree_util import keystr
from optax.contrib import MuonDimensionNumbers

from agghb_optax._dtypes import is_inexact
from agghb_optax._transform.boxes import unbox
from agghb_optax._transform.matrices import SHORTEST_SIDE, check_matrix

# Each pattern must match a whole name, in lower case and without a number at its end.
_EMBEDDING = re.compile(r".*embed.*|(.*_)?emb|wte|wpe|shared")
_HEAD = re.compile(r"(.*_)?head|classifier|cls|logits|readout")
_VECTOR = re.compile(r".*bias.*|b|scale|gamma|beta|offset|mean|var")
_NORM = re.compile(r".*norm.*|ln(_.*)?")
_CONVOLUTION = re.compile(r".*conv.*")
_INTO_HEADS = re.compile(r"query|key|value|[qkv](_proj)?")
_OUT_OF_HEADS = re.compile(r"(out|o)(_proj)?")
_OUTPUTS_FIRST = re.compile(r"(.*_)?weight(_.*)?")
_GPT2_LAYER = re.compile(r"c_attn|c_fc|c_proj")  # Their "weight" has its inputs first.

_EQUINOX_CONVOLUTION = re.compile(r"Conv(Transpose)?(?P<num_window_axes>\d)d")
_LAST_NUMBER = re.compile(r"_?\d+$")  # As in Dense_0 and conv2.

# The longest window that is taken for one although no name says "conv".
_LONGEST_WINDOW = 11


class _Weight(NamedTuple):
    """A leaf, with what is known about it.

    Attributes:
        path: The names from the root down to the leaf.
        holder: The name of the class that holds it, which tells in Equinox.
    """

    path: tuple[str, ...]
    holder: str
    array: jax.Array

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        return _any_matches(pattern, self.path[-1:])

    def is_in_layer(self, pattern: re.Pattern[str]) -> bool:
        return _any_matches(pattern, (*self.path[-2:], self.holder))

    def is_under(self, pattern: re.Pattern[str]) -> bool:
        return _any_matches(pattern, self.path)


def hidden_matrices(
    params: optax.Params, exclude: str | Collection[str] = ()
) -> chex.ArrayTree:
    """Picks a model's dense, attention and convolution weights, with their axes.

    Pass this function, or its result, as ``muon_weight_dimension_numbers`` to
    `aggmuon`, `aggsoap` or ``optax.contrib.muon``. It reads the names and shapes of
    Flax, Equinox, PyTorch and Hugging Face. The tree may be nested, or flat with names
    such as "h.0.mlp.weight".

    These leaves are left out:

    - Embeddings: anything under a name with "embed" in it, or under emb, wte, wpe or
      shared.
    - The output head: anything under head, lm_head, classifier, cls, logits or readout,
      and a layer named output. A last layer with another name must be in ``exclude``.
    - Biases, and the scales of a layer with "norm" in its name or named like ln_1.
    - A matrix with a side shorter than 4, and a leaf that is not floating point.

    The axes of the others follow from three rules. Any further axes in front are a
    stack of matrices, as scanned layers and experts have.

    - A leaf named weight has its outputs before its inputs, except in GPT-2's c_attn,
      c_fc and c_proj. Any other leaf has its inputs first.
    - Flax's query, key, value and out have an axis of heads. It joins that of the
      features of a head.
    - A convolution's window joins the inputs. A leaf has one if its layer has "conv" in
      its name, or if it has a square window of at most 11. Flax's window of 3 × 5 looks
      like three scanned layers with a window of 5, and counts as those.

    Args:
        params: The parameters, or their shapes from ``jax.eval_shape``.
        exclude: More names to leave out, each with everything under it. A name may have
            several parts, as "layers.3" has.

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
    names = [exclude] if isinstance(exclude, str) else list(exclude)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"exclude must be a name or a list of names, got {exclude!r}")
    weights = list(_weights(unbox(params)))
    all_axes = [
        None if any(_has_name(weight, name) for name in names) else _axes(weight)
        for weight in weights
    ]
    return jax.tree.unflatten(jax.tree.structure(params), all_axes)


def _weights(
    node: chex.ArrayTree, path: tuple[str, ...] = (), holder: str = ""
) -> Iterator[_Weight]:
    """Yields a tree's leaves in order."""
    children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    for keys, child in children:
        if keys:
            names = _split(keystr(keys, simple=True))
            yield from _weights(child, (*path, *names), type(node).__name__)
        else:  # The node is a leaf itself.
            yield _Weight(path, holder, child)


def _split(name: str) -> list[str]:
    return re.split(r"[./]", name)


def _has_name(weight: _Weight, name: str) -> bool:
    """Whether the name's parts stand in the path, whole and one after another."""
    parts = tuple(_split(name))
    starts = range(len(weight.path))
    return any(weight.path[start : start + len(parts)] == parts for start in starts)


def _any_matches(pattern: re.Pattern[str], names: tuple[str, ...]) -> bool:
    unnumbered = (_LAST_NUMBER.sub("", name.lower()) for name in names)
    return any(map(pattern.fullmatch, unnumbered))


def _axes(weight: _Weight) -> MuonDimensionNumbers | None:
    if not hasattr(weight.array, "shape") or not is_inexact(weight.array):
        return None
    shape = np.shape(weight.array)
    if len(shape) < 2 or not _is_hidden(weight):
        return None
    inputs, outputs = _input_and_output_axes(weight, shape)
    numbers = MuonDimensionNumbers(
        reduction_axis=tuple(len(shape) + axis for axis in inputs),
        output_axis=tuple(len(shape) + axis for axis in outputs),
    )
    matrix = check_matrix(".".join(weight.path), numbers, shape)
    return numbers if min(matrix.fan_in, matrix.fan_out) >= SHORTEST_SIDE else None


def _is_hidden(weight: _Weight) -> bool:
    is_embedding = weight.is_under(_EMBEDDING) or weight.is_in_layer(_EMBEDDING)
    is_head = weight.is_under(_HEAD) or weight.path[-2:-1] == ("output",)
    is_vector = weight.is_named(_VECTOR) or weight.is_in_layer(_NORM)
    return not (is_embedding or is_head or is_vector)


def _input_and_output_axes(
    weight: _Weight, shape: tuple[int, ...]
) -> tuple[range, range]:
    """Counts the axes from the end, so that a stack's axes in front change nothing."""
    if weight.is_named(_OUTPUTS_FIRST) and not weight.is_in_layer(_GPT2_LAYER):
        # The axes are (outputs, inputs, *window).
        num_inputs = 1 + _num_window_axes_after_channels(weight, shape[2:])
        return range(-num_inputs, 0), range(-num_inputs - 1, -num_inputs)
    if len(shape) >= 3:
        # A scanned plain layer may have the same name. But it has fewer layers than
        # inputs, and more inputs than half of its outputs.
        if weight.is_in_layer(_INTO_HEADS) and shape[-3] > shape[-2]:
            return range(-3, -2), range(-2, 0)  # (inputs, heads, features)
        if weight.is_in_layer(_OUT_OF_HEADS) and 2 * shape[-2] <= shape[-1]:
            return range(-3, -1), range(-1, 0)  # (heads, features, outputs)
    # The axes are (*window, inputs, outputs).
    num_inputs = 1 + _num_window_axes(weight, shape[:-2])
    return range(-num_inputs - 1, -1), range(-1, 0)


def _num_window_axes_after_channels(weight: _Weight, lengths: tuple[int, ...]) -> int:
    """Such a window cannot be mistaken for a stack, so its lengths may differ."""
    if match := _EQUINOX_CONVOLUTION.fullmatch(weight.holder):
        return int(match["num_window_axes"])
    are_all_short = all(length <= _LONGEST_WINDOW for length in lengths)
    if are_all_short and weight.is_in_layer(_CONVOLUTION):
        return len(lengths)
    return _num_window_axes(weight, lengths)


def _num_window_axes(weight: _Weight, lengths: tuple[int, ...]) -> int:
    """Counts the last lengths that are equal, or 1, if they make a window."""
    longer_than_one = [length for length in lengths if length > 1]
    is_pointwise = not longer_than_one or lengths[-2:] == (1, 1)
    side = 1 if is_pointwise else longer_than_one[-1]
    count = 0
    while count < len(lengths) and lengths[-count - 1] in (side, 1):
        count += 1
    is_square = count >= 2 and side <= _LONGEST_WINDOW
    return count if is_square or weight.is_in_layer(_CONVOLUTION) else 0

"""Which axes of a weight are its inputs, and which its outputs.

There are two conventions. Flax has (*window, inputs, outputs), and PyTorch and Equinox
have (outputs, inputs, *window). Any further axes in front are a stack of matrices.
Evidence decides where there is some. Otherwise the names and lengths make a guess.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from optax.contrib import MuonDimensionNumbers

from agghb_optax._transform.matrices.weights import Shape, Weight

_EQUINOX_CONVOLUTION = re.compile(r"Conv(Transpose)?(?P<num_window_axes>\d)d")

# These are for the methods of `Weight`, which say how a name is matched.
_CONVOLUTION = r".*conv.*"
_SPECTRAL = r".*(spectral|fourier).*"
_INTO_HEADS = r"query|key|value|[qkv](_proj)?"
_OUT_OF_HEADS = r"(out|o)(_proj)?"
_DENSE = r".*(proj|dense|linear|mlp).*|query|key|value|out"
_GPT2_LAYER = r"c_attn|c_fc|c_proj"
_OUTPUTS_FIRST = r"(.*_)?weight(_.*)?"

# The longest window that is taken for one although no name says "conv".
_LONGEST_WINDOW = 11

# An axis of such a length may well be a window, whatever its layer's name.
_USUAL_WINDOWS = (3, 5, 7)


class Layout(NamedTuple):
    """A reading of a weight. It is sure if no usual layer would be read otherwise."""

    axes: MuonDimensionNumbers
    is_sure: bool


def find_layout(weight: Weight, all_weights: Sequence[Weight]) -> Layout:
    """Reads a weight that has two or more axes."""
    if match := _EQUINOX_CONVOLUTION.fullmatch(weight.holder):
        num_inputs = 1 + int(match["num_window_axes"])
        return Layout(_outputs_first(weight, num_inputs), is_sure=True)
    guess = _guess(weight)
    if _may_be_spectral(weight):
        return guess._replace(is_sure=False)

    fitting = list(_axes_that_fit_the_bias(weight))
    if fitting and (len(fitting) == 1 or guess.axes not in fitting):
        return Layout(fitting[0], is_sure=len(fitting) == 1)

    # The bias does not decide, so the guess stands.
    is_in_doubt = _bias_contradicts(weight, guess.axes) or _stack_may_be_heads(
        weight, guess.axes, all_weights
    )
    return Layout(guess.axes, is_sure=guess.is_sure and not is_in_doubt)


def _inputs_first(
    weight: Weight, num_inputs: int = 1, num_outputs: int = 1
) -> MuonDimensionNumbers:
    """Counts the axes from the end, so that a stack's axes in front change nothing."""
    axes = tuple(range(len(weight.shape)))[-num_inputs - num_outputs :]
    return MuonDimensionNumbers(axes[:num_inputs], axes[num_inputs:])


def _outputs_first(weight: Weight, num_inputs: int = 1) -> MuonDimensionNumbers:
    output_axis, *input_axes = range(len(weight.shape))[-num_inputs - 1 :]
    return MuonDimensionNumbers(tuple(input_axes), (output_axis,))


# Evidence


def _axes_that_fit_the_bias(weight: Weight) -> Iterator[MuonDimensionNumbers]:
    """A bias has the shape of its weight without the input axes."""
    if weight.bias_shape is None:
        return
    ndim = len(weight.shape)
    readings = [
        _inputs_first(weight, num_inputs, num_outputs)
        for num_inputs, num_outputs in itertools.product(range(1, ndim), repeat=2)
        if num_inputs + num_outputs <= ndim
    ]
    if not weight.is_named("kernel"):  # That name always has its inputs first.
        readings += [_outputs_first(weight, count) for count in range(1, ndim)]
        if ndim > 2:  # PyTorch's transposed convolution: (inputs, outputs, *window).
            readings.append(MuonDimensionNumbers((0, *range(2, ndim)), (1,)))
    for axes in readings:
        if _shape_without_inputs(weight, axes) == weight.bias_shape:
            yield axes


def _bias_contradicts(weight: Weight, axes: MuonDimensionNumbers) -> bool:
    """A bias may be flattened or have extra axes of length 1, so only sizes count."""
    if weight.bias_shape is None or len(weight.shape) == 2:
        return False
    expected_size = math.prod(_shape_without_inputs(weight, axes))
    return math.prod(weight.bias_shape) != expected_size


def _shape_without_inputs(weight: Weight, axes: MuonDimensionNumbers) -> Shape:
    return tuple(n for i, n in enumerate(weight.shape) if i not in axes.reduction_axis)


def _may_be_spectral(weight: Weight) -> bool:
    """A Fourier layer has a matrix for each mode, and no convention for their order."""
    is_complex = jnp.issubdtype(weight.leaf.dtype, jnp.complexfloating)
    return len(weight.shape) > 2 and (is_complex or weight.is_in_layer(_SPECTRAL))


def _stack_may_be_heads(
    weight: Weight, axes: MuonDimensionNumbers, all_weights: Sequence[Weight]
) -> bool:
    """Whether a layer beside it may make the (heads, features) that this one takes.

    A kernel (4, 16, 64) looks like four scanned layers. But beside a kernel
    (64, 4, 16), it more likely takes that one's four heads of 16 features.
    """
    if len(weight.shape) < 3 or axes != _inputs_first(weight):
        return False
    return any(
        other.path[:-2] == weight.path[:-2]
        and len(other.shape) == len(weight.shape)
        and other.shape != weight.shape
        and other.shape[-2:] == weight.shape[-3:-1]
        for other in all_weights
    )


# Guesses


def _guess(weight: Weight) -> Layout:
    if by_role := _guess_from_role(weight):
        return by_role
    if weight.is_named(_OUTPUTS_FIRST) and not _is_gpt2_layer(weight):
        return _guess_outputs_first(weight)
    return _guess_heads(weight) or _guess_inputs_first(weight)


def _is_gpt2_layer(weight: Weight) -> bool:
    """GPT-2's names come in both conventions, unless the class is Equinox's Linear."""
    return weight.is_in_layer(_GPT2_LAYER) and weight.holder != "Linear"


def _guess_from_role(weight: Weight) -> Layout | None:
    """Some layers always widen or always narrow, which tells their inputs' side."""
    if weight.is_in_adapter and len(weight.shape) <= 3:
        widens = weight.is_second_half
    elif _is_gpt2_layer(weight) and weight.is_named("weight"):
        widens = not weight.is_in_layer("c_proj")
    else:
        return None
    rows, columns = weight.shape[-2:]
    if rows == columns:
        return None
    num_inputs = min(rows, columns) if widens else max(rows, columns)
    axes = _inputs_first(weight) if num_inputs == rows else _outputs_first(weight)
    return Layout(axes, is_sure=True)


def _guess_heads(weight: Weight) -> Layout | None:
    """Tells an attention kernel from a scanned plain layer of the same name."""
    if len(weight.shape) < 3:
        return None
    if weight.is_in_layer(_INTO_HEADS):
        inputs, heads, _ = weight.shape[-3:]
        if inputs > heads:  # A scanned layer has fewer layers than inputs.
            return Layout(_inputs_first(weight, num_outputs=2), is_sure=True)
    if weight.is_in_layer(_OUT_OF_HEADS):
        features, outputs = weight.shape[-2:]
        has_narrow_heads = 2 * features <= outputs  # A scanned layer is about square.
        is_in_flax_attention = weight.is_in_layer("out") and weight.is_under(
            ".*attention.*"
        )
        if has_narrow_heads or is_in_flax_attention:
            return Layout(_inputs_first(weight, num_inputs=2), is_sure=has_narrow_heads)
    return None


def _guess_inputs_first(weight: Weight) -> Layout:
    """Reads (*stack, *window, inputs, outputs)."""
    num_window_axes = _num_window_axes(weight, weight.shape[:-2])
    stack = weight.shape[: -2 - num_window_axes]
    window = weight.shape[len(stack) : -2]
    if not window:
        has_window_length = bool(stack) and stack[-1] in _USUAL_WINDOWS
        may_be_a_convolution = has_window_length and not weight.is_in_layer(_DENSE)
        is_sure = _is_usual_stack(weight) and not may_be_a_convolution
    elif weight.is_in_layer(_CONVOLUTION):
        is_sure = not stack  # The stack's axes might be more of the window.
    else:  # Eight layers of eight experts look like a window too.
        is_sure = not stack and set(window) <= {1, *_USUAL_WINDOWS}
    return Layout(_inputs_first(weight, 1 + num_window_axes), is_sure)


def _guess_outputs_first(weight: Weight) -> Layout:
    """Reads (*stack, outputs, inputs, *window)."""
    last_lengths = weight.shape[2:]
    if not last_lengths or weight.holder == "Linear":
        return Layout(_outputs_first(weight), is_sure=True)
    all_as_window = _outputs_first(weight, 1 + len(last_lengths))
    are_short = max(last_lengths) <= _LONGEST_WINDOW
    if are_short and weight.is_in_layer(_CONVOLUTION):
        return Layout(all_as_window, is_sure=True)
    if num_window_axes := _num_window_axes(weight, last_lengths):
        return Layout(_outputs_first(weight, 1 + num_window_axes), is_sure=True)
    if are_short:  # Few stacks are of matrices that thin.
        return Layout(all_as_window, is_sure=False)
    return Layout(_outputs_first(weight), is_sure=_is_usual_stack(weight))


def _is_usual_stack(weight: Weight) -> bool:
    """Whether each axis in front is shorter than both sides of the matrix.

    Scanned layers and experts are that few. A longer axis is more likely the inputs of
    a fused or renamed kernel.
    """
    *stack, rows, columns = weight.shape
    return all(length < min(rows, columns) for length in stack)


def _num_window_axes(weight: Weight, lengths: Shape) -> int:
    """Returns how many of the last lengths make a window, which may be none.

    A window's lengths are all the same, apart from any that are 1: (3, 3) or (1, 7).
    Unless the layer is named as a convolution, it must be short and have two axes.
    """
    longer_than_one = [length for length in lengths if length > 1]
    is_pointwise = not longer_than_one or lengths[-2:] == (1, 1)
    side = 1 if is_pointwise else longer_than_one[-1]
    count = 0
    while count < len(lengths) and lengths[-count - 1] in (side, 1):
        count += 1
    is_square = count >= 2 and side <= _LONGEST_WINDOW
    return count if is_square or weight.is_in_layer(_CONVOLUTION) else 0

"""Whether a tree proves which axes of a weight are its inputs, and which its outputs.

A weight with more than two axes could be a convolution, a projection to or from heads,
or a stack of layers. So its layout is certain only on the evidence here. Without that,
it gets the guess of layouts.py.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from optax.contrib import MuonDimensionNumbers

from agghb_optax._transform.matrices.layouts import (
    CONVOLUTION,
    INTO_HEADS,
    OUT_OF_HEADS,
    guess_axes,
    inputs_first,
    outputs_first,
)
from agghb_optax._transform.matrices.weights import Shape, Weight

# These are for the methods of `Weight`, which say how a name is matched.
_SPECTRAL = r".*(spectral|fourier).*"
_TRANSPOSED = r".*(transpose|deconv|upconv).*"
_DENSE = r".*(proj|dense|linear|mlp).*|query|key|value|out"

_USUAL_WINDOWS = {1, 3, 5, 7}


class Layout(NamedTuple):
    axes: MuonDimensionNumbers
    is_certain: bool


def find_layout(weight: Weight, all_weights: Sequence[Weight]) -> Layout:
    """Reads a weight that has two or more axes, by the strongest evidence first.

    That is its class, then its bias, then the layers beside it, and last its own name.
    """
    if weight.num_window_axes is not None:  # Equinox states it.
        return Layout(outputs_first(weight, 1 + weight.num_window_axes), True)
    guess = guess_axes(weight)
    if _may_be_spectral(weight):
        return Layout(guess, is_certain=False)

    fitting = list(_axes_that_fit_the_bias(weight))
    if len(fitting) == 1 and not _may_be_scanned_on_its_second_axis(weight):
        return Layout(fitting[0], is_certain=True)
    if of_attention := _axes_in_attention(weight, all_weights):
        return Layout(of_attention, is_certain=True)
    if fitting and guess not in fitting:
        return Layout(fitting[0], is_certain=False)

    is_ordinary = (
        _is_one_matrix(weight, guess)
        or _is_one_convolution(weight, guess)
        or _is_stack_of_dense_layers(weight, guess, all_weights)
    )
    return Layout(guess, is_ordinary and not _bias_contradicts(weight, guess))


def _may_be_spectral(weight: Weight) -> bool:
    """A Fourier layer has a matrix for each mode, and no convention for their order."""
    is_complex = jnp.issubdtype(weight.leaf.dtype, jnp.complexfloating)
    return len(weight.shape) > 2 and (is_complex or weight.is_in_layer(_SPECTRAL))


# The bias


def _axes_that_fit_the_bias(weight: Weight) -> Iterator[MuonDimensionNumbers]:
    """A bias has the shape of its weight without the input axes."""
    if weight.bias_shape is None:
        return
    ndim = len(weight.shape)
    readings = [
        inputs_first(weight, num_inputs, num_outputs)
        for num_inputs, num_outputs in itertools.product(range(1, ndim), repeat=2)
        if num_inputs + num_outputs <= ndim
    ]
    if not weight.is_named("kernel"):  # That name always has its inputs first.
        readings += [outputs_first(weight, count) for count in range(1, ndim)]
        if ndim > 2:  # PyTorch's transposed convolution: (inputs, outputs, *window).
            readings.append(MuonDimensionNumbers((0, *range(2, ndim)), (1,)))
    for axes in readings:
        if _shape_without(weight, axes.reduction_axis) == weight.bias_shape:
            yield axes


def _may_be_scanned_on_its_second_axis(weight: Weight) -> bool:
    """12 layers of 12 heads have a kernel (768, 12, 12, 64) and a bias (12, 12, 64).

    That bias also fits one layer with three output axes.
    """
    if len(weight.shape) < 3:
        return False
    _, layers, first_output, *other_outputs = weight.shape
    return weight.bias_shape == (first_output, layers, *other_outputs)


def _bias_contradicts(weight: Weight, axes: MuonDimensionNumbers) -> bool:
    """A bias may be flattened or have extra axes of length 1, so only sizes count."""
    if weight.bias_shape is None or len(weight.shape) == 2:
        return False
    expected_size = math.prod(_shape_without(weight, axes.reduction_axis))
    return math.prod(weight.bias_shape) != expected_size


def _shape_without(weight: Weight, axes: Sequence[int]) -> Shape:
    return tuple(n for i, n in enumerate(weight.shape) if i not in axes)


# The layers beside it


def takes_heads(weight: Weight, all_weights: Sequence[Weight]) -> bool:
    """Whether a layer beside it makes the (heads, features) that this one takes.

    A convolution of three colours chains in the same way with a window of 3. Unlike
    that, attention has more inputs than heads, and is named so or gives them back.
    """

    def makes_heads(other: Weight) -> bool:
        *stack, inputs, heads, features = other.shape
        chains = weight.shape[:-1] == (*stack, heads, features)
        ends_block = weight.shape[-1] == inputs or weight.is_in_layer(OUT_OF_HEADS)
        return chains and ends_block and inputs > heads

    return any(map(makes_heads, _kernels_beside(weight, all_weights)))


def _kernels_beside(weight: Weight, all_weights: Sequence[Weight]) -> list[Weight]:
    """Returns its block's other weights with as many axes, if that is over two."""
    return [
        other
        for other in all_weights
        if other.path[:-2] == weight.path[:-2]
        and other.path != weight.path
        and len(other.shape) == len(weight.shape) > 2
    ]


def _axes_in_attention(
    weight: Weight, all_weights: Sequence[Weight]
) -> MuonDimensionNumbers | None:
    """Reads the kernels of a block whose last layer takes the heads of another."""

    def ends_attention(kernel: Weight) -> bool:
        return kernel.is_in_layer(OUT_OF_HEADS) and takes_heads(kernel, all_weights)

    if ends_attention(weight):
        return inputs_first(weight, num_inputs=2)
    if weight.is_in_layer(INTO_HEADS) and any(
        map(ends_attention, _kernels_beside(weight, all_weights))
    ):
        return inputs_first(weight, num_outputs=2)
    return None


# The ordinary layers that need no bias


def _is_one_matrix(weight: Weight, axes: MuonDimensionNumbers) -> bool:
    """Whether it has one input and one output axis, apart from axes of length 1."""
    long_axes = {i for i, length in enumerate(weight.shape) if length > 1}
    is_on_each_side = all(long_axes.intersection(side) for side in axes)
    return len(weight.shape) == 2 or (len(long_axes) == 2 and is_on_each_side)


def _is_one_convolution(weight: Weight, axes: MuonDimensionNumbers) -> bool:
    """Whether its name or its window shows a convolution, with no axis left over."""
    inputs, outputs = axes
    if len(outputs) > 1 or len(inputs) + 1 < len(weight.shape):
        return False
    has_outputs_first = outputs == (0,)
    if has_outputs_first and weight.is_in_layer(_TRANSPOSED):
        return False
    window = weight.shape[2:] if has_outputs_first else weight.shape[:-2]
    is_usual = len(window) >= 2 and set(window) <= _USUAL_WINDOWS
    return is_usual or weight.is_in_layer(CONVOLUTION)


def _is_stack_of_dense_layers(
    weight: Weight, axes: MuonDimensionNumbers, all_weights: Sequence[Weight]
) -> bool:
    """Whether it is Equinox's Linear, some experts, or a part of a scanned block."""
    if axes not in (inputs_first(weight), outputs_first(weight)):
        return False
    if weight.holder == "Linear" and weight.is_named("weight"):
        return True
    *stack, rows, columns = weight.shape
    is_short = max(stack) < min(rows, columns)
    if is_short and weight.is_under("experts"):
        return True
    is_dense = weight.is_in_adapter or (is_short and weight.is_in_layer(_DENSE))
    return is_dense and _shares_its_first_axis(weight, all_weights)


def _shares_its_first_axis(weight: Weight, all_weights: Sequence[Weight]) -> bool:
    """Whether the nearest other weights all have a first axis of its length."""
    for depth in reversed(range(len(weight.path))):
        first_lengths = {
            other.shape[0]
            for other in all_weights
            if other.path[:depth] == weight.path[:depth]
            and other.path != weight.path
            and other.shape
        }
        if first_lengths:
            return first_lengths == {weight.shape[0]}
    return False

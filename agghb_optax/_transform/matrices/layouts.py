"""The most likely input and output axes of a weight, by its names and lengths.

There are two conventions. Flax has (*window, inputs, outputs), and PyTorch and Equinox
have (outputs, inputs, *window). Any further axes in front are a stack of matrices.
evidence.py decides whether such a guess can be trusted.
"""

from optax.contrib import MuonDimensionNumbers

from agghb_optax._transform.matrices.weights import Shape, Weight

# These are for the methods of `Weight`, which say how a name is matched.
CONVOLUTION = r".*conv.*"
INTO_HEADS = r"query|key|value|[qkv](_proj)?"
OUT_OF_HEADS = r"(out|o)(_proj)?"
_GPT2_LAYER = r"c_attn|c_fc|c_proj"
_OUTPUTS_FIRST = r"(.*_)?weight(_.*)?"

# The longest window that is taken for one although no name says "conv".
_LONGEST_WINDOW = 11


def guess_axes(weight: Weight) -> MuonDimensionNumbers:
    if by_role := _guess_from_role(weight):
        return by_role
    if weight.is_named(_OUTPUTS_FIRST) and not _is_gpt2_layer(weight):
        return _guess_outputs_first(weight)
    if with_heads := _guess_heads(weight):
        return with_heads
    return inputs_first(weight, 1 + _num_window_axes(weight, weight.shape[:-2]))


def inputs_first(
    weight: Weight, num_inputs: int = 1, num_outputs: int = 1
) -> MuonDimensionNumbers:
    """Counts the axes from the end, so that a stack's axes in front change nothing."""
    axes = tuple(range(len(weight.shape)))[-num_inputs - num_outputs :]
    return MuonDimensionNumbers(axes[:num_inputs], axes[num_inputs:])


def outputs_first(weight: Weight, num_inputs: int = 1) -> MuonDimensionNumbers:
    output_axis, *input_axes = range(len(weight.shape))[-num_inputs - 1 :]
    return MuonDimensionNumbers(tuple(input_axes), (output_axis,))


def _is_gpt2_layer(weight: Weight) -> bool:
    """GPT-2's names come in both conventions, unless the class is Equinox's Linear."""
    return weight.is_in_layer(_GPT2_LAYER) and weight.holder != "Linear"


def _guess_from_role(weight: Weight) -> MuonDimensionNumbers | None:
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
    return inputs_first(weight) if num_inputs == rows else outputs_first(weight)


def _guess_heads(weight: Weight) -> MuonDimensionNumbers | None:
    """Tells an attention kernel from a scanned plain layer of the same name."""
    if len(weight.shape) < 3:
        return None
    if weight.is_in_layer(INTO_HEADS):
        inputs, heads, _ = weight.shape[-3:]
        if inputs > heads:  # A scanned layer has fewer layers than inputs.
            return inputs_first(weight, num_outputs=2)
    if weight.is_in_layer(OUT_OF_HEADS):
        features, outputs = weight.shape[-2:]
        has_narrow_heads = 2 * features <= outputs  # A scanned layer is about square.
        is_flaxs = weight.is_in_layer("out") and weight.is_under(".*attention.*")
        if has_narrow_heads or is_flaxs:
            return inputs_first(weight, num_inputs=2)
    return None


def _guess_outputs_first(weight: Weight) -> MuonDimensionNumbers:
    """Reads (*stack, outputs, inputs, *window)."""
    last_lengths = weight.shape[2:]
    if not last_lengths or weight.holder == "Linear":
        return outputs_first(weight)
    num_window_axes = _num_window_axes(weight, last_lengths)
    are_short = max(last_lengths) <= _LONGEST_WINDOW  # Few stacks are that thin.
    if are_short and (num_window_axes == 0 or weight.is_in_layer(CONVOLUTION)):
        num_window_axes = len(last_lengths)
    return outputs_first(weight, 1 + num_window_axes)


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
    return count if is_square or weight.is_in_layer(CONVOLUTION) else 0

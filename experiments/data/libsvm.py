"""Reading LIBSVM text: a label and then index:value pairs on each line."""

import io
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from experiments.data.dataset import Columns
from experiments.data.text import CUT_SHORT, Text, number_looks_cut, with_plain_spaces
from experiments.errors import InputError

MAX_FEATURES = 2_000_000


def parse(text: Text) -> Columns:
    lines = [with_plain_spaces(line).encode() for line in text.lines()]
    features, labels = _parse_or_blame(lines)
    is_cut = bool(text.unfinished_line().strip()) and _looks_cut(lines)
    place = "first on each line of LIBSVM text"
    warnings = [CUT_SHORT] if is_cut else []
    return Columns(features, labels, place, [], warnings)


def _looks_cut(lines: list[bytes]) -> bool:
    """Whether the last line, which has no newline, stops sooner than those above it."""
    if b"#" in lines[-1]:
        return False
    data = filter(None, (line.partition(b"#")[0].split() for line in lines))
    counts, indices, values = zip(
        *((len(cells), *cells[-1].decode().rpartition(":")[::2]) for cells in data),
        strict=True,
    )
    reaches = [int(index) if index.isdecimal() else -1 for index in indices]
    for *others, last in (counts, reaches):
        # Among a few sparse lines, it is no surprise if the last is the shortest.
        is_telling = len(others) >= (3 if len(set(others)) == 1 else 100)
        if is_telling and last < min(others):
            return True
    return len(values) > 1 and number_looks_cut(values[-1], values[:-1])


def _parse(lines: list[bytes]) -> tuple[Any, np.ndarray]:
    """Raises ValueError if, and only if, one of the lines is bad on its own."""
    too_wide = f"a feature index is past the limit of {MAX_FEATURES:,}"
    try:
        features, labels = load_svmlight_file(io.BytesIO(b"\n".join(lines)))
    except OverflowError:
        raise ValueError(too_wide) from None
    except (ValueError, IndexError) as error:
        expected = "'label index:value ...' with rising indices"
        raise ValueError(f"malformed, expected {expected} ({error!s:.80})") from None
    if features.shape[1] > MAX_FEATURES:
        raise ValueError(too_wide)
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("holds NaN or an infinite value")
    return features, labels


def _parse_or_blame(lines: list[bytes]) -> tuple[Any, np.ndarray]:
    """scikit-learn does not say which line is bad, so find the first by halving."""
    try:
        return _parse(lines)
    except ValueError as error:
        reason = str(error)
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(lines[low:middle])
            low = middle
        except ValueError:
            high = middle
    try:
        _parse(lines[low:high])
    except ValueError as error:
        reason = str(error)
    raise InputError(f"line {low + 1}: {reason}")

"""Reading LIBSVM text: a label and then index:value pairs on each line."""

import io
import itertools
import re
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from experiments.data.dataset import Dataset, two_classes
from experiments.data.text import CUT_SHORT, ends_in_a_number
from experiments.errors import InputError

MAX_FEATURES = 2_000_000

_PAIR = re.compile(r"\S+\s+(qid|[-+]?\d+):[^\s:]*(\s|$)")


def recognises(text: str) -> bool:
    """Whether at least half of the first lines with several cells have such pairs."""
    lines = (line.partition("#")[0].strip() for line in io.StringIO(text))
    several = (line for line in lines if re.search(r"[\s,;|]", line))
    sample = [bool(_PAIR.match(line)) for line in itertools.islice(several, 100)]
    return 2 * sum(sample) >= len(sample)


def parse(text: str) -> Dataset:
    lines = text.encode().split(b"\n")
    features, labels = _parse_or_blame(lines)
    return two_classes(features, labels, [CUT_SHORT] * _looks_cut(lines))


def _looks_cut(lines: list[bytes]) -> bool:
    """Whether a last line with no newline stops sooner than the lines above it."""
    if not lines[-1].strip() or b"#" in lines[-1]:
        return False
    data = filter(None, (line.partition(b"#")[0].strip() for line in lines))
    *others, (index, value) = (
        line.split()[-1].decode().rpartition(":")[::2] for line in data
    )
    if not others:
        return False
    number = lambda index: int(index) if index.isdecimal() else -1
    usual = {number(index) for index, _ in others}
    # Among a few sparse lines, it is no surprise if the last is the shortest.
    is_telling = len(others) >= (3 if len(usual) == 1 else 100)
    if is_telling and number(index) < min(usual):
        return True
    return ends_in_a_number(value, [value for _, value in others])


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

"""Reading a two-class LIBSVM file, however it was saved."""

import bz2
import codecs
import dataclasses
import gzip
import hashlib
import io
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from experiments.errors import InputError, printable

MAX_FEATURES = 2_000_000
MAX_TEXT_BYTES = 2**30

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Sparse float64 features, one row for each label of -1 or +1."""

    name: str
    features: sparse.csr_array
    labels: np.ndarray

    def digest(self) -> str:
        """Identifies the content, whatever form the file had."""
        matrix, sha = self.features, hashlib.sha256()
        for part in (matrix.indptr, matrix.indices, matrix.data, self.labels):
            sha.update(part.astype("<f8").tobytes())
        return sha.hexdigest()


def read_libsvm(path: Path) -> Dataset:
    """Reads the file. The larger of its two labels becomes +1."""
    try:
        features, labels = _parse_or_blame(read_text(path).splitlines())
        classes = np.unique(labels)
        if len(classes) == 0:
            raise InputError("the file is empty: it has no line of data")
        if len(classes) != 2:
            shown = ", ".join(f"{label:g}" for label in classes[:5])
            raise InputError(
                f"needs exactly two classes, found {len(classes)}: "
                f"{shown}{', ...' if len(classes) > 5 else ''}"
            )
        features.eliminate_zeros()
        if features.nnz == 0:
            raise InputError("every feature is zero or missing")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    signs = np.where(labels == classes[1], 1.0, -1.0)
    return Dataset(printable(path.name), sparse.csr_array(features), signs)


def read_text(path: Path) -> bytes:
    """Returns the text, unpacked, in an encoding that has ASCII as a subset."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            openers = [
                f for mark, f in _DECOMPRESSORS.items() if start.startswith(mark)
            ]
            stream = openers[0](file) if openers else file
            text = bytearray()
            while chunk := stream.read(2**24):
                text += chunk
                if len(text) > MAX_TEXT_BYTES:
                    raise InputError(f"is past the limit of {MAX_TEXT_BYTES:,} bytes")
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}") from None

    if text.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in text[:2]:  # UTF-16 with no mark: half of an ASCII character is zero.
        encoding = "utf-16-be" if text[0] == 0 else "utf-16-le"
    else:
        return bytes(text).removeprefix(codecs.BOM_UTF8)
    try:
        return text.decode(encoding).encode()
    except UnicodeError as error:
        raise InputError(f"is not valid {encoding} text: {error}") from None


def _parse(lines: list[bytes]) -> tuple[Any, np.ndarray]:
    """Raises ValueError if, and only if, one of the lines is bad on its own."""
    too_wide = f"a feature index is past the limit of {MAX_FEATURES:,}"
    text = b"\n".join(lines)
    if b"\0" in text:
        raise ValueError("holds a zero byte, so it is not text")
    try:
        features, labels = load_svmlight_file(io.BytesIO(text))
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

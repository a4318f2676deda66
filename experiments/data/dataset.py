"""A two-class data set, whatever form its file had."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from experiments.errors import InputError


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Sparse float64 features, one row for each label of -1 or +1.

    Attributes:
        positive: The label that became +1, as the file has it.
        warnings: What the user should know about the file.
        source: The arguments of `logreg` that read it again.
    """

    name: str
    features: sparse.csr_array
    labels: np.ndarray
    positive: str = "1"
    warnings: tuple[str, ...] = ()
    source: tuple[str, ...] = ()

    def digest(self) -> str:
        """Identifies the content."""
        matrix, sha = self.features, hashlib.sha256()
        for part in (matrix.indptr, matrix.indices, matrix.data, self.labels):
            sha.update(part.astype("<f8").tobytes())
        return sha.hexdigest()


def two_classes(features: Any, labels: np.ndarray, warnings: Sequence[str]) -> Dataset:
    """The larger of two numbers, or the later of two words, becomes +1."""
    classes = np.unique(labels)
    names = [label if isinstance(label, str) else f"{label:g}" for label in classes[:5]]
    if len(classes) == 0:
        raise InputError("the file is empty: it has no line of data")
    if len(classes) != 2:
        raise InputError(
            f"needs exactly two classes, found {len(classes)}: "
            f"{', '.join(names)}{', ...' if len(classes) > 5 else ''}"
        )
    features = sparse.csr_array(features)
    features.eliminate_zeros()
    if features.nnz == 0:
        raise InputError("every feature is zero or missing")
    signs = np.where(labels == classes[1], 1.0, -1.0)
    return Dataset("", features, signs, str(names[1]), tuple(warnings))

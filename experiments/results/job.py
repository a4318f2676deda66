"""What a finished problem leaves behind, and what it takes to compute one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

Values = dict[str, Any]


class Progress(Protocol):
    def __call__(self, done: int, total: int, /, stage: str = "") -> None: ...


class Job(NamedTuple):
    """One problem to compute.

    Attributes:
        key: Names its file. Never made from a user's text.
        settings: All that determines the outcome, in JSON's types.
        compute: Returns arrays, numbers and strings by name.
    """

    key: str
    settings: dict[str, Any]
    compute: Callable[[Progress], Values]


class Result(NamedTuple):
    """A job's settings and values, and the versions that computed them."""

    settings: dict[str, Any]
    values: Values
    versions: dict[str, str]
    key: str = ""


def silent(done: int, total: int, /, stage: str = "") -> None:
    """A `Progress` that shows nothing."""


def lowest(errors: np.ndarray) -> int:
    """The index of the least error. NaN marks a diverged run, which comes last."""
    return int(np.argmin(np.where(np.isnan(errors), np.inf, errors)))


def part_of(progress: Progress, index: int, parts: int) -> Progress:
    """Reports the progress of one among equal parts as that of the whole."""
    return lambda done, total, stage="": progress(
        index * total + done, parts * total, stage
    )

"""What a finished problem leaves behind, and what it takes to compute one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

# All that determines a job's outcome, in JSON's types.
Settings: TypeAlias = dict[str, Any]

# What a job computes: arrays, numbers and strings, by name.
Values: TypeAlias = dict[str, Any]


class Progress(Protocol):
    """Is told how much of a job is done, and optionally what it is busy with."""

    def __call__(self, done: int, total: int, /, stage: str = "") -> None: ...


class Job(NamedTuple):
    """One problem to compute.

    Attributes:
        key: Names its file. Never made from a user's text.
        runs_alone: Whether it reads the clock, so that nothing may run beside it.
    """

    key: str
    settings: Settings
    compute: Callable[[Progress], Values]
    runs_alone: bool = False


class Result(NamedTuple):
    """A job's settings and values, and the versions that computed them."""

    settings: Settings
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

    def report_part(done: int, total: int, /, stage: str = "") -> None:
        progress(index * total + done, parts * total, stage)

    return report_part

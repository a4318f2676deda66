"""What the user asks of `compare`, `published` or `switch`."""

from collections.abc import Sequence
from typing import NamedTuple


class Request(NamedTuple):
    """The flags of these names. None stands for a default that depends on the task."""

    tasks: Sequence[str] | None
    families: Sequence[str] | None
    steps: int | None
    seeds: int | None


USUAL_STEPS = 2000  # Those of `compare` and `switch`.

"""Default values that ``optax.inject_hyperparams`` does not store.

It keeps every argument that is a number in the optimizer's state, even one that the
caller left out. So a new argument whose default is a bare number would change that
state, and stored checkpoints would no longer open. A `Default` is no number to it.
"""

import dataclasses
from typing import TypeVar

Given = TypeVar("Given")


@dataclasses.dataclass(frozen=True)
class Default:
    """The value of an argument that the caller left out."""

    value: float

    def __repr__(self) -> str:
        return repr(self.value)  # A signature then shows just the number.


def value_of(argument: Given | Default) -> Given | float:
    return argument.value if isinstance(argument, Default) else argument

"""How a run is cut into pieces.

The cuts depend on ``num_steps`` and ``record_every`` alone. So all processes make the
same ones, whichever of them reports progress, and a run repeats bit for bit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

LONGEST = 100  # The steps that Ctrl-C may have to wait for.
_REPORTS = 100  # The most calls of ``progress`` in a run.


class Piece(NamedTuple):
    """``blocks`` times ``length`` steps. If ``recorded``, each block's first one is."""

    blocks: int
    length: int
    recorded: bool

    @property
    def steps(self) -> int:
        return self.blocks * self.length


class Repeat(NamedTuple):
    """Its parts in turn, so many times."""

    times: int
    parts: tuple["Piece | Repeat", ...]


def cut(num_steps: int, record_every: int, pauses: bool = True) -> Repeat:
    """Returns the whole run, which has at most three distinct pieces.

    If it never ``pauses`` for the host, a piece may have any length. That leaves
    fewer copies of the step to compile.
    """
    longest = min(LONGEST, _stride(num_steps)) if pauses else max(1, num_steps)

    def block(length: int) -> Repeat:
        more, first = divmod(length - 1, longest)
        rest = Repeat(more, (Piece(1, longest, False),))
        return Repeat(int(length > 0), (Piece(1, first + 1, True), rest))

    blocks, tail = divmod(num_steps, record_every)
    if record_every > longest:
        return Repeat(1, (Repeat(blocks, (block(record_every),)), block(tail)))
    # A number of blocks that divides the run leaves no remainder to compile.
    most = longest // record_every
    size = next((n for n in range(most, most // 2, -1) if blocks % n == 0), most)
    whole, left = divmod(blocks, size)
    body = Repeat(whole, (Piece(size, record_every, True),))
    remainder = Repeat(int(left > 0), (Piece(left, record_every, True),))
    return Repeat(1, (body, remainder, block(tail)))


def in_order(part: Piece | Repeat) -> Iterator[Piece]:
    if isinstance(part, Piece):
        yield part
    else:
        for _ in range(part.times):
            for inner in part.parts:
                yield from in_order(inner)


def distinct(part: Piece | Repeat) -> list[Piece]:
    if isinstance(part, Piece):
        return [part]
    return [piece for inner in part.parts if part.times for piece in distinct(inner)]


def is_report_due(num_steps: int, before: Any, after: Any) -> Any:
    """Whether a piece reaches a whole number of strides from the end."""
    stride = _stride(num_steps)
    return (before - num_steps) // stride < (after - num_steps) // stride


def _stride(num_steps: int) -> int:
    return max(1, -(-num_steps // _REPORTS))

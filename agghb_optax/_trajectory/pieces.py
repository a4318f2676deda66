"""How a run is cut into pieces."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple


class Piece(NamedTuple):
    """``blocks`` times ``length`` steps. If ``recorded``, each block's first one is."""

    blocks: int
    length: int
    recorded: bool = True


def cut(num_steps: int, record_every: int, longest: int) -> Iterator[Piece]:
    """Yields pieces of at most ``longest`` steps, and of at most three kinds."""

    def block(length: int) -> Iterator[Piece]:
        more, first = divmod(length - 1, longest)
        yield Piece(1, first + 1)
        yield from itertools.repeat(Piece(1, longest, recorded=False), more)

    blocks, tail = divmod(num_steps, record_every)
    if most := longest // record_every:
        # A number of blocks that divides the run leaves no remainder to compile.
        size = next((n for n in range(most, most // 2, -1) if blocks % n == 0), most)
        for first in range(0, blocks, size):
            yield Piece(min(size, blocks - first), record_every)
    else:
        for _ in range(blocks):
            yield from block(record_every)
    if tail:
        yield from block(tail)

"""How a run is cut into pieces, each of which is one ``lax.scan``.

Each kind of piece is compiled once, so a run has at most four kinds. The cuts depend
on the numbers of steps alone, and never on a clock. So all processes of a distributed
run cut alike, and a run repeats bit for bit.
"""

from collections.abc import Iterator
from typing import NamedTuple


class Piece(NamedTuple):
    """A number of equal blocks of steps.

    Attributes:
        is_recorded: Whether each block's first step is recorded. No other step is.
    """

    num_blocks: int
    block_length: int
    is_recorded: bool = True

    @property
    def num_steps(self) -> int:
        return self.num_blocks * self.block_length


def cut(num_steps: int, record_every: int, max_steps: int) -> Iterator[Piece]:
    """Yields a run's pieces in order. None has more than ``max_steps`` steps."""
    num_blocks, last_steps = divmod(num_steps, record_every)
    if record_every <= max_steps:
        blocks_per_piece = _blocks_per_piece(num_blocks, max_steps // record_every)
        for done in range(0, num_blocks, blocks_per_piece):
            yield Piece(min(blocks_per_piece, num_blocks - done), record_every)
    else:
        for _ in range(num_blocks):
            yield from _cut_block(record_every, max_steps)
    if last_steps > 0:
        yield from _cut_block(last_steps, max_steps)


def cut_at_records(
    num_steps: int, record_every: int, max_steps: int
) -> Iterator[Piece]:
    """Like `cut`, but each recorded step is a piece of its own, for a callback.

    A block's cuts depend on its length alone. So a run that is resumed at a record is
    cut as the whole run was.
    """
    for first_step in range(0, num_steps, record_every):
        yield Piece(1, 1)
        num_unrecorded = min(record_every, num_steps - first_step) - 1
        for done in range(0, num_unrecorded, max_steps):
            yield Piece(1, min(max_steps, num_unrecorded - done), is_recorded=False)


def first_steps(piece: Piece, num_steps: int) -> Iterator[Piece]:
    """Yields the pieces that take only the first steps of this one."""
    num_blocks, last_steps = divmod(num_steps, piece.block_length)
    if num_blocks > 0:
        yield piece._replace(num_blocks=num_blocks)
    if last_steps > 0:
        yield piece._replace(num_blocks=1, block_length=last_steps)


def _blocks_per_piece(num_blocks: int, most: int) -> int:
    """Returns ``most``, or a little less if that leaves no shorter piece to compile."""
    for count in range(most, most // 2, -1):
        if num_blocks % count == 0:
            return count
    return most


def _cut_block(length: int, max_steps: int) -> Iterator[Piece]:
    """Cuts one block into a recorded piece, and then full pieces with no record."""
    num_full_pieces = (length - 1) // max_steps
    yield Piece(1, length - num_full_pieces * max_steps)
    for _ in range(num_full_pieces):
        yield Piece(1, max_steps, is_recorded=False)

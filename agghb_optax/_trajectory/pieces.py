"""How a run is cut into pieces, each of which is one call of a compiled program.

Each kind of piece is compiled once. A plain call has at most two kinds that take steps:
a long one and a single step. Their lengths do not depend on the run's, so a longer run
needs no other programs. The cuts never depend on a clock, so all processes cut alike.

A record needs a gradient, and has two ways to get it:

- It shares that of its step. The steps in between then need a program of their own, so
  the update is compiled twice, and Python makes two calls for each record.
- It computes its own, which costs up to one step in ``record_every``.

For example, 203 steps with a costly gradient are cut like this::

    record_every=1      2 x (100 recorded steps), 3 x (recorded step)
    record_every=5      40 x (recorded step, 4 updates), 3 x (recorded step)
    record_every=100    2 x (record, 100 updates), record, 3 x (update)
"""

import enum
import itertools
from collections.abc import Iterator
from typing import NamedTuple

_MAX_PIECE_STEPS = 100  # The longest piece of a plain call.
_FAR_APART = 25  # From this interval on, a record's own gradient costs at most 4%.

# *Work* is counted in the numbers that a function's operations read.
_WORK_PER_ARRAY = 70_000  # A CPU does this much while Python passes one array twice.
_MAX_WORK = 4 * 10**9  # For one piece: seconds on a CPU, and milliseconds on a GPU.


class Action(enum.Enum):
    """What is done with one gradient. A record is of the state before the update."""

    RECORD = enum.auto()
    UPDATE = enum.auto()
    RECORD_AND_UPDATE = enum.auto()


class Piece(NamedTuple):
    """The ``first`` action and some ``more_updates``, all done ``repeats`` times."""

    first: Action
    more_updates: int = 0
    repeats: int = 1

    @property
    def makes_records(self) -> bool:
        return self.first is not Action.UPDATE

    @property
    def num_steps(self) -> int:
        return self.repeats * ((self.first is not Action.RECORD) + self.more_updates)

    @property
    def num_batches(self) -> int:
        return max(1, self.num_steps)  # A record with no step needs one too.


RECORD_ONLY = Piece(Action.RECORD)
UNRECORDED_STEP = Piece(Action.UPDATE)
RECORDED_STEP = Piece(Action.RECORD_AND_UPDATE)


class Costs(NamedTuple):
    """What the traces show about the user's functions.

    A function with side effects, such as a ``jax.debug.print``, gets no extra call.

    Attributes:
        num_arrays: How many the train state has. Each makes a call from Python slower.
        has_hidden_work: Whether the loss has a ``while`` loop or calls Python. Its work
            is then only a lower bound.
    """

    num_arrays: int
    gradient_work: int
    update_work: int
    record_work: int
    has_hidden_work: bool
    loss_has_effects: bool
    record_has_effects: bool

    def is_cheaper_than_calls(self, work: int) -> bool:
        """Whether this work takes less time than two calls from Python."""
        return work < self.num_arrays * _WORK_PER_ARRAY and not self.has_hidden_work

    @property
    def step_work(self) -> int:
        return self.gradient_work + self.update_work

    def max_steps(self, record_every: int) -> int:
        """The longest piece that keeps neither Ctrl-C nor ``progress`` waiting long."""
        work = max(1, self.step_work + self.record_work // record_every)
        return max(1, min(_MAX_PIECE_STEPS, _MAX_WORK // work))

    def can_waste_records(self, record_every: int) -> bool:
        """Whether a run's last few steps may make records that are not due."""
        is_costly = self.record_work > record_every * self.step_work
        return not is_costly and not self.record_has_effects


# Under jax.disable_jit nothing is traced. Each piece is then a single step, so that a
# debugger sees no step after a stop.
UNKNOWN_COSTS = Costs(
    num_arrays=0,
    gradient_work=_MAX_WORK,
    update_work=_MAX_WORK,
    record_work=_MAX_WORK,
    has_hidden_work=True,
    loss_has_effects=True,
    record_has_effects=True,
)


class Pattern(NamedTuple):
    """The pieces that take a run from one record to the next.

    Attributes:
        first: Makes the record.
        single: Takes one step. If it makes a record, that is dropped.
        long: Takes the place of single steps as often as it fits.
        several: Covers several records, and takes the place of all the others as often
            as it fits.
    """

    first: Piece
    single: Piece
    long: Piece | None = None
    several: Piece | None = None


def choose_pattern(
    record_every: int, max_steps: int, costs: Costs, has_callback: bool
) -> Pattern:
    """Returns a pattern in which no piece has more than ``max_steps`` steps."""
    can_span_records = record_every <= max_steps and not has_callback

    def repeated(piece: Piece) -> Piece:
        # A length that divides 100 leaves nothing over in a run of a round length.
        wanted, most = _MAX_PIECE_STEPS // record_every, max_steps // record_every
        return piece._replace(repeats=_long_length(wanted, most))

    def updates(num_steps: int) -> Piece:
        return Piece(Action.UPDATE, repeats=_long_length(num_steps, max_steps))

    if record_every == 1:
        several = repeated(RECORDED_STEP) if can_span_records else None
        return Pattern(first=RECORDED_STEP, single=RECORDED_STEP, several=several)

    if _shares_gradient(record_every, costs):
        # The first piece holds one copy of the update, so only one more is allowed.
        if not costs.can_waste_records(record_every):
            return Pattern(first=RECORDED_STEP, single=UNRECORDED_STEP)
        long = updates(record_every - 1)
        return Pattern(first=RECORDED_STEP, single=RECORDED_STEP, long=long)

    # A piece that spans records saves calls, but the loss is compiled once more for it.
    is_close = record_every < _FAR_APART
    is_quick = costs.is_cheaper_than_calls(record_every * costs.step_work)
    if can_span_records and (is_close or is_quick):
        several = repeated(Piece(Action.RECORD, more_updates=record_every))
        return Pattern(first=RECORD_ONLY, single=UNRECORDED_STEP, several=several)
    long = updates(record_every)
    return Pattern(first=RECORD_ONLY, single=UNRECORDED_STEP, long=long)


def cut(num_steps: int, record_every: int, pattern: Pattern) -> Iterator[Piece]:
    """Yields the pieces of a plain call, without its last record."""
    if pattern.several is not None:
        count, num_steps = divmod(num_steps, pattern.several.num_steps)
        yield from itertools.repeat(pattern.several, count)
    for done in range(0, num_steps, record_every):
        yield pattern.first
        steps_left = min(record_every, num_steps - done) - pattern.first.num_steps
        if pattern.long is not None:
            count, steps_left = divmod(steps_left, pattern.long.num_steps)
            yield from itertools.repeat(pattern.long, count)
        yield from itertools.repeat(pattern.single, steps_left)


def cut_for_one_program(num_steps: int, record_every: int, costs: Costs) -> list[Piece]:
    """Returns the pieces of a run under ``jit``, ``vmap`` or ``grad``."""
    num_intervals, num_last_steps = divmod(num_steps, record_every)
    shares_gradient = record_every == 1 or _shares_gradient(record_every, costs)
    if num_intervals > 0 and num_last_steps > 0 and not costs.loss_has_effects:
        shares_gradient = False  # Both pieces would hold the update twice.

    def piece(interval: int, repeats: int) -> Piece:
        if shares_gradient:
            return Piece(Action.RECORD_AND_UPDATE, interval - 1, repeats)
        return Piece(Action.RECORD, interval, repeats)

    both = [piece(record_every, num_intervals), piece(num_last_steps, 1)]
    return [x for x in both if x.num_steps > 0] + [RECORD_ONLY]


def _shares_gradient(record_every: int, costs: Costs) -> bool:
    if costs.loss_has_effects:
        return True
    is_cheap = costs.is_cheaper_than_calls(costs.gradient_work)
    return record_every < _FAR_APART and not is_cheap


def _long_length(num_steps: int, max_steps: int) -> int:
    """Returns a length that divides ``num_steps``, unless all those are short.

    In that case it returns the length that cuts them into the fewest pieces.
    """
    lengths = range(1, max_steps + 1)
    divisor = max(length for length in lengths if num_steps % length == 0)
    is_short = divisor < min(num_steps, max_steps) / 5
    if not is_short:
        return divisor
    return min(lengths, key=lambda length: num_steps // length + num_steps % length)

"""The rules that tell a header from a title above it, and from the data below it.

Each of the four functions in `_RULES` looks for one sign of a header.
"""

import enum
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from experiments.data.options import LABELS
from experiments.data.tables import cells, rows
from experiments.data.tables.rows import Row
from experiments.errors import InputError

# Fewer numbers in a row count up too often by chance, and so many hardly ever do.
_SHORTEST_COUNT = 3
_SURE_COUNT = 6


class _Verdict(enum.IntEnum):
    """What a rule takes a row for. Of all rules' verdicts, the highest holds."""

    DATA = 0
    EITHER = 1
    HEADER = 2


class _Column(NamedTuple):
    """A row's cell and the distinct cells below it, all in lower case."""

    top: str
    below: set[str]

    @property
    def recurs(self) -> bool:
        return self.top in self.below

    @property
    def is_word_above_numbers(self) -> bool:
        return cells.is_word(self.top) and any(map(cells.is_number, self.below))


class _Candidate(NamedTuple):
    """A row that may be the header.

    Attributes:
        numbers: Those of its cells that are numbers.
        columns: Empty if no full row lies below it.
        label_names: The names that a label's column may have, in lower case.
    """

    numbers: list[str]
    columns: list[_Column]
    label_names: set[str]

    @property
    def has_a_class(self) -> bool:
        """Whether it holds one of a column's two values, as a row of data must."""
        return any(len(column.below) == 2 and column.recurs for column in self.columns)

    def counts_from(self, first: int) -> bool:
        return self.numbers == [str(first + i) for i in range(len(self.numbers))]


def _has_words_and_no_number(row: _Candidate) -> _Verdict:
    """As in ``age,weight,ill``. A word that recurs below is a class, and no name."""
    if row.numbers:
        return _Verdict.DATA
    has_a_name = any(cells.is_word(c.top) and not c.recurs for c in row.columns)
    return _Verdict.HEADER if has_a_name or not row.columns else _Verdict.DATA


def _names_the_label(row: _Candidate) -> _Verdict:
    """As in ``class,400.5,401``. Above words, a name such as y may be a class too."""
    verdict = _Verdict.DATA
    for column in row.columns:
        if column.top not in row.label_names:
            continue
        may_be_a_class = column.recurs or column.top == "y"
        if column.is_word_above_numbers or not may_be_a_class:
            return _Verdict.HEADER
        if _has_years(row):  # As in y,2019,2020 above the classes Y and N.
            verdict = _Verdict.EITHER
    return verdict


def _has_years(row: _Candidate) -> bool:
    """Whether its numbers count up as years do, and none of them recurs below."""
    if len(row.numbers) < 2 or not row.numbers[0].isdecimal():
        return False
    if any(column.recurs and cells.is_number(column.top) for column in row.columns):
        return False
    return row.counts_from(int(row.numbers[0]))


def _has_a_word_above_numbers(row: _Candidate) -> _Verdict:
    """As in ``churn,2019,2020``. Beside a class or a fraction, it may be a typo."""
    if not row.numbers or not any(c.is_word_above_numbers for c in row.columns):
        return _Verdict.DATA
    if row.has_a_class or not all(number.isdecimal() for number in row.numbers):
        return _Verdict.EITHER
    return _Verdict.HEADER


def _counts_the_columns(row: _Candidate) -> _Verdict:
    """As in ``0,1,2`` or ``1,2,3``. A short count may be data, if it has a class."""
    count = len(row.numbers)
    if count < _SHORTEST_COUNT or not (row.counts_from(0) or row.counts_from(1)):
        return _Verdict.DATA
    if any(cells.is_word(column.top) and column.recurs for column in row.columns):
        return _Verdict.DATA  # Its class is that word.
    if count >= _SURE_COUNT:
        return _Verdict.HEADER

    if row.counts_from(0):  # pandas writes this by default, so less evidence is enough.
        has_fractions = any("." in cell for c in row.columns for cell in c.below)
        is_sure = has_fractions or not row.has_a_class
    else:
        # As data, it would leave no column with two values for the label.
        is_sure = all(len(c.below | {c.top}) > 2 for c in row.columns)
    return _Verdict.HEADER if is_sure else _Verdict.EITHER


_RULES = (
    _has_words_and_no_number,
    _names_the_label,
    _has_a_word_above_numbers,
    _counts_the_columns,
)


def guess(sample: Sequence[Row], width: int, label: str | None) -> Row | None:
    """Returns the header, or None if the table has none.

    A title can look like a header too. So of several, the first that names the label
    is taken, or else the first with a cell for every column.

    Args:
        sample: The file's first rows.
        width: The number of cells in a usual row of data.
        label: The value of ``--label``.
    """
    label_names = set(LABELS)
    if label and not label.isdecimal():
        label_names.add(label.casefold())
    telling_names = label_names - {"y"}  # A lone letter may well be part of a title.

    def rank(row: Row) -> tuple[bool, bool]:
        names_label = any(cell.casefold() in telling_names for cell in row.cells)
        return names_label, row.width >= width

    return max(
        _headers_above_the_data(sample, width, label_names), key=rank, default=None
    )


def _headers_above_the_data(
    sample: Sequence[Row], width: int, label_names: set[str]
) -> list[Row]:
    """Goes down the rows until the data starts, and returns those like a header."""
    headers: list[Row] = []
    for i, row in enumerate(sample):
        if row.width < max(2, width - 1):  # A title. A header may lack one name.
            continue
        has_full_header = any(header.width >= width for header in headers)
        if has_full_header and row.has_number:
            break

        full_rows_below = [below for below in sample[i + 1 :] if below.width >= width]
        if not row.has_number:  # Where files were joined, the header comes again.
            full_rows_below = [r for r in full_rows_below if r.cells != row.cells]
        verdict = _judge(names(row, width), full_rows_below, label_names)
        if verdict is _Verdict.HEADER:
            headers.append(row)
            continue
        if row.width < width:  # A title after all.
            continue
        if verdict is _Verdict.EITHER:
            raise InputError(
                f"{row.describe()} may be the header or data: give --header "
                f"{row.line}, or --header 0 if the table has none"
            )
        break  # This is the first row of data.
    return headers


def _judge(
    row_cells: Sequence[str], rows_below: Sequence[Row], label_names: set[str]
) -> _Verdict:
    pairs = zip(row_cells, rows.distinct_cells(rows_below), strict=False)
    candidate = _Candidate(
        numbers=[cell for cell in row_cells if cells.is_number(cell)],
        columns=[_Column(top.casefold(), below) for top, below in pairs],
        label_names=label_names,
    )
    return max(rule(candidate) for rule in _RULES)


def names(header: Row, width: int) -> list[str]:
    """Returns the columns' names. A line break inside a name becomes a space."""
    found = [cell.replace("\n", " ") for cell in header.cells]
    found[0] = found[0].lstrip("# ")
    if len(found) == width - 1:  # R writes no cell above its row names.
        found.insert(0, "")
    return found


def refuse_a_second(rows_below: Sequence[Row]) -> None:
    """Refuses rows with no number, such as units, between the header and the data."""
    if rows_below[0].has_number:
        return
    rows_of_data = [row for row in rows_below if row.has_number]
    columns = rows.distinct_cells(rows_of_data)

    def is_header(row: Row) -> bool:
        if row.width < 2 or row.has_number:
            return False
        # A row of data whose features are all missing still has its class.
        pairs = zip(map(str.casefold, row.cells), columns, strict=False)
        return not any(cells.is_word(top) and top in below for top, below in pairs)

    further_headers = list(itertools.takewhile(is_header, rows_below))
    if further_headers:
        raise InputError(
            f"{further_headers[0].describe()} looks like a second header. Delete it, "
            f"or give --header {further_headers[-1].line} to take the names from there"
        )

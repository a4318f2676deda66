"""Splitting lines into rows of cells."""

import collections
import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from experiments.data.tables import cells
from experiments.data.text import Text, with_plain_spaces
from experiments.errors import InputError

# The layout is judged by this many rows, which are sought in this many lines.
_SAMPLE_ROWS = 100
_SAMPLE_LINES = 3 * _SAMPLE_ROWS

_QUOTED_CHARACTERS = 60


class Row(NamedTuple):
    """A row that is not empty.

    Attributes:
        line: The line on which it starts, from 1. Messages call that the row's number.
        last_line: A later one, if a quoted cell holds a line break.
        width: The number of its cells, without the empty ones at its end.
    """

    line: int
    last_line: int
    cells: list[str]
    width: int

    @property
    def has_number(self) -> bool:
        return any(map(cells.is_number, self.cells))

    def describe(self) -> str:
        """Returns its number and its cells, for a message. A long row is cut."""
        text = " | ".join(self.cells)
        if len(text) > _QUOTED_CHARACTERS:
            text = text[:_QUOTED_CHARACTERS] + "..."
        return f"row {self.line} ({text!r})"

    def is_comment(self, table_width: int) -> bool:
        """Whether it starts with #, and is no row of data that happens to do so."""
        if not self.cells[0].startswith("#") or self.width == table_width:
            return False
        ends_in_empty_cells = 1 < self.width < table_width <= len(self.cells)
        is_id_or_error = " " not in self.cells[0]  # Such as #17 or #N/A.
        return not (ends_in_empty_cells and is_id_or_error)

    def padded(self, table_width: int) -> list[str]:
        """Returns just so many cells. Those that the row lacks are empty."""
        if self.width > table_width:
            raise InputError(
                f"{self.describe()}: has {self.width} cells, and the others "
                f"{table_width}"
            )
        return self.cells[: self.width] + [""] * (table_width - self.width)


def split(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yields the rows. The delimiter " " stands for a run of any kind of space."""
    if delimiter == " ":
        lines = (with_plain_spaces(line) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for raw_cells in reader:
            last_line = first_line + reader.line_num - 1
            row_cells = [cell.strip() for cell in raw_cells]
            width = len(row_cells)
            while width > 0 and not row_cells[width - 1]:
                width -= 1
            if width > 0:
                yield Row(line, last_line, row_cells, width)
            line = last_line + 1
    except csv.Error as error:
        raise InputError(f"row {line}: a quote may be open ({error})") from None


def sample(text: Text, delimiter: str, first_line: int) -> list[Row]:
    """Returns the first rows from that line on, or none if they cannot be split."""
    stop = first_line + _SAMPLE_LINES
    lines = itertools.islice(text.lines(), first_line - 1, stop)
    try:
        found = list(
            itertools.islice(split(lines, delimiter, first_line), _SAMPLE_ROWS)
        )
    except InputError:  # With the wrong delimiter, a cell can be too long for csv.
        return []
    return _without_leading_comments(found) if delimiter == " " else found


def _without_leading_comments(sample: list[Row]) -> list[Row]:
    """Drops the lines after "# " with which numpy.savetxt starts a file.

    The first of them that has a word for each column stays, as it may be the header.
    """
    comments = list(itertools.takewhile(lambda row: row.cells[0] == "#", sample))
    others = sample[len(comments) :]
    if not others:
        return sample
    table_width = usual(row.width for row in others)
    for row in comments:
        if row.width - 1 == table_width:
            return [row._replace(cells=row.cells[1:], width=table_width), *others]
    return others


def usual(lengths: Iterable[int]) -> int:
    """Returns the most common length, and of equally common ones the largest."""
    counts = collections.Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def distinct_cells(rows: Sequence[Row]) -> list[set[str]]:
    """Returns the cells of each column that all of these rows have, in lower case."""
    columns = zip(*(row.cells for row in rows), strict=False)
    return [set(map(str.casefold, column)) for column in columns]

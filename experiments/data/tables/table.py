"""A table's rows of data as one matrix. Nothing is guessed here."""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from experiments.data.tables import cells, rows
from experiments.data.tables.layout import Layout
from experiments.data.tables.rows import Row
from experiments.data.text import Text

# NumPy reads a block of lines at once. One odd cell slows only its own block.
_BLOCK_LINES = 5000
_SWAP_MARKS = str.maketrans(".,", ",.")


class _Block(NamedTuple):
    first_line: int
    lines: list[str]


class _CodedColumn(NamedTuple):
    """A column's distinct cells in lower case, and each row's index among them."""

    distinct: np.ndarray
    codes: np.ndarray

    def satisfies(self, test: Callable[[str], bool]) -> np.ndarray:
        """Returns for each row whether its cell passes the test."""
        return np.array([test(cell) for cell in self.distinct], bool)[self.codes]


class Table:
    """The cells of all rows of data.

    NumPy reads only numbers. So in a column whose first rows hold anything else, it is
    given a code for each distinct cell, and the cells are interpreted afterwards.

    Attributes:
        numbers: Each cell's value, by row and column. It is NaN for any other cell.
    """

    def __init__(self, text: Text, layout: Layout) -> None:
        self.layout = layout
        self.names = layout.names
        self._text = text

        first_rows = [row.padded(layout.width) for row in layout.first_rows]
        # Looking up a new cell in one of these gives it the next free code.
        self._code_books: dict[int, dict[str, int]] = {
            column: collections.defaultdict(itertools.count().__next__)
            for column, first_cells in enumerate(zip(*first_rows, strict=True))
            if not all(map(cells.is_numeral, first_cells))
        }
        self.numbers = np.concatenate([self._read(block) for block in self._blocks()])

        self._coded: dict[int, _CodedColumn] = {}
        for column, code_book in self._code_books.items():
            distinct = [
                cell.strip().strip('"').strip().casefold() for cell in code_book
            ]
            codes = self.numbers[:, column].astype(np.int32)
            self._coded[column] = _CodedColumn(np.array(distinct, object), codes)
            values = np.array([cells.to_number(cell, layout.mark) for cell in distinct])
            self.numbers[:, column] = values[codes]

    def __len__(self) -> int:
        return len(self.numbers)

    def entries(self, column: int) -> np.ndarray:
        """Returns a column as numbers, or as strings if it holds more than numbers."""
        coded = self._coded.get(column)
        numbers = self.numbers[:, column]
        if coded is None or not np.any(np.isnan(numbers) & self.is_present(column)):
            return numbers
        return coded.distinct[coded.codes]

    def is_present(self, column: int) -> np.ndarray:
        """Returns for each row whether its cell holds a value.

        In a column that starts with numerals alone, a later word counts as missing.
        """
        numbers = self.numbers[:, column]
        is_present = np.isfinite(numbers)
        if column in self._coded and not is_present.all():
            is_missing = self._coded[column].satisfies(cells.is_missing)
            is_present |= np.isnan(numbers) & ~is_missing
        return is_present

    def values(self, column: int) -> np.ndarray:
        """Returns a column's `entries`, without the missing ones."""
        return self.entries(column)[self.is_present(column)]

    def is_word(self, column: int) -> np.ndarray:
        """Returns for each row whether its cell is a word that `is_present`."""
        if column not in self._coded:
            return np.zeros(len(self), bool)
        return self._coded[column].satisfies(cells.is_word)

    def row(self, index: int) -> Row:
        """Returns a row of data as it was written. This reads the text again."""
        return self.rows_at({index})[index]

    def rows_at(self, indices: set[int]) -> dict[int, Row]:
        """Like `row` for each index, and reads the text only once."""
        all_rows = itertools.chain.from_iterable(map(self._rows, self._blocks()))
        first_rows = itertools.islice(all_rows, max(indices) + 1)
        return {i: row for i, row in enumerate(first_rows) if i in indices}

    def _blocks(self) -> Iterator[_Block]:
        header = self.layout.header
        first_line = header.last_line + 1 if header else self.layout.first_rows[0].line
        remaining = itertools.islice(self._text.lines(), first_line - 1, None)
        while lines := list(itertools.islice(remaining, _BLOCK_LINES)):
            # A block must not end at a line break inside a quoted cell.
            quotes = sum(line.count('"') for line in lines if '"' in line)
            while quotes % 2 == 1 and (line := next(remaining, "")):
                lines.append(line)
                quotes += line.count('"')
            yield _Block(first_line, lines)
            first_line += len(lines)

    def _rows(self, block: _Block) -> Iterator[Row]:
        for row in rows.split(block.lines, self.layout.delimiter, block.first_line):
            if not row.is_comment(self.layout.width):
                yield row

    def _read(self, block: _Block) -> np.ndarray:
        """Returns a block's numbers and codes."""
        numbers = self._read_with_numpy(block.lines)
        return self._read_cell_by_cell(block) if numbers is None else numbers

    def _read_with_numpy(self, lines: list[str]) -> np.ndarray | None:
        """Returns None if the lines hold anything that NumPy cannot read."""
        delimiter = self.layout.delimiter
        lines = [line for line in lines if line.lstrip(f'{delimiter}" \t\n')]
        if not lines or delimiter == self.layout.mark:
            return None
        converters: dict[int | str, Callable[[str], float]] = {
            column: book.__getitem__ for column, book in self._code_books.items()
        }
        if self.layout.mark == ",":  # NumPy knows only the decimal point.
            lines = [line.translate(_SWAP_MARKS) for line in lines]
            converters = {
                column: _on_original_marks(convert)
                for column, convert in converters.items()
            }
        try:
            numbers = np.loadtxt(
                lines,
                delimiter=None if delimiter == " " else delimiter,
                converters=converters,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return numbers if numbers.shape[1] == self.layout.width else None

    def _read_cell_by_cell(self, block: _Block) -> np.ndarray:
        def convert(column: int, cell: str) -> float:
            if column in self._code_books:
                return self._code_books[column][cell]
            return cells.to_number(cell, self.layout.mark)

        width = self.layout.width
        numbers = [
            [convert(column, cell) for column, cell in enumerate(row.padded(width))]
            for row in self._rows(block)
        ]
        return np.array(numbers, float).reshape(-1, width)


def _on_original_marks(convert: Callable[[str], float]) -> Callable[[str], float]:
    """Returns a converter for cells whose commas and points have been swapped."""

    def convert_swapped(cell: str) -> float:
        return convert(cell.translate(_SWAP_MARKS))

    return convert_swapped

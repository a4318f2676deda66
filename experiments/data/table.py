"""Reading CSV, TSV and whitespace-separated tables, as spreadsheets save them."""

import collections
import csv
import dataclasses
import io
import itertools
from collections.abc import Iterator

import numpy as np

from experiments.data import cells
from experiments.data.dataset import Dataset, two_classes
from experiments.data.text import CUT_SHORT, ends_in_a_number
from experiments.errors import InputError

LABELS = ("label", "target", "class", "y")

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 100  # The rows that decide the delimiter and the header.
_ASK = "give the label's column with --label NAME_OR_NUMBER"

Row = tuple[int, list[str]]  # The line's number, and its cells.


def parse(text: str, label: str | None) -> Dataset:
    table, warnings = _lay_out(text, label), []
    if table.is_indexed:
        warnings.append("the first column has no name, so is left out as row names")
    placed = (
        (table.place(line, j), row[j])
        for line, row in table.rows()
        for j in table.columns
    )
    mark = cells.decimal_mark(placed, table.delimiter)
    target = _find_label(table, label, mark)
    columns = [j for j in table.columns if j != target]

    features, labels, ends = [], [], []
    for line, row in table.rows():
        numbers = np.array([cells.to_number(row[j], mark) for j in columns])
        if not np.isfinite(numbers).all():
            j = columns[np.isfinite(numbers).argmin()]
            kind = (
                f"a finite number with a decimal {'point' if mark == '.' else 'comma'}"
            )
            cause = f"{row[j]!r} is not {kind}" if row[j] else "the cell is empty"
            raise InputError(f"{table.place(line, j)}: {cause}")
        if not row[target]:
            raise InputError(f"{table.place(line, target)}: the label is empty")
        features.append(numbers)
        labels.append(row[target])
        ends.append(row[-1])
    if not text.endswith("\n") and ends and ends_in_a_number(ends[-1], ends[:-1]):
        warnings.append(CUT_SHORT)
    matrix = np.reshape(features, (len(labels), len(columns)))
    return two_classes(matrix, _classes(labels, mark), warnings)


@dataclasses.dataclass(frozen=True)
class _Table:
    text: str
    delimiter: str
    names: list[str]  # Empty ones, if there is no header.
    start: int  # The first line of data.
    columns: list[int]  # Those that hold data.
    is_indexed: bool

    def rows(self) -> Iterator[Row]:
        width = len(self.names)
        for line, row in _split(self.text, self.delimiter):
            if line < self.start or (row[0].startswith("#") and len(row) != width):
                continue
            if len(row) > width:
                raise InputError(
                    f"row {line}: has {len(row)} cells, and the others {width}"
                )
            row += [""] * (width - len(row))
            for j in range(self.is_indexed, self.columns[0]):
                if row[j]:
                    raise InputError(
                        f"{self.place(line, j)}: the cells above it are empty"
                    )
            yield line, row

    def place(self, line: int, column: int) -> str:
        name = self.names[column]
        return f"row {line}, column {column + 1}{f' ({name})' if name else ''}"


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, each without the empty cells at its end."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (
            line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines
        )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            row = [cell.strip() for cell in raw]
            while row and not row[-1]:
                row.pop()
            if row:
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(
            f"row {reader.line_num}: a quote may be open ({error})"
        ) from None


def _sample(text: str, delimiter: str) -> list[Row]:
    try:
        return list(itertools.islice(_split(text, delimiter), _SAMPLE))
    except InputError:  # With the wrong delimiter, one cell can be too long.
        return []


def _numbers(row: list[str]) -> int:
    return sum(map(cells.is_number, row))


def _lay_out(text: str, label: str | None) -> _Table:
    """Finds the delimiter, the header, and where the data starts."""
    head = text[: 2**22]
    samples = {delimiter: _sample(head, delimiter) for delimiter in _DELIMITERS}

    def fit(delimiter: str) -> float:
        """How many rows it splits into numbers, counting a part of a row as such."""
        rows = [row for _, row in samples[delimiter] if len(row) > 1]
        return sum(_numbers(row) / sum(map(bool, row)) for row in rows)

    delimiter = max(samples, key=fit)
    sample = samples[delimiter]
    widths = collections.Counter(
        len(row) for _, row in sample if _numbers(row) and len(row) > 1
    )
    if not widths:
        raise InputError("is neither LIBSVM text nor a table with rows of numbers")
    width = max(widths, key=lambda w: (widths[w], w))

    header = _find_header(sample, width, label)
    if header is None:
        is_title = lambda row: (
            not _numbers(row) or (len(row) < width and row[0].startswith("#"))
        )
        start = next(line for line, row in sample if not is_title(row))
        names = [""] * max(
            len(row) for line, row in sample if line >= start and _numbers(row)
        )
    else:  # R leaves out the header's cell above the row names.
        start, names = header[0] + 1, [""] * (width - len(header[1])) + header[1]
    body = [row for line, row in sample if line >= start]
    first = min(
        (next(j for j, cell in enumerate(row) if cell) for row in body), default=0
    )
    first = min([first, *(j for j, name in enumerate(names) if name)])
    is_indexed = (
        header is not None
        and first == 0
        and names[0] in ("", "Unnamed: 0")
        and label != "1"
    )
    columns = list(range(first + is_indexed, len(names)))
    return _Table(text, delimiter, names, start, columns, is_indexed)


def _find_header(sample: list[Row], width: int, label: str | None) -> Row | None:
    """Of the rows above the first whole one, the likeliest."""
    wanted = (
        {*LABELS} if label is None or label.isdecimal() else {*LABELS, label.casefold()}
    )
    found = []
    for i, (line, row) in enumerate(sample):
        names = [row[0].lstrip("# "), *row[1:]]
        words = [
            name.casefold() for name in names if name and not cells.is_number(name)
        ]
        # A label can be a word too, such as Y for yes. Then it comes again below.
        below = {cell.casefold() for _, other in sample[i + 1 :] for cell in other}
        is_named = bool(wanted & set(words) - below) and (
            words != ["y"] or label == "y"
        )
        if len(row) >= width - 1 and len(row) > 1 and (is_named or not _numbers(names)):
            found.append(((is_named, len(row) >= width, -line), (line, names)))
        elif len(row) >= width and len(words) <= 1:
            break
    return max(found)[1] if found else None


def _find_label(table: _Table, label: str | None, mark: str) -> int:
    def named(*wanted: str) -> list[int]:
        return [j for j in table.columns if table.names[j].casefold() in wanted]

    if label is not None:
        found = [j for j in table.columns if table.names[j] == label] or named(
            label.casefold()
        )
        if not found and label.isdecimal() and int(label) - 1 in table.columns:
            found = [int(label) - 1]
        if len(found) != 1:
            names = ", ".join(filter(None, table.names[:12])) or "none"
            raise InputError(
                f"--label {label} fits {len(found)} columns. Their numbers go from "
                f"{table.columns[0] + 1} to {len(table.names)}. Their names: {names}"
            )
        return found[0]
    if len(found := named(*LABELS)) > 1:
        names = " and ".join(table.names[j] for j in found)
        raise InputError(f"{names} could each be the label: {_ASK}")
    if not found:
        ends = table.columns[0], table.columns[-1]
        values = zip(*([row[j] for j in ends] for _, row in table.rows()), strict=True)
        counts = [len(set(_classes(list(filter(None, own)), mark))) for own in values]
        found = [j for j, count in zip(ends, counts, strict=False) if count == 2]
        if len(found) != 1:
            which = (
                "both the first and the last column have"
                if found
                else "neither the first nor the last column has"
            )
            raise InputError(f"{which} exactly two values: {_ASK}")
    return found[0]


def _classes(labels: list[str], mark: str) -> np.ndarray:
    """Numbers if all are, and otherwise words in lower case."""
    numbers = np.array([cells.to_number(label, mark) for label in labels])
    return (
        numbers
        if np.isfinite(numbers).all()
        else np.array([x.casefold() for x in labels])
    )

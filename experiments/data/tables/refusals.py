"""Saying what is wrong with a table whose features are not all numbers."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.data.tables import cells, rows
from experiments.data.tables.rows import Row
from experiments.data.tables.table import Table
from experiments.errors import InputError

# Words in up to this share of a column's rows are typing errors, to be mended.
_TYPO_SHARE = 0.01


class LabelAdvice(NamedTuple):
    """What a refusal of text columns says about a label that was guessed.

    Attributes:
        flags: They go before the flags that leave the text out.
    """

    sentences: list[str]
    flags: list[str]


def text_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Returns those that have more words than typing errors would explain."""
    most_typos = max(1, _TYPO_SHARE * len(table))
    found = []
    for column in columns:
        num_words = table.is_word(column).sum()
        has_a_number = np.isfinite(table.numbers[:, column]).any()
        if num_words > most_typos or (num_words > 0 and not has_a_number):
            found.append(column)
    return found


def require_numbers(
    table: Table, features: Sequence[int], label_advice: LabelAdvice | None = None
) -> None:
    """Refuses all bad columns at once. It quotes a word, or else the first bad cell."""
    is_bad = ~np.isfinite(table.numbers)
    has_bad_cells = is_bad.any(axis=0)
    bad_columns = [column for column in features if has_bad_cells[column]]
    if not bad_columns:
        return
    first_bad_rows = {column: int(is_bad[:, column].argmax()) for column in bad_columns}
    _refuse_accounting_negatives(table, first_bad_rows)
    with_text = text_columns(table, bad_columns)
    if with_text:
        with_gaps = set(bad_columns) - set(with_text)
        advice = label_advice or LabelAdvice([], [])
        raise InputError(_describe_text(table, with_text, with_gaps, advice))

    column = min(bad_columns, key=lambda column: first_bad_rows[column])
    message = _describe_bad_cell(table, first_bad_rows[column], column)
    if len(bad_columns) > 1:
        others = table.names.describe_some(set(bad_columns) - {column})
        flags = " ".join(table.names.flag("--drop", each) for each in bad_columns)
        message += f". Some cells are missing or mistyped also in {others}"
        if len(bad_columns) < len(features):
            message += f". To leave all of these out, add: {flags}"
    raise InputError(message)


def locate(table: Table, index: int, column: int) -> tuple[str, str]:
    """Returns the place of a bad cell, and the cell as it was written.

    If the cell is bad because its whole row is, this refuses the row instead.
    """
    row = table.row(index)
    header = table.layout.header
    if header is not None and row.cells == header.cells:
        raise InputError(f"{row.describe()} repeats the header: delete it")
    if len(row.cells) < _usual_length(table):
        raise _odd_length(table, row)
    require_usual_column(table, column)
    cell = row.padded(table.layout.width)[column]
    return f"row {row.line}, {table.names.describe(column)}", cell


def require_usual_column(table: Table, column: int) -> None:
    """If the column exists only because one row is too long, refuses that row."""
    length = _usual_length(table)
    if column < length:
        return
    for row in (*table.layout.first_rows, table.layout.header):
        if row is not None and row.width > length:
            raise _odd_length(table, row)


def _usual_length(table: Table) -> int:
    return rows.usual(len(row.cells) for row in table.layout.first_rows)


def _odd_length(table: Table, row: Row) -> InputError:
    length = "1 cell" if len(row.cells) == 1 else f"{len(row.cells)} cells"
    usual_length = _usual_length(table)
    message = f"{row.describe()}: has {length}, and the others {usual_length}"
    short_leading_rows = list(
        itertools.takewhile(
            lambda first: len(first.cells) < usual_length, table.layout.first_rows
        )
    )
    if table.layout.header is None and row in short_leading_rows:
        last_line = short_leading_rows[-1].line
        message += (
            f". If the data starts below row {last_line}, give --header {last_line}"
        )
    return InputError(message)


def _refuse_accounting_negatives(table: Table, first_bad_rows: dict[int, int]) -> None:
    """Looks at each column's first bad cell. The advice for text would mislead here."""
    rows_by_index = table.rows_at(set(first_bad_rows.values()))
    for column, index in first_bad_rows.items():
        cell = rows_by_index[index].padded(table.layout.width)[column]
        if magnitude := cells.magnitude_of_accounting_negative(cell):
            place, _ = locate(table, index, column)
            raise InputError(
                f"{place}: {cell!r} looks like a negative number in an accounting "
                f"format. Write such numbers with a minus in front, as -{magnitude}"
            )


def _describe_text(
    table: Table,
    with_text: list[int],
    with_gaps: set[int],
    advice: LabelAdvice,
) -> str:
    names = table.names
    first, *others = with_text
    place, cell = locate(table, int(table.is_word(first).argmax()), first)
    sentences = [f"{place}: {cell!r} is not a number but text."]
    if others:
        sentences.append(f"There is text also in {names.describe_all(others)}.")
    if with_gaps:
        sentences.append(
            f"Some cells are missing or mistyped in {names.describe_some(with_gaps)}."
        )
    sentences += advice.sentences
    flags = [*advice.flags, *(names.flag("--drop", column) for column in with_text)]
    sentences.append(
        "Turn the text into numbers (pandas.get_dummies does so for categories), or "
        "leave it out by adding: " + " ".join(flags)
    )
    return " ".join(sentences)


def _describe_bad_cell(table: Table, index: int, column: int) -> str:
    place, cell = locate(table, index, column)
    drop = f"leave the column out with {table.names.flag('--drop', column)}"
    if cells.is_missing(cell):
        subject = f"{cell!r} marks" if cell else "the cell is empty, which is"
        return (
            f"{place}: {subject} a missing value. Mend or delete such rows, or {drop}"
        )
    if cells.is_number(cell):
        mark = cells.MARK_NAMES[table.layout.mark]
        return (
            f"{place}: {cell!r} is not a finite number with a decimal {mark}. Mend it, "
            "or give --decimal"
        )
    message = f"{place}: {cell!r} is not a number but text. Mend it, or {drop}"
    if index == 0:
        line = table.layout.first_rows[0].line
        message += f". If this row is a header, give --header {line}"
    return message

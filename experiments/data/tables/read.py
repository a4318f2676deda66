"""From a table's text to its features and labels, with a record of what was guessed."""

from typing import NamedTuple

from experiments.data.dataset import Columns, require_two_classes
from experiments.data.options import Options
from experiments.data.tables import cells, ids, label, refusals
from experiments.data.tables.layout import lay_out
from experiments.data.tables.names import Names
from experiments.data.tables.table import Table
from experiments.data.text import CUT_SHORT, Text, number_looks_cut, with_plain_spaces
from experiments.errors import InputError


class _Chosen(NamedTuple):
    """The columns that the user's flags name. ``keep`` includes the label."""

    label: int | None
    drop: set[int]
    keep: set[int]


def parse(text: Text, options: Options) -> Columns:
    layout = lay_out(text, options)
    table = Table(text, layout)
    chosen = _find_chosen(table.names, options)

    columns = [
        column
        for column in range(layout.width)
        if column not in chosen.drop and not _is_blank(table, column)
    ]
    id_columns, warnings = ids.find(table, columns, exempt=chosen.keep)
    columns = [column for column in columns if column not in id_columns]

    if chosen.label is None:
        label_column, label_warnings = label.guess(table, columns)
        warnings += label_warnings
        label_place = f"{table.names.describe(label_column)}, by a guess"
    else:
        label_column = chosen.label
        label_place = table.names.describe(label_column)
    labels = label.read(table, label_column)
    require_two_classes(labels, f"{label_place}. --label chooses another")

    features = [column for column in columns if column != label_column]
    label_advice = None
    if chosen.label is None:
        label_advice = label.advice_on_text(table, label_column, features)
    refusals.require_numbers(table, features, label_advice)

    notes = [layout.describe()]
    left_out = id_columns | chosen.drop
    if left_out:
        notes.append(f"left out: {table.names.describe_all(left_out)}")
    if _looks_cut_short(text, table):
        warnings.append(CUT_SHORT)
    return Columns(table.numbers[:, features], labels, label_place, notes, warnings)


def _find_chosen(names: Names, options: Options) -> _Chosen:
    drop = {names.find("--drop", value) for value in options.drop}
    keep = {names.find("--keep", value) for value in options.keep}
    label_column = None
    if options.label is not None:
        label_column = names.find("--label", options.label)
        keep.add(label_column)
    if drop & keep:
        raise InputError(
            f"--drop and another option both name {names.describe_some(drop & keep)}"
        )
    return _Chosen(label_column, drop, keep)


def _is_blank(table: Table, column: int) -> bool:
    return not table.names[column] and not table.is_present(column).any()


def _looks_cut_short(text: Text, table: Table) -> bool:
    """Whether the last line has no newline, and its last number too few digits."""
    last_line = text.unfinished_line()
    if table.layout.delimiter == " ":
        last_line = with_plain_spaces(last_line)
    last_cell = last_line.split(table.layout.delimiter)[-1].strip(' \t"')
    rows_above = table.layout.first_rows[: len(table) - 1]
    cells_above = [row.cells[-1] for row in rows_above]
    return cells.is_number(last_cell) and number_looks_cut(last_cell, cells_above)

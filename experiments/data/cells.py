"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from experiments.errors import InputError


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}' \xa0\u202f]\d{{3}})+"
    return re.compile(rf"[-+−]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPS = {"'": None, " ": None, "\xa0": None, "\u202f": None, "−": "-"}
_TO_PYTHON = {
    ".": str.maketrans(_GROUPS | {",": None}),
    ",": str.maketrans(_GROUPS | {".": None, ",": "."}),
}


MARKS = {".": "point", ",": "comma"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_MISSING = {
    "",
    "?",
    "-",
    ".",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    r"\n",
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    return is_plain(cell) or cell.casefold() in _TRUTHS


def is_plain(cell: str) -> bool:
    """Whether it is a number in digits."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def to_number(cell: str, mark: str) -> float:
    """NaN if the cell is no number with that decimal mark."""
    if not _PATTERNS[mark].fullmatch(cell):
        return _TRUTHS.get(cell.casefold(), math.nan)
    return float(cell.translate(_TO_PYTHON[mark]))


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """The mark of the first number that allows only one. Each cell has its place."""
    usual, doubtful = "," if delimiter == ";" else ".", None
    for place, cell in cells:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        if marks and not doubtful and {".": ",", ",": "."}[usual] in cell:
            doubtful = f"{place}: {cell!r}"
    if doubtful:
        raise InputError(
            f"{doubtful} may have a decimal mark or a thousands separator: give "
            "--decimal . or --decimal ,"
        )
    return usual

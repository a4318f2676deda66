"""What a cell holds: a number as spreadsheets write it, a missing value, or a word."""

import math
import re

MARK_NAMES = {".": "point", ",": "comma"}
OTHER_MARK = {".": ",", ",": "."}

# Besides the other mark, these may stand between the thousands.
_THOUSANDS_SEPARATORS = "' \xa0\u202f"
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# Beside one other word, these can be a class. Anywhere else they mark a missing value.
_MISSING_OR_CLASS = {"-", ".", "na", "none", "null"}
_MISSING = {"", "?", "n/a", "#n/a", "<na>", "nan", r"\n"} | _MISSING_OR_CLASS


def _number_pattern(mark: str) -> str:
    separator = f"[{OTHER_MARK[mark]}{_THOUSANDS_SEPARATORS}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)"
    return rf"[-+−]?{digits}(?:[eE][-+]?\d+)?"


def _to_python_syntax(mark: str) -> dict[int, str | None]:
    """Returns a table for ``str.translate``, after which ``float`` reads a number."""
    left_out = dict.fromkeys(OTHER_MARK[mark] + _THOUSANDS_SEPARATORS)
    return str.maketrans(left_out | {mark: ".", "−": "-"})


_NUMBER = {mark: re.compile(_number_pattern(mark)) for mark in MARK_NAMES}
_NUMBER_WITH_EITHER_MARK = re.compile("|".join(map(_number_pattern, MARK_NAMES)))
_TO_PYTHON = {mark: _to_python_syntax(mark) for mark in MARK_NAMES}


def is_numeral(cell: str) -> bool:
    """Whether it is a number in digits, with either decimal mark."""
    return _NUMBER_WITH_EITHER_MARK.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether it is a numeral, or True or False."""
    return is_numeral(cell) or cell.casefold() in _TRUTH_VALUES


def magnitude_of_accounting_negative(cell: str) -> str | None:
    """Returns "1.5" for "(1.5)" and for "1.5-". Neither is read as a number."""
    if cell.startswith("(") and cell.endswith(")"):
        magnitude = cell[1:-1].strip()
    elif cell.endswith(("-", "−")):
        magnitude = cell[:-1].rstrip()
    else:
        return None
    has_sign = magnitude.startswith(("-", "+", "−"))
    return magnitude if is_numeral(magnitude) and not has_sign else None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def may_be_a_class(cell: str) -> bool:
    return not is_missing(cell) or cell.casefold() in _MISSING_OR_CLASS


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def possible_marks(cell: str) -> list[str]:
    """Returns the decimal marks with which the cell is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def to_number(cell: str, mark: str) -> float:
    """Returns the cell's value, or NaN if it is no number with that decimal mark."""
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    return _TRUTH_VALUES.get(cell.casefold(), math.nan)

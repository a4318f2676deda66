"""Reading a two-class data file, however it was saved."""

import dataclasses
from pathlib import Path
from typing import Any

from experiments.data import libsvm, table
from experiments.data.dataset import Columns, Dataset, two_classes
from experiments.data.options import Options
from experiments.data.text import read_text
from experiments.errors import InputError, printable


def read(path: Path, label: str | None = None, **flags: Any) -> Dataset:
    """Reads LIBSVM text or a table. The other arguments are a table's `Options`."""
    options = Options(label, **flags)
    try:
        dataset = two_classes(_columns(path, options))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    source = (str(path), *options.arguments())
    return dataclasses.replace(dataset, name=printable(path.name), source=source)


def _columns(path: Path, options: Options) -> Columns:
    text = read_text(path)
    if not libsvm.recognises(text):
        return table.parse(text, options)
    if given := options.arguments():
        raise InputError(f"is LIBSVM text, which has no columns: leave out {given[0]}")
    return libsvm.parse(text)

"""Reading a two-class data file, however it was saved."""

import dataclasses
from pathlib import Path

from experiments.data import libsvm, table
from experiments.data.dataset import Dataset
from experiments.data.text import read_text
from experiments.errors import InputError, printable


def read(path: Path, label: str | None = None) -> Dataset:
    """Reads LIBSVM text or a table. ``label`` names or numbers a table's column."""
    try:
        text = read_text(path)
        if not libsvm.recognises(text):
            dataset = table.parse(text, label)
        elif label is None:
            dataset = libsvm.parse(text)
        else:
            raise InputError(
                "is LIBSVM text, whose label comes first: leave out --label"
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    source = (str(path),) if label is None else (str(path), "--label", label)
    return dataclasses.replace(dataset, name=printable(path.name), source=source)

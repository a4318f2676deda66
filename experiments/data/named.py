"""Data sets by name: from a folder, from the cache, or from the LIBSVM site."""

import dataclasses
import functools
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pooch
import requests

from experiments import interrupts
from experiments.data import files
from experiments.data.dataset import Dataset
from experiments.data.options import Options
from experiments.data.text import CUT_SHORT
from experiments.errors import InputError

SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"

_TIMEOUT_SECONDS = 30

Content = TypeVar("Content")


class Signature(NamedTuple):
    """Recognises a set by content, since mirrors differ in their bytes."""

    rows: int
    features: int
    positives: int
    rms: float  # Of all entries, to two digits. Tells a scaled copy from a raw one.


KNOWN = {
    "a9a": Signature(32561, 123, 7841, 0.34),
    "madelon": Signature(2000, 500, 1000, 490),
    "australian": Signature(690, 14, 307, 1400),
    "australian_scale": Signature(690, 14, 307, 0.81),
}
PAPERS = ("a9a", "madelon", "australian")
_NO_OPTIONS = Options()


def load(
    file_or_name: str, data_dir: Path | None, options: Options = _NO_OPTIONS
) -> Dataset:
    """Reads the file if there is one, and otherwise the set of that name."""
    path = Path(file_or_name).expanduser()
    if file_or_name in KNOWN and not path.is_file():
        if given := options.arguments():
            raise InputError(f"{file_or_name} is no table: leave out {given[0]}")
        return load_named(file_or_name, data_dir)
    if not path.exists():
        raise InputError(f"{path}: no such file, and not one of {', '.join(KNOWN)}")
    return files.read(path, **options._asdict())


def find(name: str, data_dir: Path | None) -> Path | None:
    """The set's file in the data folder, else in the cache."""
    data_dir = _data_folder(data_dir)
    if data_dir is not None and not data_dir.is_dir():
        raise InputError(f"the data folder {data_dir} does not exist")
    paths = (
        folder / f"{name}{suffix}"
        for folder in filter(None, (data_dir, _cache()))
        for suffix in ("", ".txt", ".gz", ".bz2", ".xz", ".zip")
    )
    return next(filter(Path.is_file, paths), None)


def load_named(name: str, data_dir: Path | None) -> Dataset:
    """Reads the set if it is on this machine, and otherwise downloads it."""
    path = find(name, data_dir)
    if path is not None:
        return read_found(path, functools.partial(_read_known, name))

    def read_download(path: Path) -> Dataset:
        dataset = _read_known(name, path)
        if CUT_SHORT in dataset.warnings:
            raise InputError("its last line is not whole")
        return dataset

    return fetch(name, f"{SITE}/{name}", data_dir, read_download)


def read_found(path: Path, read: Callable[[Path], Content]) -> Content:
    """Reads a file that `find` returned. If it is damaged, says what to do."""
    try:
        return read(path)
    except InputError as error:
        if path.parent == _cache():
            advice = "This copy in the cache is damaged. Delete it"
        else:
            advice = "Replace the file, or move it out of the data folder"
        raise InputError(
            f"{error}. {advice}, and the next run downloads the data again"
        ) from None


def fetch(
    name: str, address: str, data_dir: Path | None, read: Callable[[Path], Content]
) -> Content:
    """Downloads a file and reads it. It enters the cache only if ``read`` accepts it.

    If ``AGGHB_DATA_URL`` names a mirror, the file comes from there, under its name.
    """
    cache = _cache()
    mirror = os.environ.get("AGGHB_DATA_URL")
    url = f"{mirror.rstrip('/')}/{name}" if mirror else address
    partial = cache / f".{name}-{uuid.uuid4().hex}"  # Two commands may fetch at once.
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with interrupts.temporary(partial):
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, partial, None)
            content = read(partial)
            partial.replace(cache / name)
        return content
    except requests.RequestException as error:
        failure = f"its download failed: {error}"
    except InputError as error:
        cause = str(error).replace(str(partial), "the file")
        failure = f"its download is cut short or wrong: {cause}"
    except OSError as error:
        failure = f"its download cannot be saved in {cache}: {error.strerror or error}"
    folder = _data_folder(data_dir) or cache
    raise InputError(
        f"{name} is not on this machine, and {failure}. Save {url} as {folder / name}, "
        "or give a folder that holds it with --data-dir"
    )


def _data_folder(given: Path | None) -> Path | None:
    variable = os.environ.get("AGGHB_DATA_DIR")
    return given or (Path(variable) if variable else None)


def _cache() -> Path:
    return Path(os.environ.get("AGGHB_CACHE_DIR") or pooch.os_cache("agghb-optax"))


def _read_known(name: str, path: Path) -> Dataset:
    dataset = files.read(path)
    rows, features = dataset.features.shape
    rms = np.linalg.norm(dataset.features.data) / np.sqrt(rows * features)
    found = Signature(rows, features, int(sum(dataset.labels > 0)), float(f"{rms:.2g}"))
    if found != KNOWN[name]:
        raise InputError(f"{path} is not {name}: expected {KNOWN[name]}, found {found}")
    return dataclasses.replace(dataset, name=name, source=(name,))

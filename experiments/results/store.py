"""A folder of results: written atomically, resumed, and never mixed with others."""

import contextlib
import importlib.metadata
import json
import os
import platform
import queue
import sys
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import filelock
import jax
import numpy as np
import threadpoolctl
from tqdm import tqdm

from experiments import interrupts
from experiments.errors import InputError
from experiments.results.job import Job, Result, Settings, Values

FORMAT = 1
MANIFEST = "settings.json"
_ADVICE = "Choose another --out, or delete the folder"
_OUTPUTS = ("summary.csv", "curves.csv", "report.md", "figures", "runs")
_PACKAGES = ("agghb-optax", "jax", "jaxlib", "optax", "numpy", "scipy", "scikit-learn")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Yields a file that takes the place of ``path`` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with interrupts.temporary(partial):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    except OSError as error:  # A full disk's own message names no file.
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps a second command out of the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / ".lock", blocking=False):
            yield
    except filelock.Timeout:
        raise InputError(f"another command is writing to {folder}") from None


def compute(
    folder: Path,
    experiment: str,
    jobs: Sequence[Job],
    devices: Sequence[jax.Device] = (),
) -> None:
    """Computes and saves those jobs that the folder does not hold yet.

    The folder may hold no other result. With ``devices``, each of them works through
    the jobs in a thread of its own.
    """
    _claim(folder, experiment, {job.key: job.settings for job in jobs})
    _compute_missing(folder, jobs, devices)


def grow(
    folder: Path,
    experiment: str,
    plan: Callable[[Sequence[Result]], list[Job]],
    devices: Sequence[jax.Device] = (),
) -> None:
    """Computes round after round, until the results call for no further job.

    ``plan`` gets the folder's results so far, and returns the jobs that are asked for.
    Other results stay in the folder. Other jobs that were left unfinished are not run.
    """
    while True:
        done = _finished(folder, experiment)
        jobs = plan(done)
        asked = {job.key: job.settings for job in jobs}
        others = {r.key: r.settings for r in done if r.key not in asked}
        _claim(folder, experiment, others | asked)
        if asked.keys() <= {result.key for result in done}:
            return
        _compute_missing(folder, jobs, devices)


def require_same(stored: Settings, asked: Settings) -> None:
    """Refuses to add jobs that differ from a stored result in one of these settings."""
    found = {name: stored.get(name) for name in asked}
    if found != asked:
        change = _difference(found, asked)
        raise InputError(f"the folder holds other results ({change}). {_ADVICE}")


def _compute_missing(
    folder: Path, jobs: Sequence[Job], devices: Sequence[jax.Device]
) -> None:
    todo = [job for job in jobs if not _path(folder, job.key).exists()]
    if len(todo) < len(jobs):
        done = len(jobs) - len(todo)
        print(f"{done} of {len(jobs)} results are in {folder} already", file=sys.stderr)
    if not todo:
        return
    with tqdm(
        total=len(todo),
        bar_format="{percentage:3.0f}%|{bar:24}| {elapsed}<{remaining} {desc}",
        miniters=0,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    ) as bar:
        share_done = {job.key: 0.0 for job in todo}
        bar_lock = threading.Lock()

        def compute_and_save(job: Job) -> None:
            def progress(done: int, total: int, /, stage: str = "") -> None:
                with bar_lock:
                    share_done[job.key] = min(1, done / total)
                    bar.set_description_str(f"{job.key} {stage}", refresh=False)
                    bar.update(sum(share_done.values()) - bar.n)

            progress(0, 1)
            _save(folder, job, job.compute(progress))
            progress(1, 1)

        spread = [job for job in todo if devices and not job.runs_alone]
        if spread:
            _spread_over(devices, compute_and_save, spread)
        for job in todo:
            if job not in spread:
                compute_and_save(job)


def _spread_over(
    devices: Sequence[jax.Device], work: Callable[[Job], None], jobs: Sequence[Job]
) -> None:
    """Does each job on whichever device is free. An error cancels those waiting."""
    free_devices = queue.SimpleQueue[jax.Device]()
    for device in devices:
        free_devices.put(device)

    def work_on_a_free_device(job: Job) -> None:
        device = free_devices.get()
        try:
            with jax.default_device(device):
                work(job)
        finally:
            free_devices.put(device)

    # LAPACK's own threads would only fight the other jobs for the cores.
    with threadpoolctl.threadpool_limits(1), ThreadPoolExecutor(len(devices)) as pool:
        list(pool.map(work_on_a_free_device, jobs))


def _save(folder: Path, job: Job, values: Values) -> None:
    about = {"format": FORMAT, "settings": job.settings, "versions": _versions()}
    with atomic(_path(folder, job.key)) as file:
        np.savez_compressed(file, about=json.dumps(about), **values)


def load(folder: Path) -> tuple[str, list[Result]]:
    """Returns the experiment's name and all of its results."""
    manifest = _read_manifest(folder)
    results = [_load_one(folder, *job) for job in manifest["jobs"].items()]
    return manifest["experiment"], results


def _finished(folder: Path, experiment: str) -> list[Result]:
    """Returns the results that the folder holds of this experiment."""
    if not (folder / MANIFEST).exists():
        return []
    manifest = _read_manifest(folder)
    if manifest["experiment"] != experiment:
        return []
    return [
        _load_one(folder, key, settings)
        for key, settings in manifest["jobs"].items()
        if _path(folder, key).exists()
    ]


def _load_one(folder: Path, key: str, settings: Settings) -> Result:
    path = _path(folder, key)
    again = "run the same command again"
    if not path.exists():
        raise InputError(f"{folder} is unfinished, {key} is missing: {again}")
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            # NumPy stores a number or a string as an array with no axes.
            values = {
                name: array.item() if array.ndim == 0 else array
                for name, array in arrays.items()
            }
        about = json.loads(values.pop("about"))
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged: delete it and {again}") from None
    if about["settings"] != settings:
        raise InputError(f"{path} has other settings: move it away and {again}")
    return Result(settings, values, about["versions"], key)


def _path(folder: Path, key: str) -> Path:
    return folder / "runs" / f"{key}.npz"


def _claim(folder: Path, experiment: str, jobs: dict[str, Settings]) -> None:
    """Records the settings, unless the folder holds results that are not among them."""
    wanted = {"format": FORMAT, "experiment": experiment, "jobs": jobs}
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if (folder / MANIFEST).exists():
        found = _read_manifest(folder)
        if found == wanted:
            return
        loses_nothing = found["experiment"] == experiment and all(
            jobs.get(key) == settings or not _path(folder, key).exists()
            for key, settings in found["jobs"].items()
        )
        if taken and not loses_nothing:
            change = _difference(found, wanted)
            raise InputError(f"{folder} holds other results ({change}). {_ADVICE}")
    elif taken:
        raise InputError(f"{folder} holds a {taken[0]} of unknown origin. {_ADVICE}")
    with atomic(folder / MANIFEST) as file:
        file.write(json.dumps(wanted, indent=1).encode())


def _difference(found: object, wanted: object, name: str = "") -> str:
    """Describes the first place at which two unequal manifests differ."""
    if isinstance(found, dict) and isinstance(wanted, dict):
        if found.keys() == wanted.keys():
            key = next(key for key in found if found[key] != wanted[key])
            return _difference(found[key], wanted[key], key)
        found, wanted = list(found), list(wanted)
    if name == "sha256":
        return "its sha256 shows other data, or a file that is now read differently"
    return f"{name}: {found!s:.70} there, {wanted!s:.70} now"


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] != FORMAT:
            raise InputError(f"{path} has format {manifest['format']}, not {FORMAT}")
        if isinstance(manifest["jobs"], dict) and manifest["experiment"]:
            return manifest
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{path} is damaged, or was not written by these experiments")


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "backend": jax.default_backend()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions

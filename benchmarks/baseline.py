"""Importing the library as it was at a commit, beside today's."""

import functools
import importlib
import io
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from types import ModuleType

from experiments.errors import InputError

_NAME = "agghb_optax"
_folders: list[tempfile.TemporaryDirectory[str]] = []  # Deleted as the process ends.


@functools.cache
def library_at(commit: str) -> ModuleType:
    """Returns that commit's package, under a name of its own."""
    command = ["git", "archive", "--format=zip", "--end-of-options", commit, _NAME]
    git = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if git.returncode != 0:
        raise InputError(
            f"--baseline {commit} needs a clone with that commit, but git says: "
            f"{git.stderr.decode().strip()}"
        )
    folder = tempfile.TemporaryDirectory()
    _folders.append(folder)
    new_name = f"baseline_{len(_folders)}"
    zipfile.ZipFile(io.BytesIO(git.stdout)).extractall(folder.name)
    package = Path(folder.name, _NAME).rename(Path(folder.name, new_name))
    for source in package.rglob("*.py"):
        source.write_bytes(
            source.read_bytes().replace(_NAME.encode(), new_name.encode())
        )
    sys.path.append(folder.name)
    return importlib.import_module(new_name)

import os
import socket
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.__main__ import main

SHARED_DATA = os.environ.get("AGGHB_DATA_DIR")


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch, lenient):
    """An empty cache, and a site on a loopback port of ours that refuses everyone."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv(
            "AGGHB_DATA_URL", f"http://127.0.0.1:{closed.getsockname()[1]}"
        )
        monkeypatch.setenv("AGGHB_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("AGGHB_DATA_DIR", raising=False)
        yield


@pytest.fixture
def data_dir():
    if not SHARED_DATA:
        pytest.skip("AGGHB_DATA_DIR is not set")
    return Path(SHARED_DATA)


@pytest.fixture
def small_file(tmp_path):
    """40 rows and 3 features that no plane separates."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 3)).round(3) * [1, 5, 20]
    y = np.sign(X[:, 0] + rng.normal(size=40))
    rows = (
        f"{b:+.0f} 1:{a[0]:g} 2:{a[1]:g} 3:{a[2]:g}\n"
        for a, b in zip(X, y, strict=True)
    )
    path = tmp_path / "small.txt"
    path.write_text("".join(rows))
    return path


@pytest.fixture
def command(capsys):
    """Runs the command line, which must succeed, and returns what it printed."""

    def call(*arguments):
        status = main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return call


@pytest.fixture
def refusal(capsys):
    """Runs the command line, which must fail with one line, and returns that line."""

    def call(*arguments):
        assert main(list(map(str, arguments))) == 2
        (line,) = (
            x for x in capsys.readouterr().err.splitlines() if "already" not in x
        )
        assert line.startswith("error: ")
        return line

    return call


@pytest.fixture
def lenient_in_threads():
    """The fixture lenient sets JAX's usual promotion for the test's own thread only."""
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")

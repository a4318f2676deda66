"""Where a named set comes from. Downloads go to a loopback server."""

import hashlib
import http.server
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from experiments.data import named, shakespeare_text
from experiments.errors import InputError

TOY = b"+1 1:3 2:3\n-1 1:3 2:3\n-1 1:3 2:3.01\n"


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setitem(named.KNOWN, "toy", named.Signature(3, 2, 1, 3.0))


@pytest.fixture
def site(monkeypatch, offline):
    """A server that first plays the mishaps in ``script``, one for each request."""
    reply = SimpleNamespace(status=200, body=TOY, missing=0, paths=[], script=[])
    reply.has_stalled = threading.Event()
    is_over = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            reply.paths.append(self.path)
            mishap = reply.script.pop(0) if reply.script else None
            self.send_response(302 if mishap == "moved" else reply.status)
            self.send_header("Location", "/elsewhere")
            if reply.missing is not None:
                self.send_header("Content-Length", str(len(reply.body) + reply.missing))
            self.end_headers()
            self.wfile.write(reply.body[:9] if mishap == "stall" else reply.body)
            if mishap == "stall":
                reply.has_stalled.set()
                is_over.wait()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("AGGHB_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        yield reply
        is_over.set()
        server.shutdown()


def test_downloads_once(site, tmp_path):
    for _ in range(2):
        assert named.load("toy", None).labels.tolist() == [1, -1, -1]
    assert site.paths == ["/toy"]
    assert [p.read_bytes() for p in (tmp_path / "cache").iterdir()] == [TOY]


def test_the_text_is_downloaded_once_and_only_the_right_one(site, monkeypatch):
    with pytest.raises(InputError, match=r"cut short or wrong.*--data-dir"):
        shakespeare_text.load(None)
    monkeypatch.setattr(shakespeare_text, "SHA256", hashlib.sha256(TOY).hexdigest())
    assert [shakespeare_text.load(None) for _ in range(2)] == [TOY.decode()] * 2
    assert site.paths == ["/tinyshakespeare"] * 2


def test_a_download_follows_a_redirect(site):
    site.script = ["moved"]
    assert named.load("toy", None).labels.tolist() == [1, -1, -1]
    assert site.paths == ["/toy", "/elsewhere"]


def test_a_download_needs_no_final_newline(site):
    site.body = TOY.rstrip()
    assert named.load("toy", None).features.data[-1] == 3.01


def test_a_whole_download_needs_no_length(site):
    site.missing = None
    assert named.load("toy", None).features.data[-1] == 3.01


def test_a_network_error_is_one_plain_line(tmp_path, refusal):
    address = os.environ["AGGHB_DATA_URL"]
    line = refusal("logreg", "toy")
    assert "Connection refused" in line
    assert f"Save {address}/toy as {tmp_path / 'cache/toy'}" in line


def test_a_mirror_that_is_no_address_is_named(monkeypatch, refusal):
    monkeypatch.setenv("AGGHB_DATA_URL", "mirror")
    assert re.search("No scheme.*Save mirror/toy.*--data-dir", refusal("logreg", "toy"))


@pytest.mark.parametrize("content", [TOY[:22], b"\x1f\x8b\0", b""])
def test_a_damaged_file_in_the_cache_comes_with_advice_that_works(
    site, tmp_path, content
):
    (tmp_path / "cache").mkdir()
    for name, load in [
        ("toy", lambda: named.load("toy", None)),
        (shakespeare_text.NAME, lambda: shakespeare_text.load(None)),
    ]:
        path = tmp_path / "cache" / name
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{re.escape(str(path))}.*Delete it"):
            load()
        path.unlink()
    assert named.load("toy", None).labels.tolist() == [1, -1, -1]


@pytest.mark.slow
def test_ctrl_c_in_a_download_leaves_nothing_behind(site, tmp_path):
    site.script = ["stall"]
    # A shell's background jobs inherit an ignored SIGINT.
    code = "import runpy, signal; signal.signal(signal.SIGINT, signal.SIG_DFL); "
    code += "runpy.run_module('experiments', run_name='__main__')"
    arguments = [sys.executable, "-c", code, "logreg", "a9a"]
    with subprocess.Popen(arguments, cwd=Path(__file__).parents[2]) as child:
        try:
            assert site.has_stalled.wait(120)
            while child.poll() is None and not list((tmp_path / "cache").iterdir()):
                time.sleep(0.01)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()
    assert not list((tmp_path / "cache").iterdir())


def test_option_then_variable_then_cache(site, tmp_path, monkeypatch):
    for i, name in enumerate(("option", "variable", "cache"), start=2):
        (tmp_path / name).mkdir()
        (tmp_path / name / "toy").write_bytes(TOY.replace(b"3.01", b"3.0%d" % i))
    last = lambda folder: named.load("toy", folder).features.data[-1]
    assert last(None) == last(tmp_path) == 3.04
    monkeypatch.setenv("AGGHB_DATA_DIR", str(tmp_path / "variable"))
    assert (last(tmp_path / "option"), last(None)) == (3.02, 3.03)
    assert not site.paths


@pytest.mark.parametrize(
    "fault",
    [
        {"status": 404},
        {"missing": 5},
        {"body": TOY[:22]},
        {"body": TOY[:-3]},
        {"body": TOY.replace(b":3", b":1")},
        {"body": b"<html>Sign in</html>\n"},
        {"body": TOY[:-5], "missing": None},
    ],
    ids=[
        "404",
        "dropped",
        "cut at a line",
        "cut in a line",
        "scaled",
        "a page",
        "no length",
    ],
)
def test_bad_download_never_enters_the_cache(site, tmp_path, fault):
    vars(site).update(fault)
    with pytest.raises(InputError, match=r"download.*Save http"):
        named.load("toy", None)
    assert not list((tmp_path / "cache").iterdir())


def test_no_network_says_what_to_put_where(tmp_path, refusal):
    line = refusal("paper", "--data-dir", tmp_path, "--out", tmp_path / "out")
    assert f"/a9a as {tmp_path / 'a9a'}" in line


def test_other_data_does_not_pass_for_a_named_set(tmp_path, refusal):
    (tmp_path / "a9a").write_bytes(TOY)
    assert "is not a9a" in refusal("logreg", "a9a", "--data-dir", tmp_path)
    assert "does not exist" in refusal("logreg", "a9a", "--data-dir", tmp_path / "no")

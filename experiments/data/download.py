"""Downloading one text file whole."""

from pathlib import Path

import requests
from requests.adapters import HTTPAdapter, Retry

from experiments.data.text import read_text
from experiments.errors import InputError

# A server that is busy, or hangs up before it answers, gets three more tries in 3 s.
_RETRY = Retry(
    total=3,
    connect=1,
    backoff_factor=0.5,
    status_forcelist=(408, 429, 500, 502, 503, 504),
    respect_retry_after_header=False,
)


def download(url: str, path: Path) -> None:
    with requests.Session() as session:
        session.mount(url, HTTPAdapter(max_retries=_RETRY))
        with (
            session.get(url, stream=True, timeout=30) as reply,
            path.open("wb") as file,
        ):
            reply.raise_for_status()
            file.writelines(reply.iter_content(2**16))
    # With neither a length nor chunks, a dropped connection looks like the end.
    is_framed = "Content-Length" in reply.headers or reply.raw.chunked
    if not is_framed and read_text(path).unfinished_line():
        raise InputError("it has no length, and no newline at its end")

"""From a file's bytes to its text: unpacked, decoded, and checked for a cut."""

import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import charset_normalizer
from xopen import xopen

from experiments.errors import InputError

MAX_TEXT_BYTES = 2**30
CUT_SHORT = "the last line looks cut short, so the file may be incomplete"

_ANY_SPACE = re.compile(r"\s")
_BREAKING_SPACE = re.compile(r"[^\S\xa0\u202f]")  # Any but the two no-break spaces.

# All code pages agree on numbers, and the last two keep any other's words distinct.
_ENCODINGS = [
    "ascii",
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "cp1252",
    "latin_1",
]
_NO_DATA = re.compile(
    r"(?i)(.*/)?(__macosx/.*|\.[^/]*|(readme|licen[cs]e)[^/]*|.*\.names)"
)
_ARRAYS = "save it as CSV, with numpy.savetxt or pandas' to_csv"
_SHEET = "save the sheet as CSV"
_ARCHIVE = "unpack it, and give the data file"
# How each format starts, its name, and what to do with it.
_FOREIGN = [
    (rb"\x93NUMPY", "a NumPy .npy file", _ARRAYS),
    (rb"MATLAB ", "a MATLAB .mat file", "save it as CSV, with writematrix"),
    (rb"\x89HDF", "an HDF5 file", _ARRAYS),
    (rb"PAR1", "a Parquet file", _ARRAYS),
    (rb"ARROW1", "an Arrow or Feather file", _ARRAYS),
    (rb"\x80[\2-\5]", "a Python pickle", _ARRAYS),
    (rb"RD[XA][23]\n|X\n\0\0", "an R data file", "save it as CSV, with write.csv"),
    (rb"SQLite format", "an SQLite database", "export the table as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an Excel .xls workbook", _SHEET),
    (rb"%PDF", "a PDF document", "save its table as CSV"),
    (rb"(?s).{257}ustar", "a tar archive", _ARCHIVE),
    (rb"7z\xbc\xaf", "a 7z archive", _ARCHIVE),
    (rb"Rar!", "a RAR archive", _ARCHIVE),
    (rb"PK\x03\x04", "a damaged or nested zip archive", _ARCHIVE),
    (rb"(?i)(\s*%.*\n)*\s*@relation", "an ARFF file", "save it as CSV"),
    (rb'\s*(\{\s*"|\[\s*[\[{])', "a JSON file", _ARRAYS),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "an HTML or XML page", "save its data as CSV"),
]
_FOREIGN_MEMBERS = [
    (r".*\.npy", "a NumPy .npz file", _ARRAYS),
    (r"xl/workbook\..*", "an Excel .xlsx workbook", _SHEET),
    (r"META-INF/manifest\.xml", "an OpenDocument .ods file", _SHEET),
    (r".*/data\.pkl", "a PyTorch file", _ARRAYS),
]


class Text(NamedTuple):
    """Text in UTF-8, as a string can take four times the memory."""

    content: bytes

    def lines(self) -> Iterator[str]:
        """Each with its ending as a newline."""
        return io.TextIOWrapper(io.BytesIO(self.content), "utf-8")

    def unfinished_line(self) -> str:
        """What follows the last line ending."""
        start = max(self.content.rfind(b"\n"), self.content.rfind(b"\r", -(2**24))) + 1
        return self.content[start:].decode()


def read_text(path: Path) -> Text:
    try:
        packed = _open_zip(path) if zipfile.is_zipfile(path) else path.open("rb")
        with packed:  # Without its name, xopen goes by the file's content.
            content = _read(xopen(io.BytesIO(_read(packed)), "rb", threads=0))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}") from None
    _refuse(_FOREIGN, [content[: 2**16]], re.match)
    decoded = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    ).best()
    if decoded is None or "\0" in str(decoded):
        kind = f"a {path.suffix} file" if path.suffix else "this file"
        raise InputError(
            f"{kind} with zero bytes is not text: save the data as CSV or LIBSVM text"
        )
    return Text(str(decoded).removesuffix("\x1a").encode())


def with_plain_spaces(line: str) -> str:
    """Returns the line with a plain space for each tab or other kind of space.

    A no-break space stays if the line has another kind too. It then belongs to a cell,
    as between the thousands of a number.
    """
    line = line.strip()
    if line.isascii():
        return line.replace("\t", " ")
    spaces = _BREAKING_SPACE if _BREAKING_SPACE.search(line) else _ANY_SPACE
    return spaces.sub(" ", line)


def number_looks_cut(last: str, others: Sequence[str]) -> bool:
    """Whether the last line's last number stops sooner than the other lines' do."""
    if last.endswith((".", ",")):
        return not any(other.endswith(last[-1]) for other in others)

    def decimals(number: str) -> int:
        return len(re.sub(r"^[^.,]*", "", number))

    def digits(number: str) -> int:
        return len(number.lstrip("+-"))

    for measure in (decimals, digits):
        usual = set(map(measure, others))
        if len(others) >= 10 and len(usual) == 1 and measure(last) < min(usual):
            return True
    return False


def _read(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()  # Unlike a list of chunks, it is not copied at the end.
    while chunk := stream.read(2**20):
        if content.tell() + len(chunk) > MAX_TEXT_BYTES:
            raise InputError(f"is past the limit of {MAX_TEXT_BYTES:,} bytes")
        content.write(chunk)
    return content.getvalue()


def _open_zip(path: Path) -> IO[bytes]:
    archive = zipfile.ZipFile(path)
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    _refuse(_FOREIGN_MEMBERS, names, re.fullmatch)
    names = [name for name in names if not _NO_DATA.fullmatch(name)]
    if len(names) != 1:
        shown = "".join(f", {PurePosixPath(name).name}" for name in names[:5])
        raise InputError(
            f"is a zip archive with {len(names)} data files{shown}: {_ARCHIVE}"
        )
    return archive.open(names[0])


def _refuse(
    formats: Sequence[Any], texts: Sequence[Any], match: Callable[..., Any]
) -> None:
    for pattern, name, advice in formats:
        if any(match(pattern, text) for text in texts):
            raise InputError(f"is {name}, which is not read: {advice}")

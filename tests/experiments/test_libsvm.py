import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from experiments.data import files, text

CLEAN = "+1 1:0.5 3:2\n-1 2:-1.5\n-1\n+1 1:1e-3 2:4 3:1\n"
MATRIX = [[0.5, 0, 2], [0, -1.5, 0], [0, 0, 0], [1e-3, 4, 1]]


def relabel(positive, negative):
    return re.sub("(?m)^[+-]1", lambda m: positive if m[0] == "+1" else negative, CLEAN)


def saved(save, content):
    save(file := io.BytesIO(), content)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


VARIANTS = {
    "zip": zipped({"a/data": CLEAN, "README.txt": "", "__MACOSX/a/._data": ""}),
    "gzip in a zip": zipped({"data.gz": gzip.compress(CLEAN.encode())}),
    "clean": CLEAN,
    "0 and 1": relabel("1", "0"),
    "1 and 2": relabel("2.0", "1"),
    "zero-based": re.sub(r"(\d):", lambda m: f"{int(m[1]) - 1}:", CLEAN),
    "qid": relabel("+1 qid:1", "-1 qid:2"),
    "comments": "# größe\n\n" + CLEAN.replace("\n", " # 7:7\n  \n"),
    "latin-1 comment": b"# gr\xf6\xdfe\n" + CLEAN.encode(),
    "explicit zero": CLEAN.replace("-1\n", "-1 2:0\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    **{
        e: CLEAN.encode(e)
        for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{m.__name__: m.compress(CLEAN.encode()) for m in (gzip, bz2, lzma)},
    "packed utf-16": gzip.compress(CLEAN.encode("utf-16")),
}


def write(folder, content):
    path = folder / "my data file"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", VARIANTS)
def test_same_data_however_it_was_saved(tmp_path, name):
    dataset = files.read(write(tmp_path, VARIANTS[name]))
    np.testing.assert_array_equal(dataset.features.toarray(), MATRIX)
    np.testing.assert_array_equal(dataset.labels, [1, -1, -1, 1])
    assert not dataset.warnings
    assert dataset.digest() == files.read(write(tmp_path, CLEAN)).digest()


BAD = {
    "empty": ("", "empty"),
    "only comments": ("# a\n\n", "empty"),
    "one class": ("1 1:1\n1 1:2\n", "two classes, found 1: 1"),
    "three classes": ("1 1:1\n2 1:2\n3 1:1\n", "two classes, found 3: 1, 2, 3"),
    "no features": ("1\n0 1:0\n", "every feature is zero"),
    "nan": (f"# c\n\n{CLEAN}1 1:nan\n{CLEAN}", "line 7: holds NaN"),
    "nan label": (f"nan 1:1\n{CLEAN}", "line 1: holds NaN"),
    "overflow": (f"{CLEAN}1 1:1e999", "line 5: holds NaN or an infinite"),
    "word": (f"{CLEAN}1 1:abc\n1 1:nan", "line 5: malformed.*abc"),
    "no colon": (f"{CLEAN}1 1:1 7\n", "line 5: malformed"),
    "cut short": (f"{CLEAN}1 1:", "line 5: malformed"),
    "unsorted": (f"1 2:1 1:1\n{CLEAN}", "line 1: malformed.*sorted"),
    "negative index": (f"{CLEAN}1 -2:1\n", "line 5: malformed"),
    "prose": ("no numbers\nat all\n", "neither LIBSVM text nor a table"),
    "wide": (f"{CLEAN}1 2000000000:1\n", "line 5: .*limit of 2,000,000"),
    "past int64": (f"{CLEAN}1 {10**20}:1\n", "line 5: .*limit of 2,000,000"),
    "huge values": ("1 1:1e200\n0 1:1\n", "rescale"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "cannot be read"),
    "cut xz": (lzma.compress(CLEAN.encode())[:-9], "cannot be read"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "is not text"),
    "cut zip": (zipped({"a": CLEAN})[:-9], "damaged or nested zip"),
    "binary": (b"\1\2\0\0\xff", "zero bytes is not text"),
    "two files": (zipped({"a": CLEAN, "b": CLEAN}), "2 data files, a, b: unpack"),
    "npz": (saved(np.savez, np.ones(2)), r"NumPy \.npz.*as CSV"),
    "npy": (saved(np.save, np.ones(2)), r"NumPy \.npy.*as CSV"),
    "mat": (saved(savemat, {"x": 1}), r"MATLAB \.mat.*as CSV"),
    "xlsx": (zipped({"xl/workbook.xml": "", "a": ""}), r"Excel \.xlsx.*as CSV"),
    "tar.gz": (gzip.compress(tarfile.TarInfo("a").tobuf()), "tar archive.*unpack"),
    "arff": ("% note\n@RELATION a\n@data\n1,2\n", "ARFF.*as CSV"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_file_gets_one_line_and_leaves_nothing(tmp_path, refusal, name):
    content, cause = BAD[name]
    line = refusal("logreg", write(tmp_path, content), "--out", tmp_path / "out")
    assert re.search(f"my data file: .*{cause}", line)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda content: zipped({"a": content})]
)
def test_size_limit_counts_unpacked_text(tmp_path, refusal, monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 1000)
    path = write(tmp_path, pack(CLEAN.encode() * 100))
    assert "limit of 1,000 bytes" in refusal("logreg", path)


def test_missing_file_and_folder(tmp_path, refusal):
    assert "no such file" in refusal("logreg", tmp_path / "absent")
    assert "cannot be read" in refusal("logreg", tmp_path)


DENSE = "".join(f"{i % 2} 1:{i}.125 2:{i}.250\n" for i in range(12))


@pytest.mark.parametrize(
    ("ending", "is_cut"),
    [
        ("1 1:0.", True),
        ("1 1:0.125", True),
        ("1", True),
        ("1 1:0.125 2:0.2", True),
        ("1 1:0.125 2:0.250", False),
        ("1 1:0.125\n", False),
        ("# the end", False),
    ],
)
def test_a_cut_last_line_gets_a_warning(tmp_path, ending, is_cut):
    assert (
        files.read(write(tmp_path, DENSE + ending)).warnings
        == (text.CUT_SHORT,) * is_cut
    )


def test_among_a_few_sparse_lines_the_last_may_be_the_shortest(tmp_path):
    assert not files.read(write(tmp_path, "1 3:1\n0 4:1\n1 5:1\n0 1:1")).warnings


@pytest.mark.parametrize(
    ("ending", "is_cut"),
    [
        ("1 1:500 9:500 ", True),
        ("1 1:500 2:500 9:50", True),
        ("1 1:5 2:5 9:500", False),
    ],
)
def test_a_last_line_with_fewer_pairs_or_digits_than_all_others(
    tmp_path, ending, is_cut
):
    lines = "".join(f"{i % 2} 1:500 2:500 {3 + i}:5{i:02}\n" for i in range(12))
    assert bool(files.read(write(tmp_path, lines + ending)).warnings) == is_cut

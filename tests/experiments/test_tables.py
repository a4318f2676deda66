import numpy as np
import pytest

from experiments.data import files
from experiments.errors import InputError

CLEAN = "größe,label,x2\n0.5,1,2\n-1.5,0,1234.5\n0,0,3\n0.001,1,4\n"
BODY = "1,0.5,2\n0,-1.5,1234.5\n0,0,3\n1,0.001,4\n"
MATRIX = [[0.5, 2], [-1.5, 1234.5], [0, 3], [0.001, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(text, delimiter):
    return each_line(text, lambda x: ",".join(f'"{c}"' for c in x.split(delimiter)))


def read(folder, content, label=None):
    path = folder / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return files.read(path, label)


VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", " \t  "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted": quoted(CLEAN, ","),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234", "1.234"),
    "sep": "sep=;\n" + GERMAN,
    "title": "Results of 2024\n\n" + CLEAN,
    "padded title": "Results, all;;\nExported;2024;\n;;\n" + GERMAN,
    "title and no header": "Results\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": each_line(CLEAN, lambda x: f",{x},"),
    "words": CLEAN.replace(",1,", ",Yes,")
    .replace(",0,", ",no,")
    .replace("Yes", "yes", 1),
    "Y and N": each_line(BODY, lambda x: "NY"[int(x[0])] + x[1:]),
    "other name": CLEAN.replace("label", " CLASS"),
    "label first": BODY,
    "label last": each_line(BODY, lambda x: f"{x[2:]},{x[0]}"),
    "savetxt": "# y a b\n" + BODY.replace(",", " "),
    "numbered header": "target,0,1\n" + BODY,
    "no final newline": CLEAN.rstrip(),
    **{e: CLEAN.replace("\n", "\r\n").encode(e) for e in ("cp1252", "cp850", "utf-16")},
    "shift-jis": CLEAN.replace("größe", "表示").encode("shift-jis"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_same_data_however_it_was_saved(tmp_path, name):
    dataset = read(tmp_path, VARIANTS[name])
    np.testing.assert_array_equal(dataset.features.toarray(), MATRIX)
    assert dataset.labels.tolist() == [1, -1, -1, 1]
    assert not dataset.warnings


@pytest.mark.parametrize("corner", [",", ""], ids=["pandas", "R"])
def test_row_names_are_left_out_with_a_warning(tmp_path, corner):
    dataset = read(tmp_path, corner + "y,a,b\n" + each_line(BODY, lambda x: f"7,{x}"))
    np.testing.assert_array_equal(dataset.features.toarray(), MATRIX)
    assert "row names" in dataset.warnings[0]


@pytest.mark.parametrize("label", ["ill", "ILL", "2"])
def test_the_option_comes_before_a_columns_name(tmp_path, label):
    dataset = read(tmp_path, "y,ill,b\n1,7,2\n0,7,3\n0,5,4\n", label)
    assert (dataset.labels.tolist(), dataset.positive) == ([1, 1, -1], "7")
    assert dataset.features.toarray().tolist() == [[1, 2], [0, 3], [0, 4]]


BAD = {
    "empty cell": (
        CLEAN + ",1,2\n",
        None,
        r"row 6, column 1 \(größe\): the cell is empty",
    ),
    "short row": (CLEAN + "1,1", None, "row 6, column 3.*empty"),
    "long row": (CLEAN + "1,1,1,1\n", None, "row 6: has 4 cells"),
    "word": (CLEAN + "1,1,NA\n", None, "row 6, column 3.*'NA' is not"),
    "word in the first row": ("1,?,2\n" + BODY, None, "row 1, column 2: '\\?'"),
    "gap in the first row": (
        "1,2,\n" + BODY,
        None,
        "row 1, column 3: the cell is empty",
    ),
    "overflow": (CLEAN + "1,1,1e999\n", None, "row 6, column 3.*finite"),
    "no label": (CLEAN + "1,,2\n", None, "row 6, column 2.*label is empty"),
    "mixed marks": (GERMAN + "0.5;1;2\n", None, "row 6, column 1.*decimal comma"),
    "unclear mark": ("y\ta\n1\t1,234\n0\t2\n", None, "'1,234' may have a decimal mark"),
    "both ends": ("1,5,0\n0,6,1\n", None, "both.*--label"),
    "neither end": ("1,0,1\n2,1,2\n3,0,3\n", None, "neither.*--label"),
    "two names": ("y,class,a\n" + BODY, None, "y and class.*--label"),
    "three classes": (CLEAN + "1,2,3\n", None, "two classes, found 3"),
    "unknown name": (CLEAN, "ill", "fits 0 columns.*größe, label, x2"),
    "column 0": (BODY, "0", "from 1 to 3"),
    "LIBSVM": ("1 1:1\n0 1:2\n", "1", "leave out --label"),
}


@pytest.mark.parametrize("name", BAD)
def test_refusal_names_the_place(tmp_path, name):
    content, label, cause = BAD[name]
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, label)


@pytest.mark.parametrize("text", ["y;a\n1;1,234\n0;2\n", "y,a\n1,1.234\n0,2\n"])
def test_with_no_other_sign_the_delimiter_says_which_mark_is_decimal(tmp_path, text):
    assert read(tmp_path, text).features.data.tolist() == [1.234, 2]

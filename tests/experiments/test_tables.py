import re
from unittest import mock

import numpy as np
import pytest

from experiments.data import files
from experiments.data.tables import cells, table
from experiments.errors import InputError

CLEAN = "größe,label,x2\n0.5,1,2\n-1.5,0,1234.5\n0,0,3\n0.001,1,4\n"
BODY = "1,0.5,2\n0,-1.5,1234.5\n0,0,3\n1,0.001,4\n"
MATRIX = [[0.5, 2], [-1.5, 1234.5], [0, 3], [0.001, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(text, delimiter):
    return each_line(text, lambda x: ",".join(f'"{c}"' for c in x.split(delimiter)))


def read(folder, content, label=None, **flags):
    path = folder / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return files.read(path, label, **flags)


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
    "numbers in the header": "churn,2019,2020\n" + BODY,
    "fractions in the header": "class,400.5,401\n" + BODY,
    "pandas' numbers": "0,1,2\n" + BODY,
    "last name empty": "label,a,\n" + BODY,
    "True and False": each_line(BODY, lambda x: ("FALSE", "true")[int(x[0])] + x[1:]),
    "comments": "# made by hand\n" + BODY.replace("\n", "\n# next\n"),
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
    "short row": (
        CLEAN + "1,1",
        None,
        re.escape("row 6 ('1 | 1'): has 2 cells, and the others 3"),
    ),
    "long row": (
        CLEAN + "1,1,1,1\n",
        None,
        re.escape("row 6 ('1 | 1 | 1 | 1'): has 4 cells"),
    ),
    "word": (
        CLEAN + "1,1,NA\n",
        None,
        "row 6, column 3.*'NA' marks a missing.*--drop 3",
    ),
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
    "text": ("a,b,y\n1,red,1\n2,blue,0\n", None, r"\(b\): 'red'.*text.*--drop 2"),
    "no two values": ("3 2 1\n4 5 6\n7 8 9\n", None, "no column has exactly two"),
    "a gap below the header": (
        "a,b,c,ill\n58,21,n/a,y\n44,29,1,no\n33,2,2,yes\n47,15,3,no\n",
        None,
        "row 2, column 3.*'n/a'",
    ),
    "a gap beside a class": ("n/a,y\n1,n\n2,y\n3,n\n", None, "row 1, column 1.*'n/a'"),
    "a typing error or a header": (
        "1,abc,2\n" + BODY,
        None,
        "--header 1, or --header 0",
    ),
    "numbered or data": (
        "0,1,2\n1,5,7\n0,3,4\n",
        None,
        re.escape("row 1 ('0 | 1 | 2') may be the header"),
    ),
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


def test_true_and_false_are_one_and_zero(tmp_path):
    dataset = read(tmp_path, "a,b,y\nTrue,2,1\nFALSE,false,0\ntrue,3,0\n")
    assert dataset.features.toarray().tolist() == [[1, 2], [0, 0], [1, 3]]


IDS = ["7", "710391", "9", "12"]


def with_column(name, values):
    rows = zip([name, *values], CLEAN.splitlines(), strict=True)
    return "".join(f"{first},{rest}\n" for first, rest in rows)


@pytest.mark.parametrize(
    "name", ["Unnamed: 0.1", "row.names", "id", "CustomerID", "Loan_ID", "userId"]
)
@pytest.mark.parametrize("values", [IDS, ["A1", "B2", "C3", "A1"]], ids=str)
def test_ids_are_left_out_with_a_warning(tmp_path, name, values):
    dataset = read(tmp_path, with_column(name, values))
    np.testing.assert_array_equal(dataset.features.toarray(), MATRIX)
    assert f"column 1 ({name}) is left out" in dataset.warnings[0]
    assert dataset.summary[-1] == f"left out: column 1 ({name})"


@pytest.mark.parametrize(
    ("name", "values", "flags", "warnings"),
    [
        ("acid", IDS, {}, 0),
        ("id", IDS, {"keep": ("ID",)}, 0),
        ("id", ["0.5", "1", "2", "3"], {}, 1),
        ("", ["0.5", "1", "2", "3"], {}, 1),
        ("store_id", ["3"] * 4, {}, 1),
    ],
)
def test_what_is_no_id_stays(tmp_path, name, values, flags, warnings):
    dataset = read(tmp_path, with_column(name, values), **flags)
    assert dataset.features.toarray()[:, 0].tolist() == list(map(float, values))
    assert len(dataset.warnings) == warnings


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (with_column("colour", ["red", "?", "", "red"]), {"drop": ("Colour",)}),
        (each_line(BODY, lambda x: f"a,{x},b"), {"drop": ("1", "5")}),
        ("0,1,2,3\n" + each_line(BODY, lambda x: f"{x},9"), {"drop": ("#4",)}),
        ("1,1,1\n\n1,7,7\n" + BODY, {"header": 3}),
        (BODY, {"header": 0, "delimiter": "comma", "decimal": "."}),
    ],
)
def test_each_guess_can_be_overruled(tmp_path, content, flags):
    dataset = read(tmp_path, content, **flags)
    np.testing.assert_array_equal(dataset.features.toarray(), MATRIX)


def test_the_decimal_mark_and_no_header_can_be_given(tmp_path):
    for mark, value in ((",", 1.234), (".", 1234)):
        dataset = read(tmp_path, "y\ta\n1\t1,234\n0\t2\n", "y", decimal=mark)
        assert dataset.features.data[0] == value
    assert read(tmp_path, "0,1,2\n" + BODY, header=0).features.shape == (5, 2)
    with pytest.raises(InputError, match=r"--drop and another.*\(label\)"):
        read(tmp_path, CLEAN, "label", drop=("2",))


@pytest.mark.slow
def test_what_was_read_is_said_before_the_runs_and_in_the_report(
    tmp_path, command, refusal
):
    path, out = tmp_path / "loans.csv", tmp_path / "out"
    rows = [f"{i},{i % 7},{i % 3 > 0:d},{i % 4 > 0:d},x" for i in range(12)]
    path.write_text("\n".join(["Bank", "ID,age,loan,card,note", *rows, ""]))
    arguments = (
        "logreg",
        path,
        "--drop=note",
        "--problem=convex",
        "--steps=2",
        "--out",
        out,
    )
    shown = command(*arguments).partition("| data")[0]
    report = (out / "report.md").read_text("utf-8").replace("&#58;", ":")
    for part in (
        "12 rows of 2 features",
        "row 2 is the header",
        "column 4 (card), by a guess: 0 in 3 rows, and 1, which becomes +1, in 9",
        "left out: column 1 (ID), column 5 (note)",
    ):
        assert part in shown and part in report
    assert "two values also in column 3 (loan)" in report
    assert "--drop note" in report
    assert "read differently" in refusal(*arguments, "--label=loan", "--keep=ID")


@pytest.mark.parametrize("marks", [",.", ";,", "\t.", " ."], ids=repr)
def test_blocks_that_numpy_reads_agree_with_those_that_it_cannot(
    tmp_path, monkeypatch, marks
):
    monkeypatch.setattr(table, "_BLOCK_LINES", 7)
    values = np.random.default_rng(0).normal(size=(300, 2))
    rows = [
        [f"r{i}", repr(a), repr(b), "ab"[i % 2]]
        for i, (a, b) in enumerate(values.tolist())
    ]
    rows[200][1], values[200, 0] = "−1'000.5", -1000.5
    rows[209][0] = '"a line\nbreak"'
    to_text = lambda: "".join(
        marks[0].join(row).replace(".", marks[1]) + "\n"
        for row in [["id", "a", "b", "y"], *rows]
    )
    parsed, real = [], cells.to_number
    monkeypatch.setattr(cells, "to_number", lambda *x: parsed.append(x) or real(*x))
    dataset = read(tmp_path, to_text())
    np.testing.assert_array_equal(dataset.features.toarray(), values)
    assert dataset.labels.tolist() == [-1, 1] * 150
    assert len(parsed) < 350  # The ids, and one block's numbers.
    rows[290][2] = "nan"
    with pytest.raises(InputError, match=r"row 293, column 3.*missing"):
        read(tmp_path, to_text())


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_running_out_of_memory_ends_in_one_line(
    small_file, refusal, monkeypatch, error
):
    monkeypatch.setattr(files, "read_text", mock.Mock(side_effect=error))
    assert "out of memory" in refusal("logreg", small_file)


OTHER_SPACES = [chr(code) for code in range(128, 0x3001) if chr(code).isspace()]


@pytest.mark.parametrize("space", OTHER_SPACES, ids=lambda space: f"{ord(space):04X}")
def test_any_kind_of_space_separates_cells(tmp_path, space):
    pairs = each_line(BODY, lambda x: x.replace(",", " 1:", 1).replace(",", " 2:"))
    for text in (CLEAN.replace(",", " "), BODY.replace(",", "  "), pairs):
        found = read(tmp_path, text.replace(" ", space))
        np.testing.assert_array_equal(found.features.toarray(), MATRIX)


def test_a_no_break_space_beside_another_kind_belongs_to_its_number(tmp_path):
    text = BODY.replace(",", "\u2002").replace("1234", "1\u202f234")
    np.testing.assert_array_equal(read(tmp_path, text).features.toarray(), MATRIX)


@pytest.mark.parametrize("counts", ["4 2\n", "4\n", "4\n2\n"])
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_line_of_counts_is_refused_with_the_flag_that_skips_it(
    tmp_path, counts, delimiter
):
    text, last = (
        (counts + BODY).replace(" ", ",").replace(",", delimiter),
        counts.count("\n"),
    )
    with pytest.raises(
        InputError, match=rf"row 1 \('4( \| 2)?'\): has .* give --header {last}$"
    ):
        read(tmp_path, text)
    found = read(tmp_path, text, header=last)
    np.testing.assert_array_equal(found.features.toarray(), MATRIX)


def test_one_refusal_names_every_column_with_a_missing_value(tmp_path):
    text = "a,b,c,class\n1,?,2,0\n2,3,4,1\n3,5,,0\n4,1,1,1\n7,2,7,0\n"
    with pytest.raises(
        InputError, match=r"column 2 \(b\).*column 3 \(c\).*--drop 2 --drop 3"
    ):
        read(tmp_path, text)
    assert read(tmp_path, text, drop=("2", "3")).features.shape == (5, 1)

"""Each rule for tables at its edge: what it takes, what it leaves, and when it asks."""

import re
import shlex
import sys

import numpy as np
import pytest

from experiments import cli
from experiments.data import files
from experiments.errors import InputError

ROWS = 12
CLASSES = [i % 2 for i in range(ROWS)]
SIGNS = [2 * x - 1 for x in CLASSES]
LENGTHS = [round(0.25 + 1.5 * (5 * i % ROWS), 2) for i in range(ROWS)]
AGES = [30 + 7 * i % 5 for i in range(ROWS)]
WORDS = ["red", "green", "blue"] * 4


def table(header, *columns, delimiter=","):
    rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def changed(values, index, value):
    return [*values[:index], value, *values[index + 1 :]]


@pytest.fixture
def read(tmp_path):
    """Reads the text as logreg does with these flags."""

    def call(text, flags=""):
        path = tmp_path / "data"
        path.write_text(text, "utf-8")
        options = vars(cli.parse(["logreg", str(path), *shlex.split(flags)]))
        single = {k: options[k] for k in ("label", "header", "delimiter", "decimal")}
        repeated = {k: tuple(options[k]) for k in ("drop", "keep")}
        return files.read(path, **single, **repeated)

    return call


@pytest.fixture
def refuse(read):
    def call(text, flags=""):
        with pytest.raises(InputError) as caught:
            read(text, flags)
        return str(caught.value)

    return call


def check(dataset, *features, signs=SIGNS):
    assert dataset.features.toarray().T.tolist() == [list(x) for x in features]
    assert dataset.labels.tolist() == signs


# The label


@pytest.mark.parametrize("typo", [11, "l", "yse", 0.1])
@pytest.mark.parametrize("header", ["smoker,age,ill", "smoker,age,y", ""])
def test_a_mistyped_label_is_named_and_no_other_column_takes_over(refuse, header, typo):
    labels = [("no", "yes")[x] for x in CLASSES] if typo == "yse" else CLASSES
    labels = changed(labels, 7, typo)
    smoker = [i // 2 % 2 for i in range(ROWS)]
    message = refuse(table(header, smoker, AGES, labels))
    assert re.search(
        f"row {8 + bool(header)}, column 3.*'{typo}' may be a mis", message
    )


@pytest.mark.parametrize(
    "counts",
    [[0] * 150 + [1] * 148 + [2] * 2, [0] * 296 + [1] * 3 + [2]],
    ids=["the third value repeats", "the second is rare"],
)
def test_a_count_with_a_rare_third_value_stays_a_feature(read, counts):
    dataset = read(table("ill,size,visits", CLASSES * 25, LENGTHS * 25, counts))
    check(dataset, LENGTHS * 25, counts, signs=SIGNS * 25)
    assert "(visits): '2' may be a mistyped label" in dataset.warnings[0]


@pytest.mark.parametrize("y", [LENGTHS, AGES], ids=["fractions", "a grid"])
@pytest.mark.parametrize("name", ["inside", "label"])
def test_a_coordinate_named_y_is_a_feature(read, name, y):
    dataset = read(table(f"x,y,{name}", LENGTHS, y, CLASSES))
    check(dataset, LENGTHS, y)
    assert not dataset.warnings


def test_a_y_with_no_x_is_passed_over_only_for_many_values(read, refuse):
    dataset = read(table("sex,age,y", CLASSES, AGES, LENGTHS))
    assert "(y) has too many values to be the label" in dataset.warnings[0]
    assert "two classes, found 5" in refuse(table("sex,size,y", CLASSES, LENGTHS, AGES))


@pytest.mark.parametrize("words", [("+", "-"), ("Flu", "None")])
def test_a_class_may_look_like_a_missing_value(read, words):
    check(read(table("size,result", LENGTHS, [words[x] for x in CLASSES])), LENGTHS)


def test_a_question_mark_is_no_class(refuse):
    labels = [("yes", "?")[x] for x in CLASSES]
    assert "'?' is no class" in refuse(table("size,class", LENGTHS, labels))


def test_an_outcome_with_several_grades_is_pointed_out(read, refuse):
    (warning,) = read(table("sex,size,grade", CLASSES, LENGTHS, AGES)).warnings
    assert "(grade) has more than two values" in warning
    message = refuse(table("size,class,mood", LENGTHS, AGES, WORDS))
    assert re.search("two classes, found 5.*--label", message)


# Row numbers and ids


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("header", ["Lfd. Nr.,size,ill", ""])
def test_a_column_that_counts_the_rows_is_left_out(read, header, first):
    numbers = range(first, first + ROWS)
    text = table(header, numbers, LENGTHS, CLASSES)
    dataset = read(text)
    check(dataset, LENGTHS)
    assert re.match("column 1.* is left out.*--keep 1", dataset.warnings[0])
    check(read(text, "--keep 1"), numbers, LENGTHS)


@pytest.mark.parametrize(
    "ids",
    [
        [1000 + 17 * i for i in range(ROWS)],
        changed([910_000 + 5 * i % ROWS * 311 for i in range(ROWS)], 3, 910_000),
        [5 * i % ROWS for i in range(ROWS)],
    ],
    ids=["rising", "long, with a second visit", "shuffled row numbers"],
)
def test_what_may_be_ids_is_kept_with_a_warning(read, ids):
    dataset = read(table("", ids, LENGTHS, CLASSES))
    check(dataset, ids, LENGTHS)
    assert re.match("column 1 may hold.*--drop 1$", dataset.warnings[0])


def test_measurements_are_not_taken_for_ids(read):
    weights = [50 + 3 * (5 * i % ROWS) for i in range(ROWS)]
    assert not read(table("", weights, AGES, CLASSES)).warnings
    check(read(table("dose,ill", range(ROWS), CLASSES)), range(ROWS))


# The header


def test_a_header_may_count_the_columns_from_one(read, refuse):
    check(read(table("1,2,3", LENGTHS, AGES, CLASSES)), LENGTHS, AGES)
    check(read(table("1,2,3,4,5,6", CLASSES, *[AGES] * 5)), *[AGES] * 5)

    may_be_data = table("1,2,3", CLASSES, LENGTHS, AGES)
    assert "--header 1, or --header 0" in refuse(may_be_data)
    check(read(may_be_data, "--header 1"), LENGTHS, AGES)
    assert read(may_be_data, "--header 0").features.shape == (ROWS + 1, 2)


def test_years_beside_a_y_may_be_a_header_or_a_yes(read, refuse):
    letters = ["NY"[x] for x in CLASSES]
    assert "--header 1" in refuse(table("y,2019,2020", letters, LENGTHS, AGES))
    assert len(read(table("y,30,31", letters, AGES, AGES)).labels) == ROWS + 1


def test_a_row_that_counts_and_has_a_class_in_words_is_data(read):
    words = [("no", "yes")[x] for x in CLASSES]
    dataset = read(table("1,2,3,no", LENGTHS, AGES, AGES, words))
    assert dataset.features.toarray()[0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("flags", ["", "--header 1", "--label 'is ill'"])
def test_a_header_with_line_breaks_is_row_1(read, flags):
    dataset = read(table('"size\n(mm)",age,"is\nill"', LENGTHS, AGES, CLASSES), flags)
    check(dataset, LENGTHS, AGES)
    assert "row 1 is the header, with line breaks" in dataset.summary[2]


@pytest.mark.parametrize("units", ["mm,years,0 or 1", "mm,years,", "-,-,-\na,b,c"])
def test_a_second_header_is_named_with_a_flag_that_works(read, refuse, units):
    text = table(f"size,age,ill\n{units}", LENGTHS, AGES, CLASSES)
    message = refuse(text)
    assert re.search(r"row 2 \('(mm|-) \| .*'\) looks like a second header", message)
    check(read(text, re.search(r"--header \d", message)[0]), LENGTHS, AGES)


@pytest.mark.parametrize("header", ["size,age,ill", "size,age,label"])
def test_a_header_in_the_middle_is_named(refuse, header):
    assert f"row 14 ({header.replace(',', ' | ')!r}) repeats the header" in refuse(
        table(header, LENGTHS, AGES, CLASSES) * 2
    )


@pytest.mark.parametrize("header", ["a,b,c", ""])
@pytest.mark.parametrize(
    "columns", [(LENGTHS, AGES, CLASSES), (CLASSES, LENGTHS, AGES)]
)
@pytest.mark.parametrize(("row", "length"), [("1,1", 2), ("1,1,1,1", 4)])
def test_a_row_of_another_length_is_named(refuse, header, columns, row, length):
    lines = table(header, *columns).splitlines()
    text = "\n".join(changed(lines, 6, row)) + "\n"
    quote = row.replace(",", " | ")
    assert f"row 7 ('{quote}'): has {length} cells, and the others 3" in refuse(text)


def test_a_refused_row_is_quoted_and_a_long_one_cut(refuse):
    text = table("a,b,c", LENGTHS, AGES, CLASSES)
    assert "row 15 ('```'): has 1 cell" in refuse(f"```csv\n{text}```\n")
    assert f"row 14 ('{'x' * 60}...'): has 1 cell" in refuse(text + "x" * 999)


@pytest.mark.parametrize("form", ["(1.5)", "1.5-", "( 1.5 )"])
@pytest.mark.parametrize("rows", [[4], [4, 6, 9]], ids=["once", "often"])
def test_a_negative_in_an_accounting_format_is_called_that(refuse, form, rows):
    column = [form if i in rows else x for i, x in enumerate(LENGTHS)]
    message = refuse(table("a,b,c", column, AGES, CLASSES))
    assert f"{form!r} looks like a negative number" in message
    assert "row 6" in message and message.endswith("as -1.5")


@pytest.mark.parametrize("price", ["7", '"1,200.50"'], ids=["NumPy", "cell by cell"])
def test_a_row_of_data_may_start_with_a_hash(read, price):
    orders = [f"#{i}" for i in range(ROWS)]
    prices = changed(LENGTHS, 1, price)
    text = table("order,price,y,note", orders, prices, CLASSES, ["", "gift"] * 6)
    assert read(text, "--drop 1 --drop 4").labels.tolist() == SIGNS


@pytest.mark.parametrize(
    "comments", ["# made by sim v2", "# seed 42", "# a run\n# age size ill"]
)
def test_comments_as_savetxt_writes_them(read, comments):
    dataset = read(table(comments, AGES, LENGTHS, CLASSES, delimiter=" "))
    check(dataset, AGES, LENGTHS)
    assert ("(ill)" in dataset.summary[1]) == ("ill" in comments)


def test_a_header_that_is_one_name_short_is_said_to_be(read, refuse):
    text = table("size,ill", AGES, LENGTHS, CLASSES)
    assert "is one name short" in read(text).summary[2]
    assert "past the table's last row" in refuse(text, "--header 99")


def test_a_first_row_with_an_odd_label_may_be_a_header(refuse):
    text = table("400,420,type", LENGTHS, AGES, [("fat", "oil")[x] for x in CLASSES])
    assert "row 1 may be a header: give --header 1" in refuse(text)


# The kind of file, and the delimiter


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("day", ["2021-03-04", "4.3.2021", "20210304"])
@pytest.mark.parametrize("place", [0, 2])
def test_a_clock_time_does_not_make_a_table_libsvm(read, refuse, delimiter, day, place):
    columns = [AGES, CLASSES] if place == 0 else [CLASSES, AGES]
    columns.insert(place, [f"{day} 17:{10 + i}" for i in range(ROWS)])
    text = table("", *columns, delimiter=delimiter)
    assert f"--drop {place + 1}" in refuse(text)
    check(read(text, f"--drop {place + 1}"), AGES)


def test_any_flag_for_tables_settles_that_it_is_one(read):
    """Without the flag, the rows 30 17:10 of this table would be LIBSVM text."""
    text = table("", AGES, ["17:10", "17:11"] * 6, delimiter=" ")
    check(read(text, "--label 2"), AGES)


@pytest.mark.parametrize("delimiter", ["\t", ";", "|", " "])
@pytest.mark.parametrize("note", ["none", '"Smith, J."'])
def test_decimal_commas_beside_words_are_no_delimiter(read, delimiter, note):
    lengths = [str(x).replace(".", ",") for x in LENGTHS]
    words = [("no", "yes")[x] for x in CLASSES]
    text = table("", lengths, WORDS, [note] * ROWS, words, delimiter=delimiter)
    check(read(text, "--drop 2 --drop 3"), LENGTHS)


def test_a_space_in_a_text_between_tabs_is_no_delimiter(read):
    rooms = [f"Room {age}" for age in AGES]
    text = table("size\troom\till", LENGTHS, rooms, CLASSES, delimiter="\t")
    check(read(text, "--drop room"), LENGTHS)
    mixed = [f"{age} {x}" for age, x in zip(AGES, CLASSES, strict=True)]
    check(read(table("", LENGTHS, mixed, delimiter="\t")), LENGTHS, AGES)


def test_commas_or_spaces_are_asked_about_if_both_give_a_label(read, refuse):
    text = table("", AGES, ["1 star", "2 stars"] * 6)
    assert "--delimiter comma or --delimiter space" in refuse(text)
    check(read(text, "--delimiter comma"), AGES)


# Columns of text

SEXES = ["f", "f", "m"] * 4
SMOKER = [i // 2 % 2 for i in range(ROWS)]


@pytest.mark.parametrize(
    ("columns", "features"),
    [
        ((WORDS, AGES, SEXES, WORDS, CLASSES), [AGES]),
        ((WORDS, SMOKER, AGES, CLASSES), [SMOKER, AGES]),
        ((SEXES, AGES, WORDS, CLASSES), [AGES]),
        ((*[WORDS] * 30, AGES, ["1", "2", "3+"] * 4, CLASSES), [AGES]),
    ],
    ids=["three", "text hides a rival", "the label is in doubt too", "thirty-one"],
)
def test_one_refusal_has_flags_that_work_when_pasted(read, refuse, columns, features):
    text = table(",".join(f"c{j}" for j in range(len(columns))), *columns)
    explanation, _, flags = refuse(text).rpartition(": ")
    check(read(text, flags), *features)
    for number in re.findall(r"--drop (\d+)", flags):
        assert f"column {number} (c{int(number) - 1})" in explanation


def test_text_that_could_be_the_label_is_pointed_out(refuse):
    message = refuse(table("age,left,overtime", AGES, SEXES, CLASSES))
    assert "it could be column 2 (left): --label" in message


def test_a_typing_error_does_not_put_a_good_column_among_the_text(refuse):
    message = refuse(table("a,b,c,y", WORDS, changed(AGES, 3, "3O"), AGES, CLASSES))
    assert "mistyped in column 2 (b)" in message
    assert message.endswith(": --drop 1")


# Wide tables


def test_the_work_grows_in_proportion_to_the_columns(read):
    """Counts the calls of functions, since a clock would be too noisy."""

    def work(num_columns):
        values = np.random.default_rng(0).normal(size=(num_columns, ROWS)).round(3)
        text = table("", *values, CLASSES)
        events = []
        sys.setprofile(lambda *_: events.append(None))
        try:
            dataset = read(text)
        finally:
            sys.setprofile(None)
        check(dataset, *values.tolist())
        return len(events)

    assert work(1000) < 10.5 * work(100)

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.errors import InputError
from sidecut.agent.files.cells.numbers import parse_lab_value, readings
from tests.agent.files.samples import read


def values_of(folder, delimiter, cells, **options):
    rows = "".join(f"2024-03-{day:02}{delimiter}{cell}\n" for day, cell in enumerate(cells, 1))
    return read(folder, f"time{delimiter}a\n{rows}", **options)[1]["a"]


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["1.234", "0,5"], [1234, 0.5]),
        (";", ["1.234", "0.5"], [1.234, 0.5]),
        (";", ["1,234", "0.5"], [1234, 0.5]),
        (";", ["1.234", "1.234.567"], [1234, 1234567]),
        (";", ["1,234", "7"], [1.234, 7]),
        (";", ["1,5E-03", "1 234"], [0.0015, 1234]),
        (",", ["1.234", "7"], [1.234, 7]),
        (",", ["1.234", '"0,5"'], [1234, 0.5]),
        (",", ['"1,234"', '"12,34,567.5"'], [1234, 1234567.5]),
        ("\t", ["1,234", "0,123"], [1.234, 0.123]),
        ("\t", ["１２．５", "\u200e-3.5\u00a0"], [12.5, -3.5]),
    ],
)
def test_the_whole_column_decides_the_decimal_mark(tmp_path, delimiter, cells, expected):
    assert values_of(tmp_path, delimiter, cells) == expected


@pytest.mark.parametrize(("delimiter", "cell"), [(";", "1.234"), ("\t", "1,234"), (",", '"1,234"')])
def test_an_unproved_mark_needs_the_option(tmp_path, delimiter, cell):
    with pytest.raises(InputError, match=r"line 3: '1.234' may have.*--decimal point"):
        values_of(tmp_path, delimiter, ["987", cell])
    found = [values_of(tmp_path, delimiter, [cell], decimal=mark)[0] for mark in ("point", "comma")]
    assert found == ([1.234, 1234] if "." in cell else [1234, 1.234])


def test_three_decimals_everywhere_are_decimals(tmp_path):
    rows = "".join(f"2024-03-{day:02};372.125;45.500\n" for day in range(1, 21))
    _, columns, report = read(tmp_path, "time;a;b\n" + rows)
    assert (columns["a"][0], columns["b"][0]) == (372.125, 45.5)
    assert "--decimal comma" in report


def test_two_marks_in_one_file_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 3: '2.5' .*decimal point, but line 2 has '1,5'"):
        values_of(tmp_path, ";", ["1,5", "2.5"])


def test_the_persian_slash(tmp_path):
    assert values_of(tmp_path, ";", ["12/5"], decimal="slash") == [12.5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("85.5", (85.5, "")),
        ("85,5", (85.5, "")),
        ("1.023", (1.023, "")),
        ("−4", (-4, "")),
        ("<20", (20, "<")),
        (" ≥ 300", (300, ">")),
        ("<=0,5", (0.5, "<")),
    ],
)
def test_typed_results(text, expected):
    assert parse_lab_value(text) == expected


@pytest.mark.parametrize(
    "text", ["", "<", "nan", "inf", "1e999", "1,234", "10²", "1_0", "8 5", "-"]
)
def test_what_is_no_result(text):
    with pytest.raises(InputError):
        parse_lab_value(text)


@settings(max_examples=60)
@given(st.floats(-1e12, 1e12), st.integers(0, 6), st.sampled_from(["", ",", "\u00a0", "'"]))
def test_grouped_numbers_read_back(number, decimals, gap):
    expected = float(f"{number:.{decimals}f}")
    text = f"{number:,.{decimals}f}".replace(",", gap)
    assert readings(text)[0] == expected
    assert readings(text.translate(str.maketrans(".,", ",.")))[1] == expected

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.plugins.soft_sensor.inputs.formulas import parse_formula

A, B = np.array([1.0, 4.0, 9.0]), np.array([2.0, 0.5, 3.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a / b", A / B),
        ("a - b - 1", A - B - 1),
        ("-a ^ 2 + 2 * b", -(A**2) + 2 * B),
        ("(a + 1e1) ** .5", (A + 10) ** 0.5),
        ("max(a, 2 * b) / sqrt (a) - log10(b)", np.maximum(A, 2 * B) / A**0.5 - np.log10(B)),
        ("{FI-1 (t/h)} * other.value", A * B),
        ("lambda / log", A / B),
    ],
)
def test_arithmetic(text, expected):
    columns = {"a": A, "b": B, "FI-1 (t/h)": A, "other.value": B, "lambda": A, "log": B}
    assert parse_formula(text)(columns) == pytest.approx(expected)


def test_what_is_not_finite_is_missing():
    result = parse_formula("a / b + 9^9^9 * 0")({"a": A, "b": B})
    assert np.isnan(result).all()
    result = parse_formula("log(a) / b")({"a": np.array([-1, 1, 1.0]), "b": np.array([1, 0, 1.0])})
    assert np.isnan(result).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("open(a)", "unknown function 'open'"),
        ("a[0]", "unexpected '\\[' at character 2"),
        ("a /", "not a complete formula"),
        ("a b", "braces"),
        ("a, b", "not a complete formula"),
        ("", "not a complete formula"),
        ("min(a)", "min takes 2"),
        ("1 + 2", "names no tag"),
        ("a * 1e999", "too large"),
        ("a + " * 100 + "a", "at most 300"),
        (3, "in quotes"),
    ],
)
def test_errors_name_their_cause(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_formula(text)


@given(st.lists(st.sampled_from([*"ab2+-*/^(),{}. ", "log(", "min(", "**"])).map("".join))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        formula = parse_formula(text)
    except ValueError:
        return
    assert formula(dict.fromkeys(formula.tags, A)).shape == A.shape

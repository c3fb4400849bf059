import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.opcua.datatypes import NUMBER_TYPES
from sidecut.agent.opcua.errors import Unwritable

TYPES = {kind.name: kind for kind in NUMBER_TYPES.values()}
NUMBERS = st.floats(allow_nan=False) | st.floats(-300, 300)


@settings(max_examples=400)
@given(st.sampled_from(list(TYPES.values())), NUMBERS, NUMBERS, NUMBERS)
def test_a_fitted_value_arrives_unchanged_and_inside_the_limits(kind, value, low, high):
    try:
        fitted = kind.fit(value, low, high)
    except Unwritable:
        return
    assert low <= fitted <= high
    assert kind.holds(fitted)
    form = f"<{kind.letter}"
    assert struct.unpack(form, struct.pack(form, kind.native(fitted)))[0] == fitted


@given(st.floats(-300, 300), st.floats(-300, 300), st.floats(0, 3) | st.floats(0, 300))
def test_a_whole_number_is_the_nearest_by_brute_force(value, low, width):
    allowed = [number for number in range(256) if low <= number <= low + width]
    if allowed:
        nearest = min(abs(number - value) for number in allowed)
        assert abs(TYPES["Byte"].fit(value, low, low + width) - value) == nearest
    else:
        with pytest.raises(Unwritable, match="Byte, holds no value"):
            TYPES["Byte"].fit(value, low, low + width)


def test_a_float_on_a_limit_rounds_inwards():
    assert 0.1 - 1e-8 < TYPES["Float"].fit(5, 0, 0.1) < 0.1
    assert 0.7 < TYPES["Float"].fit(0, 0.7, 1) < 0.7 + 1e-7
    with pytest.raises(Unwritable):
        TYPES["Float"].fit(0.1, 0.1, 0.1)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_what_is_not_finite_is_never_clamped_into_a_value(value):
    with pytest.raises(Unwritable):
        TYPES["Double"].fit(value, 0, 1)

import math

import numpy as np
import pytest

from sidecut.agent.config.tables import TagSettings
from sidecut.agent.scan.input_checks import InputChecks
from sidecut.agent.scan.tag_io import Frame


def verdicts(settings, values, age=0.0):
    """For one value a second: "" if it is good, else the reason."""
    checks = InputChecks({"tag": TagSettings.model_validate(settings)})
    found = []
    for time, value in enumerate(values):
        frame = Frame(np.array([value], float), np.zeros(1, np.uint8), np.array([time - age]), str)
        checked = checks.apply(frame, time, time)
        found.append(checked.reason(0) if checked.qualities[0] else "")
    return found


def test_without_limits_only_non_numbers_are_bad():
    assert verdicts({}, [1, 1, 1, -1e308, 1e308], age=1e9) == [""] * 5
    assert verdicts({}, [math.nan, math.inf]) == ["the value is not a number"] * 2


def test_range_includes_its_ends_as_a_float_holds_them():
    found = verdicts({"range": [0, 0.1]}, [0, np.float32(0.1), 0.11, -1])
    assert found[:3] == ["", "", "0.11 is outside its range, 0 to 0.1"] and found[3]


@pytest.mark.parametrize(("age", "words"), [(9, ""), (11, "older"), (math.nan, "no source time")])
def test_age(age, words):
    [found] = verdicts({"max_age": "10s"}, [1], age)
    assert words in found and bool(found) == bool(words)


def test_frozen_until_it_moves():
    found = verdicts({"frozen_after": "2s"}, [5, 5, 5, 5, 5, 6])
    assert [bool(reason) for reason in found] == [False, False, False, True, True, False]


def test_a_spike_is_bad_once_and_a_step_is_believed_in_time():
    found = verdicts({"max_rate": 1}, [0, 50, 0, 3, 3, 3, 3])
    assert [bool(reason) for reason in found] == [False, True, False, True, True, False, False]

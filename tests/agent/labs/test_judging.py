import numpy as np
import pytest

from sidecut.agent.config.tables import LabSettings
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.labs.blunder_rule import Expectation
from sidecut.agent.labs.book import LabBook

NOISE = np.random.default_rng(0).normal(0, 3, 40)
USUAL = list(85 + NOISE)


def statuses(values, estimates=None, half_width=None, past=USUAL, **settings):
    """What becomes of `values`, which follow `past`. Text such as "<20" is censored."""
    entries = [
        LabEntry(
            "pen",
            float(str(v).lstrip("<>")),
            *[hour * 3600] * 2,
            "file",
            str(v).strip("-.0123456789"),
        )
        for hour, v in enumerate([*past, *values])
    ]

    def expect(entry):
        if estimates is None:
            return Expectation()
        return Expectation(
            [*[85] * len(past), *estimates][int(entry.sampled_at / 3600)], half_width
        )

    book = LabBook(entries, {"pen": LabSettings(range=(10, 330), **settings)}, expect)
    book.advance(1e9)
    assert all(entry.status == "accepted" for entry in book.standing["pen"][: len(past)])
    return " ".join(entry.status for entry in book.standing["pen"][len(past) :])


@pytest.mark.parametrize("estimated", [True, False])
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([92, 80], "accepted accepted"),
        ([140, 86], "held accepted"),
        ([140, 136, 139], "accepted accepted accepted"),
        ([140, 30], "held held"),
        ([125, 320], "held held"),
        ([850, 850], "held held"),
        (["<100", ">70"], "accepted accepted"),
        (["<20"], "held"),
    ],
)
def test_blunders_are_held_and_real_shifts_get_through(values, expected, estimated):
    assert statuses(values, [85] * len(values) if estimated else None) == expected


def test_a_grade_change_that_the_estimate_followed_is_accepted():
    assert statuses([45], [47]) == "accepted"


def test_a_wrong_estimate_does_not_get_a_usual_result_held():
    assert statuses([86], [160]) == "accepted"


def test_with_no_past_the_interval_or_the_tolerance_decides():
    assert statuses([140], [85], past=[]) == "accepted"
    assert statuses([140], [85], half_width=6, past=[]) == "held"
    assert statuses([92], [85], past=[], tolerance=5) == "held"
    assert statuses([140], [85], tolerance=99) == "accepted"


def test_past_errors_set_the_limit_where_the_interval_is_missing_or_too_narrow():
    assert statuses([92], [85], half_width=0.5, past=[84, 86] * 5 + [82, 88] * 5) == "accepted"
    assert statuses([50], [120], past=USUAL[:12]) == "held"
    assert statuses([90], [120], past=USUAL[:12]) == "accepted"


def test_results_that_mostly_repeat_do_not_make_every_change_a_blunder():
    assert statuses([86, 120], past=[85] * 5 + [86] + [85] * 34) == "accepted held"


def test_blunders_that_got_through_do_not_let_in_the_next():
    past = [
        value + (18 if index in (0, 3, 6, 9, 12, 15) else 0) for index, value in enumerate(USUAL)
    ]
    assert statuses([58, 86], [85, 85], half_width=20, past=past) == "held accepted"


def test_a_wide_interval_counts_while_the_estimate_shows_an_upset():
    assert statuses([160], [120], half_width=20) == "accepted"


def test_the_tolerance_grows_with_the_level_and_with_the_newest_errors():
    assert statuses([255, 280], [255, 255], half_width=20) == "accepted accepted"
    noisy = [85 + 10 * (-1) ** index for index in range(8)]
    assert "held" not in statuses([*noisy, 115], [85] * 9, half_width=20)


def test_one_step_of_a_coarse_result_is_no_blunder():
    past = [85] * 5 + [86] + [85] * 34
    assert statuses([84], [85], half_width=0.5, past=past) == "accepted"

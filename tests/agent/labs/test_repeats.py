"""A second entry of a sample neither confirms a shift nor counts; another sample does both."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest

from sidecut.agent.config.load import build_config
from sidecut.agent.config.tables import LabSettings
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.labs.blunder_rule import Expectation
from sidecut.agent.labs.book import LabBook
from sidecut.agent.labs.from_person import enter, overrule
from tests.agent.historian.support import HOUR, START

WAYS = ("cli", "console", "api", "file", "folder", "lims", "tag")


def result(value, hour, way="cli", sample_id="", *, known=None, unit=""):
    """Sampled at `hour`, and known an hour later."""
    reported = START + HOUR * (hour + 1 if known is None else known)
    return LabEntry("pen", value, START + HOUR * hour, reported, way, "", sample_id, unit=unit)


def untimed(value, hour, way="cli", sample_id=""):
    return result(value, hour, way, sample_id, known=hour)


def usual(every=4, ids=lambda number: f"S-{100 + number}"):
    return [result(83 + n % 5, every * (n - 30), "lims", ids(n)) for n in range(30)]


def fate(*entries, past=None, expect=lambda entry: Expectation(85, 6)):
    """Why each entry is held, or "counts"."""
    past = usual() if past is None else past
    book = LabBook([*past, *entries], {"pen": LabSettings(unit="0.1 mm")}, expect)
    book.advance(float("inf"))
    fates = {e.sampled_at: e.held_for or "counts" for e in book.standing["pen"]}
    assert {fates[entry.sampled_at] for entry in past} <= {"counts"}
    return " ".join(fates[entry.sampled_at] for entry in entries)


@pytest.mark.parametrize(("value", "first"), [(140, "surprise"), (88, "counts")])
def test_a_second_entry_by_any_way_is_a_repeat(value, first):
    past = usual()[-12:]
    for one, other in product(WAYS, WAYS):
        for sample_id, hour, slip in (("S-1", 0.01, 0), ("", 0.01, 0), ("", 1.5, 1), ("S-1", 5, 1)):
            if one == other in ("file", "folder", "lims") and slip:
                continue  # One source that lists two times and two values means two samples.
            entries = (
                untimed(value, 0, one, sample_id),
                untimed(value + slip, hour, other, sample_id),
            )
            assert fate(*entries, past=past) == f"{first} repeat", entries


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        # The same sample by a second way, stamped hours apart, in either order.
        ([result(140, 0, "lims", known=4), untimed(141, 4.2)], "surprise repeat"),
        ([untimed(88, 4), result(88.2, 0, "lims", known=4.2)], "counts repeat"),
        ([result(140, 0, "lims"), result(140.2, 3, "tag")], "surprise surprise"),
        ([result(140, 0, "lims", known=6), result(141, 3, "api", known=7)], "surprise surprise"),
        ([result(140, 0, "lims", "S-1"), result(140, 3, "tag", "77")], "surprise surprise"),
        # The same id, however it is typed and whenever.
        ([untimed(140, 0, "cli", "S-1"), untimed(150, 9, "api", "s 001")], "surprise repeat"),
        ([untimed(88, 0, "cli", "S-1"), untimed(88, 50, "cli", "S-1")], "counts repeat"),
        ([result(88, 0, "lims", "S-1"), result(88, 3, "lims", "S-1")], "counts repeat"),
        ([result(140, 0, "lims", "S-1"), result(141, 24, "lims", "S-1")], "surprise surprise"),
        ([untimed(140, 0), untimed(140, 9)], "surprise surprise"),
        # Other samples count, but confirm only after a real interval.
        ([untimed(88, 0, "cli", "A"), untimed(88, 0.1, "api", "B")], "counts counts"),
        ([result(88, 0, "file"), result(88, 0.2, "file")], "counts counts"),
        ([result(140, 0, "cli", "A"), result(138, 1, "cli", "B")], "surprise surprise"),
        ([result(140, 0, "cli", "A"), result(140, 3, "api", "B")], "counts counts"),
        ([result(140, 0), result(140, 3)], "counts counts"),
        ([untimed(140, 0), untimed(139, 4)], "counts counts"),
        ([untimed(140, 0), untimed(140, 0.1), untimed(137, 4)], "counts repeat counts"),
        ([result(140, 0), result(141, 1.5), result(139, 2.5)], "counts surprise counts"),
        ([result(140, 0), result(85, 4), result(140, 8)], "surprise counts surprise"),
        # A held result may be put right under its id, but one that counts is not doubled.
        ([untimed(140, 0, "cli", "S-1"), untimed(84, 0.1, "cli", "S-1")], "surprise counts"),
        ([untimed(90, 0, "cli", "S-1"), untimed(84, 0.1, "cli", "S-1")], "counts repeat"),
        # A wrong unit is never a shift, and no copy gets past its hold.
        ([result(8.5, 4 * n, "lims", unit="mm") for n in range(3)], "unit unit unit"),
        ([result(8.5, 0, unit="mm"), result(8.6, 4)], "unit surprise"),
        ([result(85, 0, "lims", unit="mm"), result(85, 0.5, "tag")], "unit repeat"),
        ([result(85, 0, "lims", unit="mm"), result(85, 0.5, unit="dmm")], "unit counts"),
    ],
)
def test_what_becomes_of_entries(entries, expected):
    assert fate(*entries) == expected


def test_the_interval_follows_the_usual_spacing():
    for past, too_soon, enough in ((usual(24), 11, 13), (usual(0.5), 0.2, 0.3), ([], 0.9, 1.1)):
        assert fate(result(140, 0), result(135, too_soon), past=past) == "surprise surprise"
        assert fate(result(140, 0), result(135, enough), past=past) == "counts counts"


@pytest.mark.parametrize("every", [24, 4])
def test_a_lab_may_use_its_ids_again(every):
    past = usual(every, ids=lambda _: "bottle 1")
    assert fate(*(result(85, every * n, "lims", "bottle 1") for n in (0, 1)), past=past) == (
        "counts counts"
    )
    shift = [result(140 - n, every * n, "lims", "bottle 1") for n in (0, 1)]
    assert fate(*shift, past=past) == "counts counts"
    assert fate(shift[0], untimed(140, 3, "cli", "bottle 1"), past=past) == "surprise repeat"


def test_no_number_of_entries_wears_the_limit_down():
    entries = [untimed(140, n / 200, "api", f"N{n}") for n in range(130)]
    assert set(fate(*entries).split()) == {"surprise"}


def test_a_copy_is_held_even_where_no_estimate_shows_it_up():
    past = [replace(entry, value=60 + 40 * (n % 2)) for n, entry in enumerate(usual())]

    def expect(entry):
        return Expectation() if entry.source == "api" else Expectation(min(entry.value, 100), 6)

    assert fate(untimed(140, 0), untimed(140, 0.1, "api"), past=past, expect=expect) == (
        "surprise repeat"
    )


def test_in_the_historian_a_repeat_waits_and_a_rejection_stays(historian):
    config = build_config({"labs": {"pen": {"tolerance": 10}}}, Path("agent.toml"))

    def add(entry):
        return enter(historian, config, entry, entry.reported_at)[0]

    add(result(85, -4))
    first, second = add(untimed(140, 0, "cli", "S-1")), add(untimed(140, 0.01, "cli", "S-1"))
    assert (first.held_for, second.held_for) == ("surprise", "repeat")
    assert add(result(138, 4)).status == "accepted"
    assert [e.held_for for e in historian.labs.list()] == ["", "", "repeat", ""]

    overrule(historian, add(untimed(135, 8)).id, "rejected", "wrong tin", "ana", START)
    assert add(result(135, 7.5, "lims")).held_for == "repeat"
    assert add(untimed(135, 8.6)).status == "accepted"

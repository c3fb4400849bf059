"""Repeats, corrections and withdrawals end the same way in the historian and in a replay."""

import math

import pytest

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config
from sidecut.agent.files.labs import LabRow
from sidecut.agent.labs.blunder_rule import Expectation
from sidecut.agent.labs.book import LabBook
from sidecut.agent.labs.from_rows import as_entries, store_rows

SAMPLED = 1.7e9


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "agent.toml"
    path.write_text("[labs.pen]\n")
    config = load_config(path)
    with open_historian(config) as historian:
        yield config, historian


class Sample:
    """A sample of its own in the shared historian. In a file, "-85@9" withdraws 85 at hour 9."""

    def __init__(self, config, historian):
        self.config, self.historian = config, historian
        self.time = SAMPLED + historian.labs.revision()

    def rows(self, file):
        rows = []
        for line, word in enumerate(file.split()):
            value, _, hour = word.removeprefix("-").partition("@")
            reported = self.time + 3600 * int(hour) if hour else None
            value = float(value or "nan")
            rows.append(LabRow("pen", value, self.time, reported, "", "", word[0] == "-", line))
        return sorted(rows, key=lambda row: row.reported_at or math.inf)

    def store(self, file, hour=99, source="folder"):
        now = self.time + 3600 * hour
        store_rows(
            self.historian, self.config, self.rows(file), origin=file, source=source, now=now
        )
        return self.historian.labs.list(since=self.time)

    def standing(self):
        return [entry.value for entry in self.historian.labs.list(status="new", since=self.time)]

    def replayed(self, file):
        entries, dated = as_entries(self.rows(file), self.config, "file", math.inf)
        book = LabBook(entries, self.config.labs, lambda _: Expectation(), dated)
        book.advance(math.inf)
        return [entry.value for entry in book.standing["pen"]]


@pytest.mark.parametrize(
    ("file", "standing"),
    [
        ("85 85", [85]),
        ("85 58", [58]),
        ("85 58 85", [85]),
        ("58@9 85@8", [58]),
        ("85@8 58@9 85@10", [85]),
        ("85@8 58@9 85@10 58@10", [58]),
        ("85@8 58@9 85@10 -85@11", []),
        ("85 -", []),
        ("85@8 -", []),
        ("-85 85", []),
        ("85 - 99", [99]),
        ("85 - 99 -", []),
        ("85@8 58@9 -85@10", [58]),
        ("85@8 -@9 85@10", [85]),
        ("85@8 -@9 99@9", [99]),
        ("-@9 85@8", []),
        ("85@8 -@9 99@10 -@11", []),
    ],
)
def test_a_file_ends_the_same_imported_once_or_twice_or_replayed(site, file, standing):
    sample = Sample(*site)
    stored = sample.store(file)
    assert sample.standing() == standing
    assert sample.store(file, hour=100) == stored
    assert sample.replayed(file) == standing


@pytest.mark.parametrize(
    ("files", "standing"),
    [
        (["85 -", "99"], [99]),
        (["85", "-", "99"], [99]),
        (["85", "58", "-"], []),
        (["58@9", "85@8", "-@10"], []),
    ],
)
def test_a_folder_that_is_read_again_after_a_restart_changes_nothing(site, files, standing):
    sample = Sample(*site)
    for hour, file in enumerate(files * 2, 90):
        sample.store(file, hour)
    assert sample.standing() == standing


def test_a_lims_row_can_be_withdrawn_twice(site):
    sample = Sample(*site)
    for hour, shown in enumerate(["85", "-", "99", "-"]):
        sample.store(shown, hour, "lims")
    assert sample.standing() == []


@pytest.mark.parametrize("file", ["85@5 58@8", "85@8 58@8"])
def test_reporting_times_ahead_of_the_clock_do_not_undo_a_correction(site, file):
    sample = Sample(*site)
    for hour in (1, 2, 3, 6, 9, 10):
        sample.store(file, hour, "lims")
        assert sample.standing() == [58]

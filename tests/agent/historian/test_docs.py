"""The queries in docs/historian.md."""

import re
from contextlib import closing
from pathlib import Path

import pytest

from sidecut.agent.historian.readings.rollups import roll_up
from sidecut.agent.historian.records import Event, LabEntry, ModelVersion, WriteAttempt
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import DAY, HOUR, START, record, recording, sql

PAGE = (Path(__file__).parents[3] / "docs/historian.md").read_text(encoding="utf-8")


def test_every_query_gives_its_answer(empty, tmp_path):
    with closing(Historian(empty, tmp_path)) as historian:
        with recording(historian, tmp_path) as recorder:
            for hour, quality, estimate in [(5, 0, 80), (6, 0, 90), (14, 2, 0), (15, 0, 100)]:
                values = {"heater_outlet": 370 + hour, "pen.value": estimate}
                record(recorder, START + hour * HOUR, quality, **values)
            recorder.event(Event(START, "error", "link", "lost"))
            recorder.writes([WriteAttempt(START, "heater_sp", "pi", 380, None, "blocked", "local")])
            recorder.lab(LabEntry("pen", 85, START, START, "tag", status="accepted", estimate=83))
        historian.models.add(ModelVersion("pen", "", START, "lab", "active"), b"")
        roll_up(historian.database, START + DAY)
        answers = [sql(historian, query) for query in re.findall(r"```sql\n(.*?);", PAGE, re.S)]
        shift, newest, beside, daily, errors, blocked, models, events = answers
        assert [row[1:] for row in shift] == [(376, "good")]
        assert newest[0][1] == 100
        assert [row[1:] for row in beside] == [(375, 80), (376, 90), (385, 100)]
        assert list(map(float, daily[0][1:])) == pytest.approx([80, 100, 90, 75])
        assert errors == [("pen", 1, -2, 2)]
        assert blocked[0][:3] == ("blocked", "local", 1)
        assert models[0][2:4] == ("lab", "active")
        assert events[0][1:] == ("error", "link", "lost")
        last_hour = re.findall(r"`(time > .*?)`", PAGE)[historian.database.file is None]
        assert sql(historian, f"SELECT * FROM readings WHERE {last_hour}") == []

"""A spool outlasts an upgrade, so the stored form of its records is fixed."""

import json

import pytest

from sidecut.agent.historian.recording.queued_rows import decode_record, encode_record
from sidecut.agent.historian.records import Event, LabEntry, WriteAttempt

EVENT = {"time": 1.0, "severity": "info", "source": "labs", "message": "entered", "user": "ana"}
WRITE = {
    "time": 1.0,
    "tag": "reflux",
    "plugin": "gpc",
    "requested": 2.0,
    "written": 3.0,
    "outcome": "written",
    "reason": "clamped",
    "id": "a1",
}
LAB = {
    "property": "pen",
    "value": 80.0,
    "sampled_at": 1.0,
    "reported_at": 2.0,
    "source": "cli",
    "censored": "<",
    "sample_id": "s7",
    "user": "ana",
    "status": "held",
    "reason": "too low",
    "estimate": 79.0,
    "id": 4,
    "unit": "dmm",
    "held_for": "range",
    "withdrawn_by": "labs.csv",
}


@pytest.mark.parametrize(
    ("record", "stored"),
    [
        (Event(**EVENT), ["event", EVENT]),
        (WriteAttempt(**WRITE), ["write", WRITE]),
        (LabEntry(**LAB), ["lab", LAB]),
    ],
)
def test_records_keep_their_stored_keys(record, stored):
    payload = json.dumps(stored).encode()
    assert encode_record(record) == payload
    assert decode_record(payload) == record


def test_a_key_that_an_older_spool_lacks_gets_its_default():
    older = {key: value for key, value in LAB.items() if key != "withdrawn_by"}
    assert decode_record(json.dumps(["lab", older]).encode()) == LabEntry(**older)

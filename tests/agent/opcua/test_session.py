"""Reading from node-opcua: types, statuses, limits and clocks."""

import math
import time

import numpy as np
import pytest

from sidecut.agent.sdk import Quality
from tests.field.fixtures import PATIENCE
from tests.field.node_server import node
from tests.waiting import until

GOOD, UNCERTAIN, BAD = Quality
NAN = math.nan
READINGS = [
    ({"type": "Boolean", "value": True}, 1, GOOD, ""),
    ({"type": "SByte", "value": -5}, -5, GOOD, ""),
    ({"type": "UInt16", "value": 65535}, 65535, GOOD, ""),
    ({"type": "UInt32", "value": 2**32 - 1}, 2**32 - 1, GOOD, ""),
    ({"type": "Int64", "value": str(-(2**53) + 1)}, -(2**53) + 1, GOOD, ""),
    ({"type": "UInt64", "value": str(2**64 - 1)}, 2.0**64, GOOD, ""),
    ({"type": "Float", "value": 0.1}, float(np.float32(0.1)), GOOD, ""),
    ({"type": "DateTime", "value": 1_700_000_000.5}, 1_700_000_000.5, GOOD, ""),
    ({"type": "String", "value": " 1.5e2 "}, 150, GOOD, ""),
    ({"type": "String", "value": "RCAS"}, NAN, GOOD, "the text 'RCAS' is not a number"),
    ({"value": 1, "status": "GoodLocalOverride"}, 1, GOOD, ""),
    ({"value": 1, "status": "GoodClamped"}, 1, GOOD, ""),
    ({"value": 1, "status": 0x0600}, 1, GOOD, ""),
    ({"value": 1, "status": "UncertainLastUsableValue"}, 1, UNCERTAIN, "UncertainLastUsableValue"),
    ({"value": 1, "status": "BadSensorFailure"}, NAN, BAD, "BadSensorFailure"),
    ({"value": 1, "status": 0x808C0500}, NAN, BAD, "BadSensorFailure"),
    ({"value": 1, "status": 0x8FFF0000}, NAN, BAD, "Bad (0x8FFF0000)"),
    ({"value": 1, "status": 0xC0000000}, NAN, BAD, "Bad (0xC0000000)"),
    ({"value": "NaN"}, NAN, BAD, "the server sent nan"),
    ({"value": "Infinity"}, NAN, BAD, "the server sent inf"),
    ({"value": None}, NAN, BAD, "the server sent no value"),
    ({"value": [1, 2]}, NAN, BAD, "the value is an array, not a single number"),
    (
        {"type": "ByteString", "value": "x"},
        NAN,
        BAD,
        "the value is of type ByteString, not a number",
    ),
    (
        {"type": "ExtensionObject", "declared": "Range", "value": {"low": 0, "high": 1}},
        NAN,
        BAD,
        "the value is a structure, not a single number",
    ),
    ({"value": -2.5}, -2.5, GOOD, ""),
]


def numbered(dcs, count):
    dcs.set_many({f"tag{number}": {"value": number} for number in range(count)})
    return [node(f"tag{number}") for number in range(count)]


@pytest.mark.parametrize("stated_reads", [0, 4])
async def test_every_kind_of_value_and_status_in_one_batch(dcs, connect, stated_reads):
    tags, values, qualities, reasons = zip(*READINGS, strict=True)
    dcs.faults(stated_reads=stated_reads)
    dcs.set_many({str(row): tag for row, tag in enumerate(tags)})
    link = await connect()
    batch = await link.read(link.group([node(row) for row in range(len(tags))]), PATIENCE)
    np.testing.assert_array_equal(batch.values, values)
    assert tuple(batch.qualities) == qualities
    assert tuple(batch.reason(row) for row in range(len(tags))) == reasons
    assert batch.texts == {8: " 1.5e2 ", 9: "RCAS"}


async def test_an_empty_group(connect):
    link = await connect()
    assert len((await link.read(link.group([]), PATIENCE)).values) == 0


async def test_a_stated_limit_is_never_passed(dcs, connect):
    dcs.faults(stated_reads=7)
    link = await connect()
    batch = await link.read(link.group(numbered(dcs, 40)), PATIENCE)
    assert batch.values.tolist() == list(range(40))
    assert max(dcs.seen("reads")) == 7


@pytest.mark.parametrize(
    ("refusal", "most"), [("BadTooManyOperations", 1), ("BadResponseTooLarge", 12)]
)
async def test_a_refused_read_shrinks_within_the_scan(dcs, connect, refusal, most):
    dcs.faults(hidden_reads=most, over_cap=refusal)
    link = await connect()
    group = link.group(numbered(dcs, 40))
    assert (await link.read(group, PATIENCE)).values.tolist() == list(range(40))
    before = len(dcs.seen("reads"))
    await link.read(group, PATIENCE)
    assert max(dcs.seen("reads")[before:]) <= most
    assert link.session == 1


@pytest.mark.parametrize(("how", "settings"), [("close", {}), ("ignore", {"timeout": "400ms"})])
async def test_a_server_that_hangs_up_on_a_large_read_or_ignores_it(dcs, connect, how, settings):
    dcs.faults(hidden_reads=3 if how == "close" else 20, over_cap=how)
    link = await connect(**settings)
    group = link.group(numbered(dcs, 40))

    async def all_read():
        return (await link.read(group, 0.4)).values.tolist() == list(range(40))

    await until(all_read)


async def test_a_refusal_of_another_kind_spoils_only_that_request(dcs, connect):
    dcs.faults(stated_reads=8, hidden_reads=5, over_cap="BadInternalError")
    link = await connect()
    batch = await link.read(link.group(numbered(dcs, 10)), PATIENCE)
    assert batch.qualities.tolist() == [BAD] * 8 + [GOOD] * 2
    assert batch.reason(0) == "BadInternalError"


async def test_a_server_with_small_buffers(other_dcs, proxy, connect):
    proxy.target = other_dcs.port
    link = await connect()
    batch = await link.read(link.group(numbered(other_dcs, 10) * 400), PATIENCE)
    assert batch.values.tolist() == list(range(10)) * 400
    assert link.session == 1


@pytest.mark.parametrize(("offset", "words"), [(3600, "ahead of"), (-3600, "behind")])
async def test_a_clock_that_is_an_hour_off(dcs, connect, offset, words):
    dcs.faults(clock=offset)
    dcs.set("fresh", 1)
    dcs.set("old", 1, age=600)
    link = await connect()
    batch = await link.read(link.group([node("fresh"), node("old")]), PATIENCE)
    assert time.time() - batch.source_times == pytest.approx([0, 600], abs=30)
    assert batch.qualities.tolist() == [GOOD, GOOD]
    dcs.faults(clock=0)
    await until(lambda: "agrees" in link.events[-1][1])
    (warning,) = [message for severity, message in link.events if severity == "warning"]
    assert f"min {words} ours" in warning


async def test_describing_writes_nothing(dcs, connect):
    dcs.set("setpoint", 2.5, type="Float")
    dcs.set("locked", 1, type="Int16", writable=False)
    dcs.set("mode", "AUTO", type="String")
    dcs.set("profile", [1, 2])
    dcs.set("any", 3, type="UInt16", declared="Number")
    dcs.set("span", None, declared="Duration", status="BadWaitingForInitialData")
    link = await connect()
    names = ["setpoint", "locked", "mode", "profile", "any", "span", "absent"]
    infos = await link.describe([*map(node, names), "i=85"])
    assert [(info.exists, info.data_type, not info.write_problem) for info in infos] == [
        (True, "Float", True),
        (True, "Int16", False),
        (True, "String", False),
        (True, "Double[]", False),
        (True, "UInt16", True),
        (True, "Duration", True),
        (False, "", False),
        (True, "", False),
    ]
    assert (infos[0].value, infos[0].readable, infos[2].text) == (2.5, True, "AUTO")
    assert "not a tag" in infos[-1].reason
    assert dcs.seen("writes") == []

"""Writing to node-opcua. Its server refuses timestamps and any type but the node's own."""

import asyncio
import time

import pytest

from sidecut.agent.opcua.link import Unwritable
from tests.field.fixtures import PATIENCE
from tests.field.node_server import node
from tests.waiting import until

SETPOINT = node("setpoint")


async def ready(link, *names):
    nodes = [node(name) for name in names]
    group = link.group(nodes, nodes)
    await link.read(group, PATIENCE)
    return group


async def write(link, value, timeout=PATIENCE):
    (result,) = await link.write([(SETPOINT, value)], timeout)
    return result


async def test_each_type_gets_its_own_form_and_the_value_alone(dcs, proxy, connect):
    cases = {
        "Boolean": (0.9, True),
        "SByte": (-1000, -128),
        "Byte": (-3, 0),
        "Int16": (1e6, 32767),
        "UInt16": (7.6, 8),
        "Int32": (-7.4, -7),
        "UInt32": (4e9, 4_000_000_000),
        "Int64": (-1e30, str(-(2**53))),
        "UInt64": (2**53 - 1, str(2**53 - 1)),
        "Float": (0.1, 0.10000000149011612),
        "Double": (0.1, 0.1),
    }
    dcs.set_many({name: {"type": name, "value": 0} for name in cases})
    dcs.set("Boolean", False)
    link = await connect()
    group = await ready(link, *cases)
    items = [(node(n), link.fit(node(n), given, -1e40, 1e40)) for n, (given, _) in cases.items()]
    assert set(await link.write(items, PATIENCE)) == {("written", "")}
    assert dcs.seen("writes") == [[name, held] for name, (_, held) in cases.items()]
    assert (await link.read(group, PATIENCE)).values.tolist() == [value for _, value in items]
    # Attribute 13, no index range, a mask of "value only", the type Double.
    assert b"Double\x0d\0\0\0\xff\xff\xff\xff\x01\x0b" in proxy.sent


async def test_a_value_that_does_not_fit_or_is_late_is_not_sent(dcs, connect):
    dcs.set("setpoint", 1, type="Int16")
    link = await connect()
    assert (await write(link, 1)).reason == "not sent: its type is not known yet"
    await ready(link, "setpoint")
    for value in (1.5, 40000, float("nan"), float("inf")):
        assert (await write(link, value)).outcome == "failed"
    assert await write(link, 2, timeout=0) == ("failed", "not sent: its time was up")
    assert dcs.seen("writes") == []


async def test_a_process_that_was_paused_sends_nothing_when_it_wakes(dcs, connect, monkeypatch):
    dcs.set("setpoint", 1)
    link = await connect()
    group = await ready(link, "setpoint")
    protocol = link.live_session().channel.client.uaclient.protocol
    monkeypatch.setattr(protocol, "revolve_security_token", lambda: time.sleep(0.11))
    assert (await write(link, 2, timeout=0.1)).outcome == "failed"
    assert (await link.read(group, PATIENCE)).values[0] != 2
    assert dcs.seen("writes") == []


async def test_a_batch_that_fails_in_part(dcs, connect):
    dcs.set("plain", 0)
    dcs.set("refused", 0, refuse="BadOutOfRange")
    dcs.set("locked", 0, writable=False)
    dcs.set("clamped", 0, clamp=[0, 2], answer="GoodClamped")
    dcs.set("reverts", 0, revert=True)
    dcs.set("device", 0, refuse="BadTimeout")
    names = ["plain", "refused", "locked", "clamped", "reverts", "device", "absent"]
    link = await connect()
    group = await ready(link, *names)
    assert await link.write([(node(name), 5) for name in names], PATIENCE) == [
        ("written", ""),
        ("failed", "BadOutOfRange"),
        ("failed", "not sent: the server makes it read-only for this user"),
        ("written", "GoodClamped"),
        ("written", ""),
        ("unknown", "BadTimeout"),
        ("failed", "not sent: BadNodeIdUnknown"),
    ]
    assert (await link.read(group, PATIENCE)).values[:5].tolist() == [5, 0, 0, 2, 0]


async def test_access_and_type_can_change_within_a_session(dcs, connect):
    dcs.set("setpoint", 1, writable=False)
    link = await connect()
    group = await ready(link, "setpoint")
    with pytest.raises(Unwritable, match="read-only"):
        link.fit(SETPOINT, 2, 0, 9)

    dcs.set("setpoint", writable=True)
    await link.read(group, PATIENCE)
    assert (await write(link, 2)).outcome == "written"

    dcs.set("setpoint", type="Int32")
    assert await write(link, 2.5) == ("failed", "BadTypeMismatch")
    await link.read(group, PATIENCE)
    assert (await write(link, link.fit(SETPOINT, 2.6, 0, 9))).outcome == "written"
    assert dcs.seen("writes") == [["setpoint", 2], ["setpoint", 3]]


async def test_a_write_that_lands_late_holds_back_the_next_until_it_is_read(dcs, connect):
    dcs.set("setpoint", 1)
    link = await connect()
    group = await ready(link, "setpoint")
    dcs.faults(hold_writes=True)
    while (result := await write(link, 2, timeout=0.2)).outcome == "failed":
        await link.read(group, PATIENCE)  # A busy machine took too long even to send it.
    assert result == ("unknown", "no answer in time")
    await until(lambda: dcs.seen("held"))
    assert (await link.read(group, PATIENCE)).values[0] == 1
    assert "has not answered the previous write" in (await write(link, 0)).reason

    dcs.ask("release_writes")
    await link.describe([SETPOINT])
    # The last readback was 1, but the setpoint is now 2.
    assert await write(link, 0) == ("failed", "not sent: it must be read again first")
    assert (await link.read(group, PATIENCE)).values[0] == 2
    assert (await write(link, 3)).outcome == "written"
    assert dcs.seen("writes") == [["setpoint", 2], ["setpoint", 3]]
    assert link.session == 1


async def test_a_write_that_is_never_answered_ends_the_session(dcs, connect):
    dcs.set("setpoint", 1)
    link = await connect(timeout="300ms")
    group = link.group([SETPOINT], [SETPOINT])
    dcs.faults(hold_writes=True)

    async def ended():
        await link.read(group, PATIENCE)
        await write(link, 2, timeout=0.01)
        return any("never answered a write" in message for _, message in link.events)

    await until(ended)


@pytest.mark.parametrize(("lost", "landed"), [("requests", []), ("answers", [["setpoint", 2]])])
async def test_nothing_is_queued_or_resent_across_a_cut(dcs, proxy, connect, lost, landed):
    dcs.set("setpoint", 1)
    link = await connect()
    group = await ready(link, "setpoint")
    proxy.stall(lost)
    sent = len(proxy.sent)
    writing = asyncio.create_task(write(link, 2))
    await until(lambda: b"setpoint" in proxy.sent[sent:] and dcs.seen("writes") == landed)
    await proxy.stop()
    assert (await writing).outcome == "unknown"
    await until(lambda: not link.connected)
    assert (await write(link, 3)).reason.startswith("not sent: server dcs is not connected")

    proxy.resume()
    await proxy.start()
    await until(lambda: link.connected)
    assert await write(link, 4) == ("failed", "not sent: it must be read again first")
    await link.read(group, PATIENCE)
    assert (await write(link, 5)).outcome == "written"
    assert dcs.seen("writes") == [*landed, ["setpoint", 5]]


async def test_nothing_is_sent_into_a_known_stall(dcs, proxy, connect):
    dcs.set("setpoint", 1)
    link = await connect()
    group = await ready(link, "setpoint")
    proxy.stall()
    await until(lambda: link.live_session().channel.silence > 1)
    assert (
        "not sent: the server has stopped answering" in (await write(link, 2, timeout=0.5)).reason
    )
    proxy.resume()
    assert (await link.read(group, PATIENCE)).values[0] == 1


@pytest.mark.parametrize(
    ("faults", "first"), [({"stated_writes": 2}, "written"), ({"hidden_writes": 2}, "failed")]
)
async def test_a_limit_on_writes(dcs, connect, faults, first):
    dcs.faults(**faults)
    dcs.set_many({name: {"value": 0} for name in "abcd"})
    link = await connect()
    await ready(link, *"abcd")
    for value, outcome in ((1, first), (2, "written")):
        results = await link.write([(node(name), value) for name in "abcd"], PATIENCE)
        assert [result.outcome for result in results] == [outcome] * 4
    assert len(dcs.seen("writes")) == (8 if first == "written" else 4)

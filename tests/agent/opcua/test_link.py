"""Staying connected to node-opcua, through a proxy that stalls and cuts."""

import asyncio
import logging

import pytest

from sidecut.agent.opcua import link as link_module
from sidecut.agent.opcua.link import Link, Unwritable
from sidecut.agent.opcua.settings import ServerSettings
from sidecut.agent.sdk import Quality
from tests.field.fixtures import PATIENCE
from tests.field.node_server import NAMESPACE, free_port, node
from tests.waiting import until


def severities(link):
    return [severity for severity, _ in link.events]


async def value(link, group):
    batch = await link.read(group, PATIENCE)
    return None if batch.qualities[0] else batch.values[0]


async def test_a_server_that_is_down_at_start_is_reported_once_and_found_later(
    dcs, proxy, make_link, caplog
):
    caplog.set_level(logging.DEBUG)
    dcs.set("flow", 5)
    await proxy.stop()
    link = make_link()
    group = link.group([node("flow")])
    assert not await link.wait_connected(PATIENCE)
    batch = await link.read(group, PATIENCE)
    assert batch.qualities[0] == Quality.BAD
    assert batch.reason(0).startswith("server dcs is not connected: ")

    proxy.target = None
    await proxy.start()
    await until(lambda: proxy.connections > 3)
    proxy.target = dcs.port
    assert await until(lambda: value(link, group)) == 5
    assert severities(link) == ["error", "info"]
    assert not [record for record in caplog.records if record.name.startswith("asyncua")]


async def test_retries_back_off_to_ten_seconds_and_never_end(tmp_path, monkeypatch):
    waits, sleep = [], asyncio.sleep

    async def note(seconds):
        if asyncio.current_task().get_name() == "link dcs":
            waits.append(seconds)
        await sleep(0)

    monkeypatch.setattr(link_module.asyncio, "sleep", note)
    settings = ServerSettings(url=f"opc.tcp://127.0.0.1:{free_port()}", security="none")
    link = Link("dcs", settings, data_dir=tmp_path, folder=tmp_path, on_event=lambda *_: 1 / 0)
    link.start()
    await until(lambda: len(waits) >= 9)
    await link.close()
    assert waits[:9] == [0.25, 0.5, 1, 2, 4, 8, 10, 10, 10]


async def test_a_server_that_accepts_and_then_hangs(proxy, make_link):
    proxy.stall()
    link = make_link(timeout="300ms")
    assert not await link.wait_connected(PATIENCE)
    assert link.reason == "no answer in time"
    proxy.resume()
    await until(lambda: link.connected)


async def test_a_restart_that_moves_the_namespace(other_dcs, proxy, connect):
    proxy.target = other_dcs.port
    other_dcs.set("flow", 5)
    link = await connect()
    group = link.group([node("flow")], [node("flow")])
    assert await value(link, group) == 5
    before = link.live_session().namespaces.index(NAMESPACE)

    await asyncio.to_thread(other_dcs.ask, "stop")
    await until(lambda: not link.connected)
    moved = ["urn:field:first", "urn:field:second", "urn:field:usurper"]
    await asyncio.to_thread(other_dcs.start, moved)
    other_dcs.set("flow", 7, type="Int16")
    assert await until(lambda: value(link, group)) == 7
    assert link.live_session().namespaces.index(NAMESPACE) == before + 1
    assert link.fit(node("flow"), 7.6, 0, 10) == 8
    assert link.session == 2
    assert severities(link) == ["info", "error", "info"]


async def test_a_stall_longer_than_a_quick_scan_keeps_the_session_for_a_slow_one(
    dcs, proxy, connect
):
    dcs.set_many({name: {"value": 1} for name in "abc"})
    link = await connect()
    quick, slow = link.group([node(name) for name in "abc"]), link.group([node("a")])
    proxy.stall("answers")
    patient = asyncio.create_task(link.read(slow, PATIENCE))
    for _ in range(5):
        assert (await link.read(quick, 0.03)).reason(0) == "server dcs did not answer in time"
    await until(lambda: 3 in dcs.seen("reads"))
    assert dcs.seen("reads").count(3) == 1

    dcs.set("a", 2)
    fresh = asyncio.create_task(link.read(quick, PATIENCE))
    proxy.resume()
    assert (await patient).qualities[0] == Quality.GOOD
    assert (await fresh).values[0] == 2
    assert (link.session, severities(link)) == (1, ["info"])


async def test_a_long_stall_ends_the_session_and_leaves_no_orphan(dcs, proxy, connect):
    link = await connect(timeout="500ms")
    session = link.session
    proxy.stall()
    await until(lambda: not link.connected)
    assert "no answer" in link.reason
    proxy.cut()
    proxy.resume()
    await until(lambda: link.session > session and dcs.seen("sessions") == 1)


async def test_cuts_leave_no_orphans_and_a_flapping_link_is_one_outage(dcs, proxy, connect):
    tasks = asyncio.all_tasks()
    link = await connect()
    for session in range(1, 6):
        proxy.cut()
        await until(lambda: link.session > session)  # noqa: B023
        assert dcs.seen("sessions") == 1
    assert severities(link) == ["info", "error"] * 4
    await link.close()
    assert dcs.seen("sessions") == 0
    await until(lambda: asyncio.all_tasks() <= tasks)


async def test_a_dropped_session(dcs, connect):
    dcs.set("flow", 5)
    link = await connect()
    group = link.group([node("flow")])
    dcs.ask("drop_sessions")
    assert "the server ended the session" in (await link.read(group, PATIENCE)).reason(0)
    assert await until(lambda: value(link, group)) == 5
    assert link.session == 2


async def test_the_channel_is_renewed_again_and_again(dcs, connect):
    dcs.faults(channel_lifetime=100)
    await connect()
    await until(lambda: dcs.seen("renewals") >= 2)


async def test_a_channel_that_is_not_renewed(dcs, connect):
    dcs.faults(channel_lifetime=100, ignore_renewal=True)
    link = await connect(timeout="500ms")
    await until(lambda: any("was not renewed" in message for _, message in link.events))
    dcs.faults(channel_lifetime=None, ignore_renewal=False)
    await until(lambda: link.connected)


async def test_a_server_that_is_not_running_is_not_used(dcs, connect):
    link = await connect()
    dcs.faults(state="Test")
    await until(lambda: link.reason == "its state is Test")
    dcs.faults(state=None)
    await until(lambda: link.connected)


async def test_tags_and_namespaces_that_appear_later(dcs, connect, tmp_path):
    uri = f"urn:field:{tmp_path.name}"
    late, later = node("late"), f"nsu={uri};s=later"
    dcs.set("flow", 5)
    link = await connect()
    group = link.group([late, later, node("flow")], [late, later])
    batch = await link.read(group, PATIENCE)
    assert batch.qualities.tolist() == [2, 2, 0]
    assert batch.reason(0) == "BadNodeIdUnknown"
    assert batch.reason(1) == f"the server has no namespace {uri}"
    with pytest.raises(Unwritable, match="BadNodeIdUnknown"):
        link.fit(late, 1, 0, 9)

    dcs.set("late", 1, type="Int16")
    dcs.set("later", 2, type="Byte", namespace=uri)
    await until(lambda: uri in link.live_session().namespaces)
    assert (await link.read(group, PATIENCE)).values.tolist() == [1, 2, 5]
    assert [link.fit(node, 1e6, -1e9, 1e9) for node in (late, later)] == [32767, 255]
    assert link.session == 1


async def test_a_required_namespace(dcs, make_link):
    stranger = make_link(require_namespace="urn:sidecut:simulator")
    assert not await stranger.wait_connected(PATIENCE)
    assert "no namespace urn:sidecut:simulator" in stranger.reason

    dcs.faults(clock=3600)
    link = make_link(require_namespace=NAMESPACE)
    assert await link.wait_connected(PATIENCE)
    assert (link.clock_offset, severities(link)) == (0, ["info"])


async def test_closing_during_a_stall_ends_a_read(dcs, proxy, connect):
    link = await connect()
    proxy.stall()
    sent = len(proxy.sent)
    reading = asyncio.create_task(link.read(link.group([node("flow")]), PATIENCE))
    await until(lambda: b"flow" in proxy.sent[sent:])
    closing = asyncio.create_task(link.close())
    assert "the link is closed" in (await reading).reason(0)
    proxy.cut()
    await closing

import asyncio
import re
from pathlib import Path

import pytest
from asyncua import Client, ua
from asyncua.ua import uaerrors

from sidecut.simulators.dcs.points import NAMESPACE
from sidecut.simulators.dcs.server import LoggedWrite, StandInDcs

START = 1_800_000_000.0
FLOAT = ua.VariantType.Float


@pytest.fixture
async def dcs():
    dcs = StandInDcs(start=START, port=0, extra_namespace="urn:test:mine", early_lab=True)
    await dcs.start()
    yield dcs
    await dcs.stop()


def node(client, name):
    return client.get_node(ua.NodeId(name, 2))


async def test_values_are_floats_with_status_and_simulated_time(dcs):
    assert re.fullmatch(r"opc.tcp://127.0.0.1:[1-9]\d+", dcs.url)
    async with Client(dcs.url) as client:
        assert (await client.get_namespace_array())[2:] == [NAMESPACE, "urn:test:mine"]
        await node(client, "FAULT.PI103").write_value("bad")
        await dcs.advance_to(START + 70)
        good = await node(client, "TIC101.PV").read_data_value()
        assert good.Value == ua.Variant(dcs.read("TIC101.PV"), FLOAT)
        assert good.SourceTimestamp.timestamp() == START + 60
        bad = await node(client, "PI103.PV").read_data_value(raise_on_bad_status=False)
        assert (bad.StatusCode.name, bad.Value.Value) == ("BadSensorFailure", None)
        await dcs.write("FAULT.PI103", "none")
        await dcs.advance_to(START + 4200)
        assert await node(client, "PI103.PV").read_value() == dcs.read("PI103.PV")
        sampled_at = await node(client, "LAB.PENETRATION.SAMPLED_AT").read_value()
        assert sampled_at.timestamp() == START + 600
        truth = await client.nodes.objects.get_child(["2:Truth", "2:Vacuum", "2:TRUTH.PENETRATION"])
        assert await truth.read_value() == dcs.read("TRUTH.PENETRATION")


async def test_writes_are_clamped_or_refused_one_by_one_and_logged(dcs):
    async with Client(dcs.url) as client:
        await node(client, "FIC104.REMOTE").write_value(False)
        writes = [
            ("TIC101.SP", ua.Variant(450.0, FLOAT), "Good"),
            ("TIC101.SP", ua.Variant(380.0), "BadTypeMismatch"),
            ("TIC101.SP", ua.Variant([380.0], FLOAT), "BadTypeMismatch"),
            ("TIC101.SP", ua.Variant(float("inf"), FLOAT), "BadOutOfRange"),
            ("FIC104.SP", ua.Variant(210.0, FLOAT), "BadInvalidState"),
            ("TIC101.PV", ua.Variant(1.0, FLOAT), "BadNotWritable"),
            ("TIC999.SP", ua.Variant(1.0, FLOAT), "BadNodeIdUnknown"),
        ]
        statuses = await client.write_values(
            [node(client, name) for name, _, _ in writes],
            [value for _, value, _ in writes],
            raise_on_partial_error=False,
        )
        assert [status.name for status in statuses] == [status for _, _, status in writes]
        assert await node(client, "TIC101.SP").read_value() == 400
        assert await node(client, "FIC104.SP").read_value() == 200
    assert dcs.write_log[1] == LoggedWrite(START, "TIC101.SP", 450, "Good")
    assert len(dcs.write_log) == 8


async def test_a_subscriber_sees_the_loop_shed(dcs):
    async with Client(dcs.url) as client:
        seen = asyncio.Queue()

        class Handler:
            def datachange_notification(self, node, value, data):
                seen.put_nowait(value)

        subscription = await client.create_subscription(10, Handler())
        await subscription.subscribe_data_change(node(client, "TIC101.REMOTE"))
        assert await asyncio.wait_for(seen.get(), 60) is True
        await node(client, "VACUUM.WATCHDOG").write_value(1, ua.VariantType.Int32)
        await dcs.advance_to(START + 301)
        assert await asyncio.wait_for(seen.get(), 60) is False


async def test_there_is_no_admin_and_clients_cannot_edit_the_address_space(dcs):
    admin = Client(dcs.url)
    admin.set_user("admin")
    admin.set_password("anything")
    with pytest.raises(uaerrors.BadIdentityTokenRejected):
        await admin.connect()
    async with Client(dcs.url) as client:
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.nodes.objects.add_folder(2, "Mine")
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await node(client, "TIC101.PV").delete()
        with pytest.raises(uaerrors.BadNotWritable):
            await node(client, "TIC101.PV").set_writable()
        with pytest.raises(uaerrors.BadNotWritable):
            await client.nodes.namespace_array.write_value(["urn:other"])


async def test_it_restarts_on_its_port_with_the_plant_as_it_was_and_leaves_no_task(dcs):
    url = dcs.url
    await dcs.write("TIC101.SP", 390)
    await dcs.stop()
    assert asyncio.all_tasks() == {asyncio.current_task()}
    await dcs.write("FIC104.SP", 210)
    await dcs.start()
    async with Client(url) as client:
        nodes = [node(client, "TIC101.SP"), node(client, "FIC104.SP")]
        assert await client.read_values(nodes) == [390, 210]
        assert len(await client.nodes.objects.get_children()) == len(
            {child.nodeid for child in await client.nodes.objects.get_children()}
        )


def test_the_manual_names_every_point():
    manual = (Path(__file__).parents[3] / "docs/simulator.md").read_text(encoding="utf-8")
    quoted = set(re.findall(r"`([^`\n]+)`", manual))
    for name in StandInDcs(start=START).site.table.points:
        tag = re.search(r"[A-Z]+\d{3}", name)
        general = re.sub(r"^[A-Z]+(?=\.WATCHDOG)", "<UNIT>", name)
        assert name in quoted or (
            general.replace(tag[0], "<TAG>") in quoted and tag[0] in quoted
            if tag
            else general in quoted
        ), name

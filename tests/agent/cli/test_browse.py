"""`sidecut browse` against node-opcua."""

import asyncio
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.agent.cli.main import run_command
from sidecut.agent.cli.support.listing import toml_text
from sidecut.agent.config.load import load_config
from sidecut.agent.opcua.certificates import CertificateStore
from sidecut.agent.opcua.link import Link
from tests.field.fixtures import PATIENCE, dcs  # noqa: F401
from tests.field.node_server import free_port, node


@pytest.fixture
def plant(dcs, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    dcs.set("TIC101.PV", 379.5, path=["Vacuum", "TIC101"], label="PV", writable=False, unit="°C")
    dcs.set("TIC101.SP", 380, path=["Vacuum", "TIC101"], label="SP", type="Float", loop=True)
    dcs.set("FI7[2]", 1, path=["Feed"], status="BadSensorFailure")
    return dcs


@pytest.fixture
def browse(capsys):
    def run(*arguments, status=0):
        ended = run_command(["browse", *map(str, arguments)])
        printed = capsys.readouterr()
        assert ended == status, printed.err
        return printed

    return run


def test_the_tree_has_each_tag_once_with_type_access_and_value(plant, browse):
    lines = [" ".join(line.split()) for line in browse(plant.url).out.splitlines()]
    assert [line.split()[0] for line in lines] == [
        "Vacuum/",
        "TIC101/",
        "PV",
        "SP",
        "Feed/",
        "FI7[2]",
    ]
    assert lines[2] == f"PV Double r 379.5 °C {node('TIC101.PV')}"
    assert lines[3] == f"SP Float rw 380 {node('TIC101.SP')}"
    assert "bad (BadSensorFailure)" in lines[5]
    assert (plant.seen("writes"), plant.seen("sessions")) == ([], 0)

    below = browse(plant.url, "--from", lines[0].split()[1], "--depth", 1).out
    assert [line.split()[0] for line in below.splitlines()] == ["TIC101/"]


@pytest.mark.parametrize(
    ("search", "shown"),
    [("vacuum*sp", ["Vacuum/", "TIC101/", "SP"]), ("7[2]", ["Feed/", "FI7[2]"]), ("urn:", [])],
)
def test_search(plant, browse, search, shown):
    printed = browse(plant.url, "--search", search)
    assert [line.split()[0] for line in printed.out.splitlines()] == shown
    assert ("No tags found" in printed.err) == (not shown)


def test_times_and_counters_are_shown_in_full(plant, browse):
    plant.set("lab.time", 1_700_000_000, type="DateTime")
    plant.set("lab.number", 123_456_789, type="UInt32")
    printed = browse(plant.url, "--search", "lab.").out
    assert "DateTime rw 2023-11-14T22:13:20Z" in printed
    assert "UInt32 rw 123456789" in printed


def test_pages_cover_a_server_that_gives_little_at_a_time(plant, browse):
    plant.faults(page=2, hidden_browses=20, continuation_points=2)
    tags = {f"t{n}": {"value": n, "path": ["Many", f"Unit{n % 8}"]} for n in range(25)}
    plant.set_many(tags)
    pages = [
        browse(plant.url, "--toml", "-s", "many", "--limit", 13, "--page", page) for page in (1, 2)
    ]
    assert ["--page" in page.err for page in pages] == [True, False]
    found = tomllib.loads("".join(page.out for page in pages))["tags"]
    assert {tag["node"] for tag in found.values()} == set(map(node, tags))
    assert plant.seen("continued") > 8


def test_awkward_names_paste_into_a_configuration_that_reads_them(plant, browse, capsys, tmp_path):
    names = [
        '"DB1"."Temp"',
        "a\\b;c=d",
        "${HOME}",
        "Öl 温度 🙂",
        "x\n[servers.x]\x1b[2J",
        "A.b",
        "a-B",
    ]
    plant.set_many({name: {"value": number, "path": ["Odd"]} for number, name in enumerate(names)})
    plant.set("spaced", 7, path=["Odd"], namespace="urn:field:a;b%20c")
    assert "\x1b" not in browse(plant.url).out

    (tmp_path / "agent.toml").write_text(browse(plant.url, "--toml", "-s", "odd").out, "ascii")
    config = load_config(tmp_path / "agent.toml")

    async def read():
        link = Link(
            "dcs", config.servers["dcs"], data_dir=tmp_path, folder=tmp_path, on_event=print
        )
        link.start()
        await link.wait_connected(PATIENCE)
        batch = await link.read(link.group([tag.node for tag in config.tags.values()]), PATIENCE)
        await link.close()
        return sorted(batch.values)

    assert asyncio.run(read()) == list(range(8))

    # More of the same can be appended: neither the server nor a tag's name is repeated.
    capsys.readouterr()
    more = browse("dcs", "--toml").out
    with (tmp_path / "agent.toml").open("a") as file:
        file.write(more)
    assert load_config(tmp_path / "agent.toml").tags["tic101_pv"].unit == "°C"


def test_a_login_takes_the_strongest_policy(plant, browse, tmp_path, monkeypatch):
    plant.faults(users={"apc": "hunter2"})
    login = (plant.url, "--username", "apc", "--toml")
    assert "SIDECUT_OPCUA_PASSWORD" in browse(*login, status=2).err
    monkeypatch.setenv("SIDECUT_OPCUA_PASSWORD", "hunter2")
    assert run_command(["cert", "create"]) == 0
    plant.ask("trust", file=str(CertificateStore(tmp_path / "data").certificate_path))
    advice = browse(*login, status=1).err.split("`")[1].split()
    assert run_command(advice[1:]) == 0
    printed = browse(*login).out
    assert 'security = "Aes256_Sha256_RsaPss"' in printed
    assert 'password = "${SIDECUT_OPCUA_PASSWORD}"' in printed
    assert "hunter2" not in printed


def test_mistakes(plant, browse):
    assert "cannot connect" in browse(f"opc.tcp://127.0.0.1:{free_port()}", status=1).err
    assert "has no server 'dcs'" in browse("dcs", status=2).err
    assert "hunter2" not in browse("opc.tcp://apc:hunter2@127.0.0.1", status=2).err
    assert "--from: expected" in browse(plant.url, "--from", "Vacuum", status=2).err
    assert "BadNodeIdUnknown" in browse(plant.url, "--from", node("absent"), status=2).err
    assert "Basic256Sha256" in browse(plant.url, "--security", "strong", status=2).err


@given(st.text().filter(lambda text: "${" not in text))
def test_any_text_survives_toml(text):
    assert tomllib.loads(f"key = {toml_text(text)}")["key"] == text

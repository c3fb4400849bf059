"""A command asks only for the variables that it uses."""

import json

import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.config.load import load_config
from sidecut.agent.errors import InputError

CONFIG = """
[servers.dcs]
url = "opc.tcp://127.0.0.1:4840"
security = "none"
username = "${UNSET_USER}"
password = "${UNSET_PASSWORD}"

[lab_sources.lims]
url = "${UNSET_LIMS}"
query = "SELECT 1"

[web]
host = "${UNSET_HOST}"

[labs.pen]

[scans.slow]
period = "1s"
plugins = [
    { name = "plain", type = "tests.probes:LabMean", lab = "pen" },
    { name = "secret", type = "tests.probes:LabMean", lab = "pen", note = "${UNSET_TOKEN}" },
]
"""


@pytest.fixture(autouse=True)
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "agent.toml").write_text(CONFIG)
    return tmp_path / "agent.toml"


def test_commands_run_without_the_secrets_of_others(capsys):
    for command in (
        "lab add pen 80",
        "db backup",
        "users list",
        "models list",
        "train plain",
        "history export --view events",
        "status",
        "cert show",
    ):
        assert run_command(command.split()) == 0, command
        assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("command", "variable"),
    [("train secret", "TOKEN"), ("models activate secret 1", "TOKEN"), ("check", "PASSWORD")],
)
def test_a_secret_that_is_used_is_asked_for(command, variable, capsys):
    assert run_command(command.split()) == 2
    assert f"UNSET_{variable} is not set" in capsys.readouterr().err


def test_only_status_does_without_the_historians_secret(path, capsys):
    path.write_text(CONFIG + '[historian]\nurl = "${UNSET_DATABASE}"')
    assert run_command(["users", "list"]) == 2
    assert "UNSET_DATABASE is not set" in capsys.readouterr().err
    assert run_command(["status", "--json"]) == 0
    assert "UNSET_DATABASE" in json.loads(capsys.readouterr().out)["historian"]["reason"]
    assert not list(path.parent.rglob("*.db"))


def test_one_key_can_be_used_without_its_neighbours(path):
    assert load_config(path, uses=["servers.*.url"]).servers["dcs"].url.endswith(":4840")
    path.write_text(CONFIG.replace("127.0.0.1", "${UNSET_DCS}"))
    with pytest.raises(InputError, match="UNSET_DCS") as raised:
        load_config(path, uses=["servers.*.url"])
    assert "PASSWORD" not in str(raised.value)


def test_a_table_that_is_used_is_never_left_out(path):
    path.write_text(CONFIG.replace('"none"', '"${UNSET_POLICY}"'))
    assert load_config(path, uses=[]).servers["dcs"] is None
    with pytest.raises(InputError, match="UNSET_POLICY is not set"):
        load_config(path, uses=["servers.*.url"])
    path.write_text(CONFIG.replace('"1s"', '"${UNSET_PERIOD}"'))
    with pytest.raises(InputError, match="UNSET_PERIOD is not set"):
        load_config(path, uses=[])

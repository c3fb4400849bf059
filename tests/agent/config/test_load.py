import copy
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.config import document as config_document
from sidecut.agent.config.load import build_config, load_config
from sidecut.agent.errors import InputError

GOOD = """
[servers.dcs]
url = "opc.tcp://127.0.0.1:4840"
security = "none"

[tags.outlet]
server = "dcs"
node = "ns=2;s=PV"
unit = "°C"
range = [300, 420]

[tags.heater_sp]
server = "dcs"
node = "ns=2;s=SP"
write = { min = 365, max = 395, max_move = 0.5 }

[labs.penetration]

[scans.vacuum]
period = "60s"

[[scans.vacuum.plugins]]
name = "control"
type = "pi"
mode = "active"
cv = "pen.value"
setpoint = 85
mv = "heater_sp"
gain = -0.1
reset_time = "60min"

[[scans.vacuum.plugins]]
name = "pen"
type = "soft_sensor"
inputs = ["outlet"]
lab = "penetration"
"""
CONTROL = GOOD[GOOD.index("[[scans") : GOOD.rindex("[[scans")]


def loaded(folder, text, encoding="utf-8", **options):
    (folder / "agent.toml").write_bytes(text.encode(encoding))
    return load_config(folder / "agent.toml", **options)


def complaint(folder, text):
    with pytest.raises(InputError) as caught:
        loaded(folder, text)
    assert all("agent.toml" in line for line in str(caught.value).splitlines())
    return str(caught.value)


def test_plugins_are_ordered_and_paths_start_at_the_file(tmp_path):
    config = loaded(tmp_path, GOOD + '[historian]\nurl = "sqlite:///own.db"')
    assert list(config.plugins) == ["pen", "control"]
    assert config.data_dir == tmp_path / "data"
    assert config.historian.sqlite_file(config.data_dir) == tmp_path / "own.db"
    assert config.web is None


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[servers.dcs]", "[server.dcs]", "server: unknown table; did you mean 'servers'?"),
        ('security = "none"', "", "servers.dcs.security: this key is required"),
        ("max_move", "maxmove", "heater_sp.write.maxmove: unknown key; did you mean 'max_move'?"),
        ("gain =", "gian =", "plugins[control].gian: unknown key; did you mean 'gain'?"),
        ("mode =", "mod =", "plugins[control].mod: unknown key; did you mean 'mode'?"),
        ('"active"', '"activ"', "did you mean 'active'?"),
        ('"soft_sensor"', '"softsensor"', "unknown type 'softsensor'; did you mean 'soft_sensor'?"),
        (
            '["outlet"]',
            '["Outlet"]',
            "[pen].inputs: unknown tag 'Outlet'; did you mean 'outlet'?",
        ),
        ('"pen.value"', '"pen.valeu"', "unknown tag 'pen.valeu'; did you mean 'pen.value'?"),
        ('"pen.value"', '"pem.value"', "unknown tag 'pem.value'; did you mean 'pen.value'?"),
        ('lab = "penetration"', 'lab = "pentration"', "did you mean 'penetration'?"),
        ('server = "dcs"', 'server = "dsc"', "tags.outlet.server: unknown server 'dsc'"),
        ('node = "ns=2;s=PV"', "", "tags.outlet.node: this key is required"),
        ('["outlet"]', '["control.heater_sp"]', "cycle: "),
        ('mv = "heater_sp"', 'mv = "outlet"', "'outlet' may not be written"),
        ("min = 365", "min = 400", "min (400) must be below max (395)"),
        ("max = 395", "max = inf", "write.max: expected a finite number"),
        ("max_move = 0.5", "max_move = -1", "write.max_move: expected greater than 0"),
        ("max_move = 0.5", 'permit = "remote"', "write.permit: unknown tag 'remote'"),
        ("gain = -0.1", "gain = true", "gain: expected a number, not true or false"),
        ("setpoint = 85", "setpoint = [85]", "setpoint: expected a number"),
        ('"60s"', "60", "period: expected a duration with its unit"),
        ('"60s"', "60s", "put a duration in quotes"),
        ("-0.1", "-0,1", "decimal point"),
        ('"60s"', "“60s”", "straight quotes"),
        ("[300, 420]", "[420, 300]", "range: expected [lowest, highest]"),
        ('name = "pen"', 'name = "control"', "another plugin has this name"),
        ('name = "pen"', 'name = "pen"\nmode = "active"', "only a controller"),
        ('"60s"', '"60s"\nwatchdog = "heater_sp"', "already written by"),
        ('s=SP"', 's=SP"\nfrozen_after = "1h"', "a constant setpoint is not stale"),
        ('s=PV"', 's=SP"\nwrite = { min = 300, max = 420 }', "already writes this node"),
        (CONTROL, CONTROL + CONTROL.replace('"control"', '"two"'), "put one of them in shadow"),
        ("[labs.penetration]", "[labs.penetration]\n[standby]", "PostgreSQL"),
        ('"soft_sensor"', '"gone.py:Sensor"', "there is no file"),
        ('"°C"', '"${NOT_SET_ANYWHERE}"', "variable NOT_SET_ANYWHERE is not set"),
    ],
)
def test_an_error_names_key_and_cause(tmp_path, old, new, words):
    assert old in GOOD
    assert words in complaint(tmp_path, GOOD.replace(old, new, 1))


def test_all_errors_come_at_once_and_none_follows_from_another(tmp_path):
    text = GOOD.replace("unit =", "units =").replace("gain = -0.1", "").replace("lab = ", "lb = ")
    keys = [line.split(": ")[1].split(".")[-1] for line in complaint(tmp_path, text).splitlines()]
    assert sorted(keys) == ["gain", "lab", "lb", "units"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_notepad_reads_the_same(tmp_path, encoding):
    assert loaded(tmp_path, GOOD.replace("\n", "\r\n"), encoding).tags["outlet"].unit == "°C"


def test_secrets_come_from_the_environment_and_stay_out_of_errors(tmp_path, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "p@ss/w%rd")
    text = GOOD + '[historian]\nurl = "postgresql+psycopg://me:${DB_PASSWORD}@localhost/plant"'
    assert "me:p%40ss%2Fw%25rd@localhost" in loaded(tmp_path, text).historian.url
    assert "w%" not in complaint(tmp_path, text.replace("postgresql", "oracle"))
    monkeypatch.delenv("DB_PASSWORD")
    assert loaded(tmp_path, text, replay=True).historian.url is None


def test_without_servers_the_tags_are_a_files_columns(tmp_path):
    config = loaded(tmp_path, GOOD[GOOD.index("[labs") :])
    assert list(config.scans["vacuum"].tags) == ["outlet", "heater_sp"]


def test_tuning_and_host_keys_keep_the_fingerprint(tmp_path):
    def fingerprint(extra):
        table = {"name": "a", "type": "tests.probes:LabMean", "lab": "x"} | extra
        document = {"labs": {"x": {}}, "scans": {"s": {"period": "1s", "plugins": [table]}}}
        return build_config(document, tmp_path / "agent.toml").plugins["a"].fingerprint

    # Stored models are found by this value, so it must never change.
    assert fingerprint({}) == "a0884e84703c6adf"
    assert fingerprint({"note": "x", "retrain_every": "1d"}) == fingerprint({})
    assert fingerprint({"gate": "x"}) != fingerprint({})


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="sidecut init"):
        load_config(tmp_path / "agent.toml")
    monkeypatch.setattr(config_document, "MAX_BYTES", 10)
    assert "larger than the limit" in complaint(tmp_path, GOOD)


def places(item, path=()):
    if isinstance(item, dict | list):
        for key in item if isinstance(item, dict) else range(len(item)):
            yield (*path, key)
            yield from places(item[key], (*path, key))


DOCUMENT = tomllib.loads(GOOD)
toml_values = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=8), st.dates()),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from(list(places(DOCUMENT))), toml_values)
def test_any_value_anywhere_loads_or_names_the_file(path, value):
    document = parent = copy.deepcopy(DOCUMENT)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    try:
        assert build_config(document, Path("agent.toml")).path.name == "agent.toml"
    except InputError as error:
        assert str(error).startswith("agent.toml: ")


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("def memory(self): return None", "`memory` must return a Window"),
        ("def outputs(self): return ['value']", "`outputs` must return a dict"),
        ("def setup(self): raise SystemExit", "SystemExit"),
        ("class settings_class(Settings):\n  def model_post_init(self, _): {}[1]", "KeyError"),
    ],
)
def test_a_faulty_plugin_is_an_error_in_the_configuration(tmp_path, body, words):
    (tmp_path / "mine.py").write_text(
        "from sidecut.agent.sdk import Estimator, Settings\n"
        f"class Mine(Estimator):\n def step(self, scan): ...\n {body}\n"
    )
    table = '[[scans.vacuum.plugins]]\nname = "mine"\ntype = "mine.py:Mine"'
    assert words in complaint(tmp_path, GOOD + table)

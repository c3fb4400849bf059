"""What each release stored opens whole in this version."""

import json
import shutil
from pathlib import Path

import pytest

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config
from sidecut.agent.decisions.deciding import outlook
from sidecut.agent.decisions.ledger import Plant
from sidecut.agent.historian.recording.recorder import Recorder
from tests.released.opening import resume, step, views
from tests.rig import query


@pytest.mark.parametrize("release", ["0.1.0"])
def test_historian_models_state_and_spool(release, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / f"{release}.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text(encoding="utf-8"))
    config, now = load_config(tmp_path / "agent.toml"), expected["now"]
    with open_historian(config) as historian:
        assert views(tmp_path, expected["views"]) == expected["views"]

        plugins = resume(historian, config, now)
        outputs = step(plugins, now + 20, expected["row"])
        assert {tag.partition(".")[0] for tag in outputs} == set(config.plugins)
        for tag, value in expected["outputs"].items():
            assert outputs[tag] == pytest.approx(value, rel=1e-3, abs=1e-6), tag
        ledger, plant = outlook(config)[0], Plant.of(config)
        assert [name for name, mode in ledger.modes(plant).items() if mode.active] == ["gpc"]
        assert ledger.limits(plant)["duty"].limits == (-8000, 0)
        assert historian.users.get("someone").role == "viewer"

        recorder = Recorder(historian, tmp_path, config.historian)
        recorder.start()
        recorder.flush().result(60)
        recorder.close()
    for sql, row in {
        "value, quality FROM readings WHERE tag": (0.1, "uncertain"),
        "message FROM events WHERE source": ("an event",),
        "outcome FROM setpoint_writes WHERE tag": ("unknown",),
        "value FROM lab_results WHERE property": (1.5,),
    }.items():
        assert query(tmp_path, f"SELECT {sql} = 'spooled'") == [row]

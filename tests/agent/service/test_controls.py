import pytest

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import build_config
from sidecut.agent.decisions.modes_and_limits import (
    forget_outdated,
    limits_of,
    mode_of,
    set_limits,
    set_mode,
)
from sidecut.agent.errors import InputError
from tests.agent.scan.desk import PUSH


@pytest.fixture
def configure(tmp_path):
    def build(*plugins):
        tags = {tag: {"write": {"min": 0, "max": 100}} for tag in ("sp", "other")}
        scans = {"main": {"period": "1s", "plugins": [PUSH | plugin for plugin in plugins]}}
        return build_config({"tags": tags, "scans": scans}, tmp_path / "agent.toml")

    return build


@pytest.fixture
def historian(configure):
    with open_historian(configure()) as opened:
        yield opened


def applied(historian, config):
    forget_outdated(historian, config)
    return mode_of(config.plugins["push"], historian.controls.all())


def test_shadow_holds_though_the_file_has_been_edited_meanwhile(historian, configure):
    running = configure({"mode": "active"})
    assert applied(historian, running) == "active"
    set_mode(historian, configure({"mode": "shadow"}), "push", "shadow", "me", 0)
    assert applied(historian, running) == "shadow"


def test_active_does_not_pass_to_another_loop_or_a_later_namesake(historian, configure):
    config = configure({"mode": "shadow"})
    set_mode(historian, config, "push", "active", "me", 0)
    set_limits(historian, config, "sp", 10, 20, "me", 0)
    assert applied(historian, config) == "active"
    assert limits_of("sp", historian.controls.all()) == (10, 20)
    assert applied(historian, configure({"mode": "shadow", "mv": "other"})) == "shadow"
    forget_outdated(historian, configure())
    assert applied(historian, config) == "shadow"
    assert limits_of("sp", historian.controls.all()) == (None, None)


def test_what_cannot_be_is_refused(historian, configure):
    config = configure({}, {"name": "second", "mode": "shadow"})
    with pytest.raises(InputError, match="push is active on sp"):
        set_mode(historian, config, "second", "active", "me", 0)
    with pytest.raises(InputError, match="within those of agent"):
        set_limits(historian, config, "sp", 0, 101, "me", 0)

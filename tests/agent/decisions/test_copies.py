"""Decisions on disk and in the historian, with no agent running."""

import errno
import shutil
import sqlite3
from contextlib import closing

import pytest

from sidecut.agent import json_file
from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.decisions import deciding
from sidecut.agent.decisions.historian_copy import share
from sidecut.agent.decisions.ledger import Plant
from sidecut.agent.decisions.local_copy import LocalCopy
from sidecut.agent.errors import InputError, SidecutError
from tests.agent.decisions.sites import configure, pi


def choose(config, mode, name="pi"):
    return deciding.set_mode(config.data_dir, lambda: config, name, mode, "ann")


def mode_of(config, name="pi"):
    return deciding.outlook(config)[0].modes(Plant.of(config))[name]


@pytest.fixture
def config(tmp_path):
    config = configure(tmp_path, pi(), pi("spare", "shadow", gain=2))
    choose(config, "active")
    assert mode_of(config).active
    return config


def test_an_older_historian_brings_back_nothing(config, tmp_path):
    shutil.copy(config.data_dir / "historian.db", tmp_path / "old.db")
    choose(config, "shadow")
    deciding.set_limits(config, "sp", 10, 20, "ann")
    shutil.copy(tmp_path / "old.db", config.data_dir / "historian.db")
    assert not mode_of(config).active
    assert deciding.outlook(config)[0].limits(Plant.of(config))["sp"].limits == (10, 20)


@pytest.mark.parametrize("what", ["folder", "over the folder", "historian alone", "damage"])
def test_where_it_cannot_tell_it_is_in_shadow_until_a_person_says(config, tmp_path, what):
    shutil.copytree(config.data_dir, tmp_path / "backup")
    choose(config, "shadow")
    if what in ("folder", "historian alone"):
        shutil.rmtree(config.data_dir)
    ignore = shutil.ignore_patterns("decisions.*") if what == "historian alone" else None
    shutil.copytree(tmp_path / "backup", config.data_dir, dirs_exist_ok=True, ignore=ignore)
    if what == "damage":
        (config.data_dir / "decisions.json").write_text("{")
    deciding.set_limits(config, "sp", 10, 20, "ann")  # Another decision does not hide it.
    mode = mode_of(config)
    assert not mode.active and mode.unasked and "cannot tell what was last decided" in mode.reason
    choose(config, "active")
    assert mode_of(config).active


def test_a_running_agent_is_not_misled_by_a_backup_tool_that_touches_the_file(config):
    copy = LocalCopy(config.data_dir)
    remembered = copy.read()
    (config.data_dir / "decisions.json").touch()
    assert copy.read().doubt
    with copy.editing(remembered):
        pass
    assert mode_of(config).active


def test_shadow_needs_no_database(config, monkeypatch):
    monkeypatch.setattr(deciding, "_DATABASE_WAIT", 0.05)
    with closing(sqlite3.connect(config.data_dir / "historian.db", isolation_level=None)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        assert "only this data folder knows" in choose(config, "shadow")
    assert not mode_of(config).active


@pytest.mark.parametrize("overwrites", [True, False])
def test_shadow_needs_no_room_on_the_disk(config, monkeypatch, overwrites):
    def write(path, mode, content, durable, real=json_file._write):
        if mode == "wb" or not overwrites:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(path, mode, content, durable)

    monkeypatch.setattr(json_file, "_write", write)
    assert ("every controller was put in shadow" in choose(config, "shadow")) != overwrites
    assert not mode_of(config).active
    if not overwrites:
        with pytest.raises(SidecutError, match="No space left"):
            choose(config, "active")


def test_what_cannot_be_is_refused(config):
    for name, mode, words in [
        ("spare", "active", "pi is active on sp"),
        ("pj", "shadow", "no controller 'pj'"),
        ("pi", "off", "shadow or active"),
    ]:
        with pytest.raises(InputError, match=words):
            choose(config, mode, name)
    with pytest.raises(InputError, match="within those of agent"):
        deciding.set_limits(config, "sp", 0, 101, "ann")


@pytest.mark.parametrize(
    ("stored", "plugin", "active"),
    [
        ("shadow", pi(), False),
        ("shadow", pi("renamed"), False),
        ("active", pi(mode="shadow"), True),
        ("active", pi(mode="shadow", cv="other_cv"), False),
    ],
)
def test_what_the_first_release_stored_by_name_still_holds(tmp_path, stored, plugin, active):
    config = configure(tmp_path, plugin)
    with open_historian(config) as historian:
        historian.controls.set("mode:pi", {"mode": stored, "loop": ["pi", ["cv", "sp"], ["sp"]]})
        historian.controls.set("configured:pi", {"mode": plugin["mode"]})
    assert mode_of(config, plugin["name"]).active == active
    with open_historian(config) as historian:
        share(historian, deciding.outlook(config)[0].decisions.values())
    # That historian alone, in a new data folder.
    assert not mode_of(config, plugin["name"]).active

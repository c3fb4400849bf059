"""The past follows a new name, and a much worse model waits for a person."""

import numpy as np
import pytest

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import build_config
from sidecut.agent.decisions import deciding
from sidecut.agent.errors import InputError
from sidecut.agent.historian.records import LabEntry, ModelVersion
from sidecut.agent.sdk import Trained, Window
from sidecut.agent.sdk.storage import pack, unpack
from sidecut.agent.training.job import Job, run_job
from sidecut.agent.training.promotion import Merits, objection
from sidecut.agent.training.renames import carry_over, find_renames, note_names
from tests.agent.decisions.sites import document, pi
from tests.postgres import cluster, postgres_url  # noqa: F401
from tests.rig import command, messages, output, running, still_plant, write_config
from tests.waiting import until

NOW = 1.7e9
NODES = {"temp": "T", "flow": "F", "sp": "SP"}


def sensor(name="pen", temp="temp", flow="flow", lab="pen", **more):
    inputs = {"inputs": [temp, flow], "derived": {"ratio": f"{temp} / {flow}"}}
    return {"name": name, "type": "soft_sensor", "model": "pls", "lab": lab} | inputs | more


@pytest.fixture(params=["sqlite", "postgres"])
def site(request, tmp_path):
    url = request.getfixturevalue("postgres_url") if request.param == "postgres" else None

    def configure(*plugins, tags=NODES, labs=("pen",)):
        tables = {"labs": {lab: {} for lab in labs}, "historian": {"url": url} if url else {}}
        return build_config(document(*plugins, tags=tags) | tables, tmp_path / "agent.toml")

    config = configure(sensor(), pi(cv="pen.value"))
    with open_historian(config) as historian:
        names = ["temp", "flow", "pen.value", "pi.sp"]
        historian.readings.import_rows([(np.array([NOW]), names, np.array([[1.0, 2, 3, 4]]))])
        historian.labs.add([LabEntry("pen", 85, NOW, NOW, "cli")])
        for name, plugin in config.plugins.items():
            payload = pack({"tags": list(plugin.tags)})
            historian.models.add(
                ModelVersion(name, plugin.fingerprint, NOW, "lab", "active"), payload
            )
            historian.states.save(name, plugin.fingerprint, NOW, payload)
        note_names(historian, config)
        historian.configure = configure
        yield historian


def follow(historian, config, told={}):  # noqa: B006
    carry_over(historian, config, find_renames(historian, config, told))
    assert not find_renames(historian, config)


def past(historian, tag):
    return historian.readings.history([tag], Window(rows=9), NOW + 9).columns[tag].tolist()


def test_everything_can_be_renamed_at_once(site):
    tags = {"heater": "T", "feed": "F", "heater_sp": "SP"}
    plugins = sensor("soft", "heater", "feed", "grade"), pi("loop", cv="soft.value", mv="heater_sp")
    config = site.configure(*plugins, tags=tags, labs=["grade"])
    with pytest.raises(InputError, match="run `sidecut rename pen grade`"):
        find_renames(site, config)
    site.readings.import_rows([(np.array([NOW + 1]), ["heater"], np.array([[1.5]]))])
    follow(site, config, {"pen": "grade"})
    site.readings.import_rows([(np.array([NOW + 2]), ["heater"], np.array([[1.7]]))])
    assert site.readings.tags() == ["feed", "heater", "loop.heater_sp", "soft.value"]
    assert [past(site, tag) for tag in site.readings.tags()] == [[2], [1, 1.5, 1.7], [4], [3]]
    assert [entry.property for entry in site.labs.list()] == ["grade"]
    for name, plugin in config.plugins.items():
        fingerprint, _, state = site.states.load(name)
        assert site.models.active()[name].fingerprint == fingerprint == plugin.fingerprint
        assert unpack(state) == unpack(site.models.payload(name, 1)) == {"tags": list(plugin.tags)}


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"temp": "F", "flow": "T"}, {"temp": [2], "flow": [1]}),
        ({"temp": "T2", "old_temp": "T", "flow": "F"}, {"temp": [1], "old_temp": []}),
        ({"temp": "F"}, {"temp": [1], "flow": [2]}),
        ({"one": "T", "two": "T"}, {"temp": [1], "one": []}),
    ],
)
def test_a_past_moves_only_where_the_node_leaves_no_doubt(site, tags, expected):
    follow(site, site.configure(tags=tags))
    assert {tag: past(site, tag) for tag in expected} == expected


def test_a_tag_that_comes_back_later_under_another_name_finds_its_past(site):
    note_names(site, site.configure(tags={"flow": "F"}))
    follow(site, site.configure(tags={"heater": "T"}))
    assert past(site, "heater") == [1]


def test_a_trial_can_take_the_name_of_what_it_replaces(site):
    trial = site.configure(sensor("trial", temp="spare"), tags={"spare": "T2", "flow": "F"})
    note_names(site, trial)
    site.readings.import_rows([(np.array([NOW + 1]), ["spare"], np.array([[9.0]]))])
    fingerprint = trial.plugins["trial"].fingerprint
    site.models.add(ModelVersion("trial", fingerprint, NOW, "lab", "active"), pack({"trial": 1}))
    follow(site, site.configure(sensor(), tags={"temp": "T2", "flow": "F"}))
    assert past(site, "temp") == [1, 9]
    assert unpack(site.models.payload("pen", site.models.active()["pen"].version)) == {"trial": 1}


def test_a_model_that_may_be_keyed_by_the_old_name_does_not_follow(site):
    old = site.models.active()["pen"]
    site.models.add(old, pack({"weights": {"temp": 1.0}}))
    follow(site, site.configure(sensor(temp="heater"), tags={"heater": "T", "flow": "F"}))
    assert site.models.active()["pen"].fingerprint == old.fingerprint


def test_a_rename_that_cannot_be_says_why(site):
    config = site.configure(sensor(), tags=NODES | {"new": "N"})
    for told, words in [
        ({"temp": "nowhere"}, "has nothing called 'nowhere'"),
        ({"temp": "new"}, "still has 'temp'"),
        ({"tmep": "new"}, "holds nothing under 'tmep'"),
    ]:
        with pytest.raises(InputError, match=words):
            find_renames(site, config, told)


@pytest.mark.parametrize(
    ("scores", "dropped", "words"),
    [
        ({"rmse": 1.4}, ["a"], ""),
        ({"rmse": 1.6}, [], "its rmse is 1.6, against 1"),
        ({"rmse": 9.0, "rmse_in_use": 8.0}, [], ""),
        ({"rmse": 1.0, "rmse_in_use": 0.5}, [], "against 0.5"),
        ({"rmse_level": 4.0}, [], "its rmse_level is 4"),
        ({"rmse": 0.5}, ["b"], "do without b"),
    ],
)
def test_what_counts_as_much_worse(scores, dropped, words):
    found = objection(Merits(scores, dropped), Merits({"RMSE": 1.0, "rmse_level": 2.0}, ["a"]))
    assert words in found and bool(found) == bool(words)


def test_a_model_that_lost_an_input_takes_over_in_shadow_only(tmp_path):
    def configure(temp, node, *more):
        inputs = [temp, "flow", *more]
        plugins = sensor(inputs=inputs, derived={}, max_delay="10s"), pi(cv="pen.value")
        tables = document(*plugins, tags={temp: node, "flow": "F", "sp": "SP", "new": "N"})
        return build_config(tables | {"labs": {"pen": {}}}, tmp_path / "agent.toml")

    def train(config):
        return run_job(Job.of(config, "pen", "manual", NOW + 900), historian)

    times = NOW + np.arange(900.0)
    table = np.repeat(np.random.default_rng(0).normal(size=(30, 2)), 30, axis=0)
    results = zip(
        85 + table[25::30] @ [5, 1] + np.sin(times[25::30]) / 9, times[25::30], strict=True
    )
    with open_historian(config := configure("temp", "T")) as historian:
        historian.readings.import_rows([(times, ["temp", "flow"], table)])
        historian.labs.add(
            [LabEntry("pen", v, t, t, "file", status="accepted") for v, t in results]
        )
        assert train(config).status == "active"
        assert train(configure("temp", "T", "new")).status == "active"
        held = train(config := configure("heater", "T2"))
        assert held.status == "rejected" and "has to do without heater" in held.reason
        deciding.set_mode(config.data_dir, lambda: config, "pi", "shadow", "ann")
        promoted = train(config)
        assert (promoted.status, promoted.data["dropped"]) == ("active", ["heater"])


def test_a_score_that_is_text_does_not_fail_the_training_of_a_closed_loop(tmp_path, monkeypatch):
    tables = document(sensor(), pi(cv="pen.value"), tags=NODES) | {"labs": {"pen": {}}}
    config = build_config(tables, tmp_path / "agent.toml")
    trained = Trained({}, scores={"rmse": 1.0, "kernel": "linear"})
    monkeypatch.setattr("sidecut.agent.training.job.fit", lambda *_: trained)
    with open_historian(config) as historian:
        versions = [run_job(Job.of(config, "pen", "manual", NOW), historian) for _ in range(2)]
    assert [(it.status, it.scores) for it in versions] == [("active", trained.scores)] * 2


async def test_a_running_agent_keeps_its_model_over_renames_and_shows_what_it_lacks(tmp_path):
    text = """
[scans.fast]
period = "200ms"
isolate = false
plugins = [{ name = "mean", type = "tests.probes:LabMean", lab = "pen", note = "steam" }]
"""
    async with still_plant() as dcs:
        path = write_config(tmp_path, dcs, text)
        assert await command("lab", "add", "pen", 80, "-c", path) == 0
        assert await command("train", "mean", "-c", path) == 0
        async with running(path) as agent:
            await until(lambda: output(agent, "mean.value") == 80)
            [warning] = agent.status()["plugins"]["mean"]["warnings"]
            assert "does without steam" in warning
            await until(lambda: agent.historian.controls.all("names"))
            path.write_text(path.read_text().replace('"mean"', '"soft"').replace("pen", "grade"))
            assert await command("reload", path) == 2
            assert await command("rename", "pen", "grade", "-c", path) == 0
            await until(lambda: output(agent, "soft.value") == 80)
    assert "mean: its model does without steam" in messages(tmp_path)
    assert "soft: model 1 is in use" in messages(tmp_path) and "afresh" not in messages(tmp_path)

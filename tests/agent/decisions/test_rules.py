"""What edits, renames and a second agent do to what a person decided."""

import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.decisions.file_rules import follow_renames
from sidecut.agent.decisions.ledger import Plant
from sidecut.agent.errors import InputError
from tests.agent.decisions.sites import TAGS, Site, configure, pi

RENAMED = {"temp": "PV", "other_cv": "PV2", "heater": "SP", "other_sp": "SP2"}
EDITS = {
    "nothing": ([pi()], {}),
    "plugin renamed": ([pi("new")], {}),
    "renamed and tuned": ([pi("new", gain=2)], {}),
    "tags renamed": ([pi(cv="temp", mv="heater")], {"tags": RENAMED}),
    "all renamed": ([pi("new", cv="temp", mv="heater")], {"tags": RENAMED, "server": "plc"}),
    "new address": ([pi()], {"url": "opc.tcp://127.0.0.1:2"}),
    "server renamed and moved": ([pi()], {"server": "plc", "url": "opc.tcp://127.0.0.1:2"}),
    "node spelled anew": ([pi("new", mv="heater")], {"tags": {"cv": "PV", "heater": "nsu=u;s=SP"}}),
    "another cv": ([pi(cv="other_cv")], {}),
    "a successor beside it": ([pi(mode="shadow"), pi("new", gain=2)], {}),
    "names swapped": ([pi(mode="shadow", gain=2), pi("spare")], {}),
}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize("edit", EDITS)
def test_shadow_and_limits_belong_to_the_loop(site, edit):
    assert site.run(pi(), pi("spare", "shadow", gain=2)) == ["pi"]
    site.ledger.set_limits(site.plant.book.addresses["sp"], (10, 20), "ann")
    assert site.choose("pi", "shadow") == []
    plugins, changes = EDITS[edit]
    for _ in range(2):
        assert site.run(*plugins, **changes) == []
        assert "set to shadow by ann" in site.reason(plugins[-1]["name"])
        assert site.ledger.limits(site.plant)[plugins[-1]["mv"]].limits == (10, 20)
    assert site.choose(plugins[-1]["name"], "active") == [plugins[-1]["name"]]
    assert site.run(*plugins, **changes) == [plugins[-1]["name"]]


def test_shadow_outlasts_the_removal_of_the_controller_and_its_tag(site):
    site.run(pi())
    site.choose("pi", "shadow")
    site.run(tags={"cv": "PV"})
    assert site.run(pi("new")) == []


def test_names_that_change_loops_leave_the_decisions_behind(site):
    assert site.run(pi("a"), pi("b", mv="other_sp")) == ["a", "b"]
    site.choose("a", "shadow")
    assert site.run(pi("b"), pi("a", mv="other_sp")) == ["a"]


@pytest.mark.parametrize("edit", list(EDITS)[:7:])
def test_the_files_active_outlasts_renames(site, edit):
    site.run(pi())
    plugins, changes = EDITS[edit]
    moved_away = edit == "server renamed and moved"
    assert site.run(*plugins, **changes) == ([] if moved_away else [plugins[0]["name"]])


@pytest.mark.parametrize(
    ("plugin", "changes", "stays"),
    [
        (pi(mode="shadow", gain=2), {}, True),
        (pi("new", "shadow"), {}, True),
        (pi(mode="shadow", cv="temp", mv="heater"), {"tags": RENAMED}, True),
        (pi("new", "shadow", gain=2), {}, False),
        (pi(mode="shadow", cv="other_cv"), {}, False),
        (pi(mode="shadow", mv="other_sp"), {}, False),
        (pi(mode="shadow"), {"url": "opc.tcp://127.0.0.1:2"}, False),
    ],
)
def test_a_persons_active_is_for_one_controller_on_the_same_nodes(site, plugin, changes, stays):
    site.run(pi(mode="shadow"))
    site.choose("pi", "active")
    assert bool(site.run(plugin, **changes)) == stays
    assert bool(site.run(pi(mode="shadow"))) == stays


@pytest.mark.parametrize("mode", ["active", "shadow"])
@pytest.mark.parametrize(
    "nodes", [{"sp": "SP3"}, {"cv": "PV3"}, {"sp": "SP2", "other_sp": "SP"}, {"other_cv": "PV3"}]
)
def test_active_ends_when_a_tag_is_pointed_at_another_node(site, mode, nodes):
    copy = {"name": "copy", "type": "tests.probes:Copy", "source": "other_cv"}
    plugins = copy, pi(mode=mode, setpoint="copy.value")
    site.run(*plugins)
    if mode == "shadow":
        site.choose("pi", "active")
    for _ in range(2):
        assert site.run(*plugins, tags=TAGS | nodes) == []
        assert f"{next(iter(nodes))} names another node" in site.reason("pi")
    site.choose("pi", "active")
    assert site.run(*plugins, tags=TAGS | nodes) == ["pi"]


def test_only_a_later_edit_of_the_mode_overrules_a_person(site):
    site.run(pi(mode="shadow"))
    site.choose("pi", "shadow")
    assert site.run(pi(), edited_at=time.time() - 60) == []
    assert site.run(pi()) == []
    site.run(pi(mode="shadow"))
    assert site.run(pi()) == ["pi"]
    site.choose("pi", "active")
    assert site.run(pi(mode="shadow"), edited_at=1) == []


def test_the_file_can_hand_a_loop_over_but_not_take_it_from_a_person(site):
    site.run(pi(), pi("b", "shadow", gain=2))
    assert site.run(pi(mode="shadow"), pi("b", gain=2)) == ["b"]
    with pytest.raises(InputError, match="b is active on sp"):
        site.choose("pi", "active")
    assert site.choose("pi", "shadow") == ["b"]
    site.choose("b", "shadow")
    site.choose("pi", "active")
    assert (site.run(pi(mode="shadow"), pi("b", gain=2)), site.conflicts) == (["pi"], [])
    site.run(pi(mode="shadow"), pi("b", "shadow", gain=2))
    assert site.run(pi(mode="shadow"), pi("b", gain=2)) == ["pi"]
    assert site.conflicts == ["b cannot be active: pi is active on sp; put it in shadow first"]


@pytest.mark.parametrize("edited", [[pi(mode="shadow")], [pi(mode="shadow"), pi("b", gain=2)], []])
def test_a_standby_with_an_old_file_takes_over_in_shadow(tmp_path, edited):
    first, second = Site(tmp_path), Site(tmp_path)
    for site in (first, second):
        site.run(pi(), pi("b", "shadow", gain=2))
    first.run(*edited)
    second.hear_from(first)
    assert second.run(pi(), pi("b", "shadow", gain=2)) == []


@pytest.mark.parametrize(
    ("plugin", "changes", "takes_over"),
    [
        (pi(), {"high": 50}, False),
        (pi(cv="other_cv"), {}, False),
        (pi(gain=2), {}, True),
        (pi(), {"url": "opc.tcp://127.0.0.1:2"}, True),
    ],
)
def test_a_standby_does_not_bring_back_old_limits_or_tags(tmp_path, plugin, changes, takes_over):
    first, second = Site(tmp_path), Site(tmp_path)
    for site in (first, second):
        site.run(pi())
    assert first.run(plugin, **changes) == ["pi"]
    second.hear_from(first)
    assert bool(second.run(pi())) == takes_over


@pytest.mark.parametrize("nodes", [{"sp": "SP3"}, {"cv": "PV3"}])
def test_a_new_name_does_not_hide_that_a_tag_was_pointed_elsewhere(site, nodes):
    site.run(pi())
    assert site.run(pi("new", gain=2), tags=TAGS | nodes) == []


def test_shadow_for_the_next_controller_stops_a_handover_that_was_saved_before(site):
    site.run(pi(), pi("b", "shadow", gain=2))
    site.choose("b", "shadow")
    for edited_at in (time.time() - 60, None):
        assert site.run(pi(mode="shadow"), pi("b", gain=2), edited_at=edited_at) == []


def test_a_restored_folder_does_not_take_an_old_edit_for_a_new_one(site):
    site.run(pi(mode="shadow"))
    site.ledger.doubt = "it was restored"
    assert site.run(pi(), edited_at=time.time() - 60) == []


@pytest.mark.parametrize("mode", ["shadow", "active"])
def test_a_loop_that_a_person_moves_to_another_node_keeps_its_restrictions(site, mode):
    site.run(pi())
    site.choose("pi", mode)
    site.ledger.set_limits(site.plant.book.addresses["sp"], (10, 20), "ann")
    plugin, tags = pi(mv="heater"), {"cv": "PV", "heater": "SP3"}
    follow_renames(site.ledger, Plant.of(configure(Path(), plugin, tags=tags)), {"sp": "heater"})
    assert site.run(plugin, tags=tags) == []
    assert site.ledger.limits(site.plant)["heater"].limits == (10, 20)


def test_a_shadow_that_arrives_late_outranks_what_the_file_gave_meanwhile(tmp_path):
    first, second = Site(tmp_path), Site(tmp_path)
    for site in (first, second):
        site.run(pi())
    first.choose("pi", "shadow")
    assert second.run(pi("new", gain=2)) == ["new"]
    second.hear_from(first)
    assert second.active == []


def test_a_clock_that_was_ahead_does_not_outrank_later_decisions(site, monkeypatch):
    site.run(pi())
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: 2**62)
        site.choose("pi", "active")
    assert site.choose("pi", "shadow") == []


files = st.tuples(
    st.permutations(["a", "b", "c"]),
    st.sampled_from([1, 2]),
    st.sampled_from(["sp", "heater"]),
    st.sampled_from([{}, {"server": "plc"}, {"url": "opc.tcp://127.0.0.1:2"}]),
    st.booleans(),
)


@settings(max_examples=40)
@given(st.lists(st.one_of(files, st.sampled_from(["shadow", "active", "takeover"])), max_size=12))
def test_no_edit_but_of_the_mode_lifts_a_persons_shadow(steps):
    def run(site, names=("a", "b"), gain=1, mv="sp", changes={}, spare=False):  # noqa: B006
        plugins = [pi(names[0], gain=gain, mv=mv), pi(names[1], "shadow", gain=9, mv=mv)]
        site.file = (names, gain, mv, changes, spare)
        return site.run(*plugins[: 1 + spare], tags={"cv": "PV", mv: "SP"}, **changes)

    site, standby, chosen = Site(Path()), Site(Path()), "active"
    assert run(site) == run(standby) == ["a"]
    for step in steps:
        if step == "takeover":
            standby.hear_from(site)
            site, standby = standby, site
            run(site, *site.file)
        elif isinstance(step, str):
            for name in site.active:
                site.choose(name, "shadow")
            assert bool(site.choose(site.file[0][0], chosen := step)) == (step == "active")
        else:
            run(site, *step)
        assert len(site.active) <= (chosen == "active")

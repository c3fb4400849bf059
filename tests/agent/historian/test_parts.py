"""Labs, models, states, controls, users, events and the lease."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from sidecut.agent.errors import InputError
from sidecut.agent.historian.records import Event, LabEntry, ModelVersion, Token, User
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import HOUR, START, load, sql
from tests.waiting import wait_for

LAB = LabEntry("pen", 85.0, START, START + HOUR, "file")
MODEL = ModelVersion("pen", "abc", START, "lab", "active")


def add(historian, **changes):
    return historian.labs.add([replace(LAB, **changes)])[0]


def statuses(historian):
    return [(entry.value, entry.status) for entry in historian.labs.list()]


def test_a_lab_result_comes_back_as_it_went_in(historian):
    entry, outcome = add(historian, censored="<", sample_id="Ö'; --", user="ana", value=0.1 + 0.2)
    assert outcome == "added"
    assert historian.labs.list() == [entry] == [historian.labs.get(entry.id)]
    assert historian.labs.get(10**30) is None


def test_the_same_value_again_adds_nothing_even_after_it_was_rejected(historian):
    first, _ = add(historian)
    historian.labs.set_status(first.id, "rejected", "typo")
    revision = historian.labs.revision()
    for source in ("file", "cli"):
        again, outcome = add(historian, source=source, reported_at=START + 2 * HOUR)
        assert (again.id, again.status, outcome) == (first.id, "rejected", "repeated")
    assert historian.labs.revision() == revision


def test_a_correction_supersedes_and_only_a_person_can_undo_it(historian):
    add(historian)
    assert add(historian, value=58.0)[1] == "corrected"
    assert add(historian)[1] == "repeated"
    assert statuses(historian) == [(85, "superseded"), (58, "new")]
    assert add(historian, source="cli")[1] == "corrected"
    assert statuses(historian) == [(85, "superseded"), (58, "superseded"), (85, "new")]
    assert add(historian)[0].status == "new"


def test_a_result_reported_earlier_does_not_replace_its_correction(historian):
    add(historian)
    add(historian, value=70.0, reported_at=START + 1)
    assert statuses(historian) == [(85, "new"), (70, "superseded")]


def test_a_result_is_known_at_the_instant_it_was_reported(historian):
    assert add(historian, reported_at=START + 0.0009)[0].reported_at == START


@pytest.mark.parametrize("bad", [{"value": math.nan}, {"value": math.inf}, {"sampled_at": 1e18}])
def test_labs_are_added_all_or_none(historian, bad):
    with pytest.raises(InputError):
        historian.labs.add([LAB, replace(LAB, property="other", **bad)])
    assert historian.labs.list() == []


def test_status_is_compare_and_set_and_keeps_the_estimate(historian):
    entry, _ = add(historian, user="ana")
    before = historian.labs.revision()
    assert historian.labs.set_status(entry.id, "held", "far", estimate=80.5, expect="new")
    assert not historian.labs.set_status(entry.id, "accepted", "", expect="new")
    assert historian.labs.set_status(entry.id, "accepted", "", user="bo")
    assert historian.labs.revision() == before + 2
    query = "SELECT status, estimate, entered_by, judged_by FROM lab_results WHERE agent = :agent"
    assert sql(historian, query) == [("accepted", 80.5, "ana", "bo")]


def test_labs_are_listed_newest_in_sampling_order(historian):
    for hour in (3, 1, 2):
        add(historian, sampled_at=START - hour * HOUR, value=hour)
    add(historian, property="flash", status="held")
    assert [entry.value for entry in historian.labs.list("pen", limit=2)] == [2, 1]
    assert len(historian.labs.list(since=START - HOUR)) == 2
    assert [entry.property for entry in historian.labs.list(status="held")] == ["flash"]


def test_writers_at_once_store_a_result_once_and_number_models_in_turn(historian):
    with ThreadPoolExecutor(4) as pool:
        outcomes = list(pool.map(lambda _: add(historian)[1], range(8)))
        models = list(pool.map(lambda _: historian.models.add(MODEL, b"x"), range(8)))
    assert outcomes.count("added") == 1
    assert sorted(model.version for model in models) == list(range(1, 9))
    assert [model.status for model in historian.models.list()] == ["active"] + ["retired"] * 7


def test_a_pinned_model_stays_until_unpinned_or_its_settings_change(historian):
    models = historian.models
    models.add(MODEL, b"\0one")
    models.add(MODEL, b"two")
    models.activate("pen", 1)
    third = models.add(MODEL, b"three")
    assert (third.status, third.reason) == ("rejected", "version 1 is pinned")
    assert models.payload("pen", models.active()["pen"].version) == b"\0one"
    models.unpin("pen")
    assert models.add(MODEL, b"").status == "active"
    models.activate("pen", 1)
    assert models.add(replace(MODEL, fingerprint="other"), b"").status == "active"
    assert [model.version for model in models.list("pen") if model.status == "active"] == [5]
    with pytest.raises(InputError, match="no model version 9"):
        models.activate("pen", 9)


def test_scores_are_stored_as_strict_json(historian):
    scores = {"rmse": np.float32(0.5), "r2": math.nan, "folds": np.arange(2)}
    historian.models.add(replace(MODEL, scores=scores), b"")
    assert historian.models.active()["pen"].scores == {"rmse": 0.5, "r2": None, "folds": [0, 1]}


def test_pruning_spares_the_active_model_and_the_newest_of_each_status(historian):
    for status in ["active"] * 4 + ["rejected"] * 3:
        historian.models.add(replace(MODEL, status=status), b"x")
    historian.models.activate("pen", 1)
    assert historian.models.prune(keep=2) == 2
    assert all(historian.models.payload("pen", version) == b"x" for version in (1, 3, 4, 6, 7))
    with pytest.raises(InputError, match="only its scores"):
        historian.models.activate("pen", 2)


def test_states_and_controls_keep_the_last_value(historian):
    assert historian.states.load("pen") is None
    historian.states.save("pen", "a", START, b"1")
    historian.states.save("pen", "b", START + 0.25, b"2")
    assert historian.states.load("pen") == ("b", START + 0.25, b"2")
    for key, value in [("x", {"mode": "active"}), ("x", {"max": 0.1}), ("y", {})]:
        historian.controls.set(key, value)
    assert historian.controls.all("x", "z") == {"x": {"max": 0.1}}


def test_removing_a_user_removes_their_tokens(historian):
    users = historian.users
    users.save(User("ana", "viewer", "h1"))
    users.save(User("ana", "engineer", "h2"))
    tokens = [Token(f"t{number}", "ana", "lims", START + number) for number in range(2)]
    for token in tokens:
        users.add_token(token)
    assert users.list() == [users.get("ana")] == [User("ana", "engineer", "h2")]
    assert users.tokens("ana") == tokens
    assert users.remove_token("t0") and users.token("t1") == tokens[1]
    assert users.remove("ana") and not users.remove("ana")
    assert users.tokens() == []
    with pytest.raises(InputError, match="no user 'ana'"):
        users.add_token(tokens[0])


def test_events_are_filtered_and_text_stays_text(historian):
    events = [
        Event(START, "info", "scan", "100% DONE"),
        Event(START + 1, "error", "link", "1000 done'); DROP TABLE x", "ana"),
    ]
    for event in events:
        historian.events.add(event)
    assert historian.events.list() == events[::-1]
    assert historian.events.list(text="0% done") == historian.events.list(end=START + 1)
    assert historian.events.list(severity="error", start=START + 1) == [events[1]]
    assert historian.events.list(limit=1) == [events[1]]


def test_one_holder_has_the_lease_until_it_is_released_or_runs_out(historian):
    lease = historian.lease
    with ThreadPoolExecutor(4) as pool:
        won = list(pool.map(lambda holder: lease.acquire(holder, 600), "abcd"))
    assert won.count(True) == 1
    holder = "abcd"[won.index(True)]
    lease.release("other")
    assert lease.acquire(holder, 600) and not lease.acquire("other", 600)
    lease.release(holder)
    assert lease.acquire("other", 0.05)
    wait_for(lambda: lease.acquire(holder, 600))


def test_agents_that_share_a_database_do_not_see_each_other(historian, settings, tmp_path):
    entry, _ = add(historian)
    historian.models.add(MODEL, b"")
    historian.controls.set("x", {})
    load(historian, [START + 5], flow=[1])
    assert historian.lease.acquire("a", 600)
    with closing(Historian(settings, tmp_path, historian.database.agent + "b")) as other:
        assert other.labs.list() == other.models.list() == other.readings.tags() == []
        assert not other.labs.set_status(entry.id, "rejected", "")
        assert other.controls.all() == {} and other.lease.acquire("b", 600)
        assert add(other)[1] == "added" and other.models.add(MODEL, b"").version == 1
        assert load(other, [START], flow=[2]).added == 1
        assert other.readings.newest_time() == START
        assert other.readings.value_at("flow", START + 5, 60) == 2
    assert historian.readings.value_at("flow", START + 5, 60) == 1

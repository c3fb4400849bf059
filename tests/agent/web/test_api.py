import asyncio
import csv
import io
import json
import time
import zipfile

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from sidecut.agent.decisions.deciding import outlook
from sidecut.agent.decisions.ledger import Plant
from sidecut.agent.historian.records import Event, LabEntry, ModelVersion, WriteAttempt
from sidecut.agent.web.api import logs
from tests.agent.web.support import ODD, PASSWORD, bearer, open_console, write_status
from tests.postgres import cluster, postgres_url  # noqa: F401

JSON = {"Content-Type": "application/json"}


async def post_lab(client, **fields):
    body = {"property": "density", "sampled_at": "2024-03-01T08:00Z"} | fields
    return await client.post("/api/labs", json=body, headers=bearer("operator"))


async def test_lab_results_are_added_repeated_corrected_held_and_judged(client):
    first = await post_lab(client, value=800.5)
    assert (first.status_code, first.json()["status"]) == (201, "accepted")
    assert (first.json()["sampled_at"], first.json()["user"]) == (1709280000, "operator")
    assert (await post_lab(client, value="800,5")).status_code == 200
    held = (await post_lab(client, value="<20", sample_id=ODD)).json()
    assert (held["outcome"], held["status"], held["censored"]) == ("corrected", "held", "<")
    assert (await post_lab(client, value=800.5)).json()["status"] == "superseded"

    url, verdict = f"/api/labs/{held['id']}", {"status": "accepted", "reason": "checked twice"}
    assert (await client.patch(url, json=verdict, headers=bearer("operator"))).is_success
    [result] = (await client.get("/api/labs?status=accepted")).json()["results"]
    assert (result["value"], result["reason"], result["sample_id"]) == (20, "checked twice", ODD)
    missing = await client.patch(f"/api/labs/{10**30}", json=verdict, headers=bearer("operator"))
    assert missing.status_code == 404


async def test_a_lab_result_in_another_unit_is_held(client):
    held = (await post_lab(client, value=800, unit="lb/ft3")).json()
    assert (held["status"], held["unit"]) == ("held", "lb/ft3") and "held_for" not in held
    assert (await post_lab(client, value=800, unit="kg/m³")).json()["status"] == "accepted"


async def test_a_bad_lab_result_is_refused_with_its_cause(client):
    for fields, cause in (
        ('"value": NaN', "value: expected a number"),
        ('"value": 1e999', "value: expected a number"),
        ('"value": 1' + "0" * 400, "value: expected a number"),
        ('"value": true', "value: expected a number"),
        ('"value": "high"', "is not a number"),
        ('"value": 800, "sampled_at": 1709280000000', "sampled_at: expected seconds"),
        ('"value": 800, "sampled_at": "nan"', "sampled_at: expected seconds"),
        ('"value": 800, "sampled_at": 45352.3', "is that a slip?"),
        ('"value": 800, "sampled_at": "2150-01-01 00:00"', "in the future"),
        ('"value": 800, "sample_id": "a\\u0000"', "sample_id: expected one line"),
        ('"value": 800, "sample_id": "\\ud800"', "sample_id: "),
        ('"value": 800, "sampled": 1', "sampled: extra inputs"),
        ('"value": 800, "property": "densty"', "did you mean"),
        ('"value": ', "not valid JSON"),
    ):
        body = f'{{"property": "density", {fields}}}'
        answer = await client.post("/api/labs", content=body, headers=JSON | bearer("operator"))
        assert answer.status_code == 422 and cause in answer.json()["error"], fields
    assert client.console.historian.labs.list() == []


def test_no_input_makes_the_console_fail(tmp_path):
    anything = st.one_of(
        st.floats(),
        st.integers(),
        st.text(st.characters(codec=None, exclude_categories=()), max_size=20),
        st.sampled_from([None, [], "density", ODD, "-1e400", "0001-01-01 00:00", "9999-12-31", ""]),
    )
    with asyncio.Runner() as runner:
        opened = open_console(tmp_path)
        client = runner.run(opened.__aenter__())
        client.headers.update(JSON | bearer("engineer"))

        @settings(max_examples=40)
        @given(anything, anything)
        def check(one, other):
            text, more = (str(it).encode(errors="replace").decode() for it in (one, other))
            lab = {"property": "density", "value": one, "sampled_at": other}
            limits = {"tag": ODD, "min": one, "max": other}
            for request in (
                client.post("/api/labs", content=json.dumps(lab)),
                client.put("/api/limits", content=json.dumps(limits)),
                client.get("/api/trend", params={"tag": text, "end": more}),
                client.get("/api/events", params={"text": text, "start": more}),
            ):
                assert runner.run(request).status_code < 500

        check()
        runner.run(opened.__aexit__(None, None, None))


async def test_limits_narrow_never_widen_and_warn_before_they_stop_the_moves(client):
    async def put(low, high, **more):
        body = {"tag": ODD, "min": low, "max": high} | more
        answer = await client.put("/api/limits", json=body, headers=bearer("engineer"))
        config = client.console.config
        decision = outlook(config)[0].limits(Plant.of(config)).get(ODD)
        limits = decision and decision.limits
        return answer.status_code, limits and dict(zip(("min", "max"), limits, strict=True))

    assert await put(-1, 50, force=True) == (422, None)
    assert await put(60, 50) == (422, None)
    assert await put(50, 60) == (409, None)
    assert await put(40, 60) == (200, {"min": 40, "max": 60})
    assert await put(50, 60, force=True) == (200, {"min": 50, "max": 60})
    assert await put(0, 100) == (200, None)


async def test_tags_are_searched_and_a_trend_keeps_its_spike_and_gap(client):
    readings = client.console.historian.readings
    names = [f"FI{number:04}.PV" for number in range(2000)]
    readings.import_rows([(np.array([1e9]), names, np.ones((1, len(names))))])
    times, values = 1.7e9 + 600.0 * np.arange(20_000), np.zeros((20_000, 1))
    values[12_345], values[5000:6000] = 9.0, np.nan
    readings.import_rows([(times, [ODD], values)])

    found = (await client.get("/api/tags?search=pv fi012&limit=3")).json()
    assert (found["matches"], found["tags"][0]["name"], len(found["tags"])) == (10, "FI0120.PV", 3)
    wanted = {"tag": [ODD, "level"], "start": times[0], "end": times[-1], "points": 300}
    odd, level = (await client.get("/api/trend", params=wanted)).json()["series"]
    assert len(odd["times"]) <= 300 and None in odd["values"]
    assert odd["times"][odd["values"].index(9)] == times[12_345]
    assert level == {"tag": "level", "unit": "m", "times": [], "values": []}


async def test_the_estimate_beside_a_result_is_the_one_from_before_it_was_known(client):
    times = 1709280000 + np.array([-10.0, 0.0, 10.0])
    rows = (times, ["sensor.value"], np.array([[790.0], [799.0], [800.0]]))
    client.console.historian.readings.import_rows([rows])
    await post_lab(client, value=800, reported_at=times[1])
    # A newer result that is not this plugin's must not use the limit up.
    client.console.historian.labs.add([LabEntry("colour", 1, times[2], times[2], "cli")])
    [result] = (await client.get("/api/labs?plugin=sensor&limit=1")).json()["results"]
    assert result["estimate"] == 790


async def test_exports_are_filtered_whole_and_hold_no_formula(client, monkeypatch):
    historian = client.console.historian
    attempts = [WriteAttempt(1e9 + n, ODD, "hold", n, None, "blocked", "+why") for n in range(3)]
    with historian.database.writing() as connection:
        shadow = WriteAttempt(2e9, ODD, "hold", 1.0, None, "shadow")
        historian.writes.add_within(connection, [*attempts, shadow])
    historian.events.add(Event(1e9, "warning", ODD, ODD))

    wanted = {"outcome": "blocked", "start": 1e9 + 1, "tag": ODD}
    text = (await client.get("/api/writes", params=wanted | {"format": "csv"})).text
    rows = list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))
    assert [(row["tag"], row["reason"]) for row in rows] == [(f"'{ODD}", "'+why")] * 2
    book = zipfile.ZipFile(io.BytesIO((await client.get("/api/events?format=xlsx")).content))
    sheet = book.read("xl/worksheets/sheet1.xml")
    assert b"=cmd" in sheet and b"<f>" not in sheet
    assert (await client.get("/api/writes?limit=3")).json()["more"] is True
    monkeypatch.setattr(logs, "MOST_ROWS", 3)
    assert "narrow the filters" in (await client.get("/api/writes?format=csv")).json()["error"]


async def test_the_active_model_is_always_listed_and_an_unfit_one_is_not_pinned(client):
    for status in ("active", "rejected", "rejected"):
        client.console.historian.models.add(ModelVersion("sensor", "old", 1e9, "lab", status), b"")
    models = (await client.get("/api/plugins/sensor/models?limit=1")).json()["models"]
    assert [(m["version"], m["fits_settings"]) for m in models] == [(3, False), (1, False)]
    url = "/api/plugins/sensor/pin"
    answer = await client.put(url, json={"version": 2}, headers=bearer("engineer"))
    assert answer.status_code == 422 and "other settings" in answer.json()["error"]
    assert (await client.get("/api/plugins/nobody/models")).status_code == 404


async def test_health_is_honest(client):
    down = {"dcs": {"connected": False, "reason": "refused"}}
    for changes, expected in (
        ({}, (200, "ok")),
        ({"links": down}, (200, "degraded")),
        ({"scan": {"fault": "hold is bad"}}, (200, "degraded")),
        ({"state": "standby", "scans": {}, "plugins": {}}, (200, "standby")),
        ({"scan": {"last_time": time.time() - 40}}, (503, "down")),
        ({"scan": {"last_time": None}}, (503, "down")),
        ({"scans": {}}, (503, "down")),
        ({"state": "stopped"}, (503, "down")),
        ({"written_at": time.time() - 20}, (503, "down")),
    ):
        write_status(client.console.config, **changes)
        answer = await client.get("/healthz")
        assert (answer.status_code, answer.json()["status"]) == expected, changes
        assert f"\nsidecut_up {float(answer.is_success)}" in (await client.get("/metrics")).text
    stale = (await client.get("/api/status")).json()
    assert (stale["state"], stale["plugins"]["hold"]["quality"]) == ("unresponsive", None)


async def test_metrics_keep_names_as_labels(client):
    samples = {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families((await client.get("/metrics")).text)
        for sample in family.samples
    }
    assert samples["sidecut_plugin_output", ODD, "hold"] == 41
    assert samples["sidecut_scans_total", "main"] == 7
    assert samples["sidecut_controller_active", "hold"] == 0


async def test_it_answers_while_the_database_is_down(tmp_path, cluster, postgres_url):  # noqa: F811
    tables = {"historian": {"url": postgres_url}, "web": {"host": "0.0.0.0"}}
    async with open_console(tmp_path, **tables) as client:
        client.headers.update(bearer("operator"))
        cluster.stop()
        try:
            for answer in (await post_lab(client, value=800), await client.get("/api/events")):
                assert answer.status_code == 503
                assert "cannot use the historian" in answer.json()["error"]
            assert (await client.get("/api/status")).json()["historian"]["ok"] is False
            assert "sidecut_historian_up 0.0" in (await client.get("/metrics")).text
            stranger = await client.get("/api/events", headers=bearer("nobody"))
            assert stranger.status_code == 503 and "postgres" not in stranger.text
            assert (await client.get("/healthz", headers=bearer("nobody"))).is_success
            login = {"name": "viewer", "password": PASSWORD}
            assert (await client.post("/api/session", json=login)).is_success
        finally:
            cluster.start()
        client.console.user_cache.start()
        while client.console.user_cache.trouble:
            await asyncio.sleep(0.02)
        assert (await post_lab(client, value=800)).status_code == 201

import base64
import json
import re
from pathlib import Path

import numpy as np
import pytest

from sidecut.agent.config.load import build_config
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.replay import report
from sidecut.agent.replay.engine import Outcome
from sidecut.agent.replay.recorded_plant import RecordedPlant
from sidecut.agent.replay.scoring import compare
from sidecut.agent.sdk import History, Trained
from tests.agent.web.browser import chromium, watched_page

ODD = '</script><b onclick="x()">%{y} & <!--'
ROWS, SPIKE = 50_000, 31_234


@pytest.fixture(scope="module")
def arguments():
    plugins = [
        {"name": "pen", "type": "soft_sensor", "inputs": [ODD], "lab": "lab <i>"},
        {"name": "hold", "type": "pi", "cv": ODD, "setpoint": 0, "mv": "valve"}
        | {"gain": 1, "reset_time": "1h"},
    ]
    document = {
        "labs": {"lab <i>": {"unit": "<a href='x'>mm</a>"}},
        "scans": {"main": {"period": "60s", "plugins": plugins}},
    }
    config = build_config(document, Path("agent.toml"), replay=True)
    times = 1.7e9 + 60.0 * np.arange(ROWS)
    wave = np.sin(np.arange(ROWS) / 900)
    value = 80 + 5 * wave
    value[SPIKE], value[20_000:21_000] = 123.0, np.nan
    labs = [
        LabEntry("lab <i>", 80.5 + 5 * wave[row], times[row], times[row] + 600, "file", status=it)
        for row in range(100, ROWS, 400)
        for it in ["held" if row == 4100 else "accepted"]
    ]
    outcome = Outcome(
        RecordedPlant(History(times[-1], times, {ODD: wave, "valve": wave})),
        times[0],
        rows=list(range(ROWS)),
        outputs={"pen.value": value, "pen.low": value - 2, "pen.high": value + 2}
        | {"hold.valve": 2 * wave, f"hold.{ODD}_setpoint": 0 * wave},
        labs={"lab <i>": labs},
        models={"pen": Trained({}, tables={"Inputs": [{"input": ODD, "gain": float("nan")}]})},
    )
    return config, ODD, outcome, compare(config, outcome)


def test_it_opens_offline_keeps_text_as_text_and_shows_detail_when_zoomed(arguments, tmp_path):
    file = tmp_path / "report.html"
    file.write_text(report.render(*arguments), encoding="utf-8")
    estimate = "document.querySelector('.plot').data.find(trace => trace.name === 'pen')"
    with chromium() as browser, watched_page(browser, file.as_uri()) as page:
        page.goto(file.as_uri())
        page.wait_for_selector("body[data-drawn]")
        assert page.inner_text("h1") == f"Replay of {ODD}"
        assert page.locator("b, i, a").count() == 0
        assert {ODD, "lab, held", "hold the last lab", "interval of pen"} <= set(
            page.locator(".legendtext, .legend2text").all_text_contents()
        )
        assert page.locator(".ytitle").first.text_content() == "<a href='x'>mm</a>"
        name, _, rmse, *_ = page.locator("table tr").nth(1).locator("td").all_inner_texts()
        assert (name, rmse) == ("pen", "0.5")

        drawn = page.evaluate(f"{estimate}.y")
        assert len(drawn) < 3000 and 123 in drawn and None in drawn
        zoom = {"xaxis.range[0]": "2023-11-20 00:00", "xaxis.range[1]": "2023-11-20 05:00"}
        page.evaluate("zoom => { Plotly.relayout(document.querySelector('.plot'), zoom) }", zoom)
        for _ in range(600):
            if page.evaluate(f"{estimate}.y.length") != len(drawn):
                break
            page.wait_for_timeout(50)
        assert page.evaluate(f"{estimate}.y.length") == 302  # Each scan, and one on either side.


def test_a_very_long_replay_is_merged_without_losing_a_spike(arguments, monkeypatch):
    monkeypatch.setattr(report, "MOST_VALUES", 40_000)
    page = report.render(*arguments)
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    values = np.frombuffer(base64.b64decode(data["labs"][0]["estimates"][0]["values"]), "<f4")
    times = np.frombuffer(base64.b64decode(data["times"]), "<f8")
    assert len(values) == len(times) == 5000
    assert abs(times[np.nanargmax(values)] - (1.7e9 + 60 * SPIKE)) < 20 * 60
    assert np.nanmax(values) == 123
    assert "Of every 20 scans" in page

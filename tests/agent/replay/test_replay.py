import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.config.load import build_config
from sidecut.agent.errors import InputError
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.replay.baselines import hold_last_lab, pls_with_bias
from sidecut.agent.replay.engine import replay
from sidecut.agent.replay.recorded_plant import hold_values
from sidecut.agent.replay.scoring import compare
from sidecut.agent.sdk import History, LabResult
from sidecut.agent.times import format_time

ORIGIN = 1_700_000_040.0
TIMES = ORIGIN + 60.0 * np.arange(520)
SENSOR = {"name": "pen", "type": "soft_sensor", "inputs": ["a", "b"], "lab": "pen"}
MEAN = {"name": "mean", "type": "tests.probes:LabMean", "lab": "pen"}
COPY = {"name": "copy", "type": "tests.probes:Copy", "source": "a"}
RAMP = History(0.0, TIMES, {"a": 100.0 + np.arange(len(TIMES))})


def configured(*plugins, period="60s", **tables):
    scans = {"main": {"period": period, "plugins": list(plugins)}} | tables.pop("scans", {})
    document = {"labs": {"pen": {}}, "scans": scans} | tables
    return build_config(document, Path("agent.toml"), replay=True)


def plant():
    random = np.random.default_rng(0)
    a, b = np.cumsum(random.normal(size=(2, len(TIMES))), axis=1)
    truth = 80 + a - 0.5 * b + random.normal(0, 0.1, len(TIMES))
    labs = [entry(row, row + 7, truth[row]) for row in range(0, len(TIMES) - 7, 12)]
    return History(0.0, TIMES, {"a": a, "b": b}), labs


def entry(sampled, reported, value, **more):
    return LabEntry("pen", value, TIMES[sampled], TIMES[reported], "file", **more)


def test_spoiling_the_future_leaves_earlier_estimates_unchanged():
    history, labs = plant()
    cut = 460
    clean = replay(configured(SENSOR), history, labs, TIMES[400])
    spoiled = replay(
        configured(SENSOR),
        replace(
            history,
            columns={t: np.where(TIMES[cut] < TIMES, 9e3, c) for t, c in history.columns.items()},
        ),
        [replace(lab, value=-5) if lab.reported_at > TIMES[cut] else lab for lab in labs],
        TIMES[400],
    )
    for name, column in clean.outputs.items():
        assert np.isfinite(column).all()
        assert np.array_equal(column[: cut - 399], spoiled.outputs[name][: cut - 399])
        assert not np.array_equal(column, spoiled.outputs[name])


def test_a_result_counts_from_its_reporting_time_until_corrected_or_withdrawn():
    labs = [
        entry(0, 1, 80),
        entry(11, 13, 90),
        entry(11, 14, 90),
        entry(11, 15, 100),
        entry(5, 16, 60),
        entry(11, 17, 90, status="withdrawn"),
        entry(11, 18, np.nan, status="withdrawn"),
    ]
    outputs = replay(configured(MEAN), RAMP, labs, TIMES[12]).outputs
    assert list(outputs["mean.last"][:7]) == [80, 90, 90, 100, 100, 100, 60]
    assert list(outputs["mean.value"][:7]) == [80, 85, 85, 90, 80, 80, 70]


def test_no_result_is_scored_by_a_scan_that_knew_it():
    config = configured(MEAN)
    outcome = replay(config, RAMP, [entry(0, 0, 80), entry(20, 20, 90)], TIMES[10])
    [comparison] = compare(config, outcome)
    assert [row[:3] for row in comparison.table()] == [
        ["mean", 1, 10],
        ["hold the last lab", 1, 10],
        ["PLS + bias", 0, None],
    ]


def test_the_period_and_the_rows_need_not_match():
    assert list(replay(configured(COPY, period="5min"), RAMP, [], TIMES[505]).rows) == [
        505,
        510,
        515,
    ]
    quick = replay(configured(COPY, period="1s"), RAMP, [], TIMES[517])
    assert quick.rows == [517, 518, 519] and "once for each row" in quick.notes[0]


def test_a_plugin_gets_the_windows_of_the_period_it_runs_at():
    hourly = replace(RAMP, times=ORIGIN + 60 * (TIMES - ORIGIN))
    with pytest.raises(InputError, match="does not suit rows that are 60min apart"):
        replay(configured(SENSOR | {"max_delay": "30min"}), hourly, [], hourly.times[-1])


def test_held_results_are_not_hidden_from_the_score():
    config = configured(MEAN, labs={"pen": {"tolerance": 5}})
    labs = [entry(0, 0, 80), entry(20, 21, 81), entry(30, 31, 180.5)]
    [comparison] = compare(config, replay(config, RAMP, labs, TIMES[10]))
    assert comparison.table()[0][:3] == ["mean", 1, 1]
    assert "were right, the RMSE is: mean 70.7" in comparison.remark()


def test_a_slower_scan_feeds_a_faster_one():
    slow = {"slow": {"period": "3min", "plugins": [COPY | {"name": "first"}]}}
    config = configured(COPY | {"source": "first.value"}, scans=slow)
    outputs = replay(config, RAMP, [], TIMES[515]).outputs
    assert list(outputs["copy.value"]) == list(outputs["first.value"]) == [615] * 3 + [618] * 2


def test_ranges_apply_and_controllers_run_in_shadow():
    pi = {"name": "pi", "type": "pi", "cv": "a", "setpoint": 0, "mv": "sp", "mode": "active"}
    config = configured(pi | {"gain": 1, "reset_time": "60s"}, tags={"a": {"range": [0, 618]}})
    history = replace(RAMP, columns=RAMP.columns | {"sp": np.zeros(len(TIMES))})
    moves = replay(config, history, [], TIMES[517]).outputs["pi.sp"]
    assert np.array_equal(moves, [-617, -619, np.nan], equal_nan=True)


def test_gaps_are_held_for_a_while_only():
    gappy = History(0.0, TIMES[:6], {"a": np.array([np.nan, 1, np.nan, np.nan, np.nan, 2])})
    held = hold_values(gappy, 120).columns["a"]
    assert np.array_equal(held, [np.nan, 1, 1, 1, np.nan, 2], equal_nan=True)


def test_the_baselines():
    labs = [LabResult("pen", 1, 0, 2), LabResult("pen", 9, 1, 6), LabResult("pen", 3, 3, 4)]
    held = hold_last_lab(np.arange(7.0), labs)
    assert np.array_equal(held, [np.nan, np.nan, 1, 1, 3, 3, 3], equal_nan=True)

    times, inputs = np.arange(200.0), np.random.default_rng(1).normal(size=(200, 3))
    inputs[:, 2] = 5
    truth = inputs @ [2, -1, 0] + 4 * (times >= 100)
    labs = [LabResult("pen", truth[row], row, row + 1) for row in range(200)]
    error = pls_with_bias(times, inputs, labs, 100) - truth
    assert error[[99, 100, 199]] == pytest.approx([0, -4, 0], abs=1e-6)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history, labs = plant()
    rows = [[format_time(t), *row] for t, row in zip(TIMES, history.matrix("ab"), strict=True)]
    rows[510][1:] = ["Bad", ""]
    tables = {
        "h.csv": [["time", "A", "b"], *rows],
        "l.csv": [["sampled_at", "reported_at", "property", "value"]]
        + [[format_time(x.sampled_at), format_time(x.reported_at), "pen", x.value] for x in labs],
    }
    for name, table in tables.items():
        with Path(name).open("w", newline="") as file:
            csv.writer(file).writerows(table)
    Path("agent.toml").write_text(
        '[labs.pen]\n[scans.main]\nperiod = "60s"\n[[scans.main.plugins]]\n'
        'name = "copy"\ntype = "tests.probes:Copy"\nsource = "a"\n[[scans.main.plugins]]\n'
        'name = "pen"\ntype = "soft_sensor"\nmodel = "pls"\ninputs = ["a", "b"]\nlab = "pen"\n'
    )
    return ["replay", "agent.toml", "--history", "h.csv", "--start", format_time(TIMES[480])]


def test_the_command_scores_and_writes_the_same_every_time(files, capsys):
    for out in ("one.csv", "two.csv"):
        assert run_command([*files, "--labs", "l.csv", "--out", out]) == 0
    printed = capsys.readouterr().out
    assert "hold the last lab" in printed and "PLS + bias" in printed
    assert Path("one.csv").read_bytes() == Path("two.csv").read_bytes()
    header, *rows = csv.reader(Path("one.csv").read_text().splitlines())
    assert header == ["time", "copy.value", "pen.value", "pen.low", "pen.high"]
    assert [row[0] for row in rows] == [format_time(time) for time in TIMES[480:]]
    assert [index for index, row in enumerate(rows) if not row[1]] == [30]
    assert not Path("data").exists()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--out", "h.csv"], "one of this replay's other files"),
        (["--out", "nowhere/x.csv"], "a folder that exists"),
        (["--start", "2030-01-01"], "the history ends at"),
        (["--history", "l.csv"], "l.csv"),
        (["--timezone", "Europe/Rom"], "did you mean Europe/Rome"),
    ],
)
def test_the_command_refuses_bad_input(files, capsys, more, words):
    assert run_command([*files, *more]) == 2
    assert words in capsys.readouterr().err

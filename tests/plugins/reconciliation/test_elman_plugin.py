import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.sdk import NotReady, Quality
from sidecut.agent.sdk.storage import pack
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.reconciliation.elman_plugin import Elman
from sidecut.plugins.reconciliation.recurrent import train as recurrent_training
from sidecut.simulators.tank import Tank
from tests.plugins.reconciliation.plants import TANK, history, rms, run, tank, trained

SETTINGS = {"inputs": TANK}
ALL_TRUE, ALL_MEASURED = tank(21, 2800)
PAST = dict(zip(TANK, ALL_MEASURED[:2000].T, strict=True))
TRUE, MEASURED = ALL_TRUE[2000:], ALL_MEASURED[2000:]


@pytest.fixture(scope="module")
def training():
    return trained(Elman, SETTINGS, PAST)


@pytest.fixture
def bench(training):
    return copy.deepcopy(training[0])


def test_meets_the_tank_targets_and_blames_no_inflow_step(bench):
    values, qualities, bench = run(bench, TANK, MEASURED)
    assert (rms(values - TRUE) ** 2 < [0.0015, 0.00015, 0.00015]).all()
    assert not qualities.any()
    assert bench.events == []


def test_the_history_warms_it_up(bench):
    for row in MEASURED[:100]:
        bench.step(dict(zip(TANK, row, strict=True)))
    fresh = Bench(
        Elman, SETTINGS, history=history(dict(zip(TANK, ALL_MEASURED[:2100].T, strict=True)))
    )
    fresh.plugin.adopt(bench._trainer.model)
    warmed, running = (run(each, TANK, MEASURED[100:103])[0] for each in (fresh, bench))
    assert warmed == pytest.approx(running, abs=1e-3)


def test_a_spike_is_left_out_and_named_once(bench):
    measured = MEASURED[:60].copy()
    measured[[20, 40], 1] += 0.5
    values, qualities, bench = run(bench, TANK, measured)
    assert np.abs(values - TRUE[:60])[20:, 1].max() < 0.05
    assert np.flatnonzero(qualities[:, 1]).tolist() == [20, 40]
    assert bench.events == ["h spiked, and the reading was left out"]


@pytest.mark.parametrize(("fault", "column"), [("stuck", 1), ("biased", 1), ("biased", 2)])
def test_a_faulty_sensor_is_named_left_out_and_taken_back(bench, fault, column):
    measured = MEASURED[:260].copy()
    measured[20:170, column] += 0.2
    if fault == "stuck":
        measured[20:170, column] = measured[19, column]
    values, qualities, bench = run(bench, TANK, measured)
    assert bench.events == [
        f"{TANK[column]} is {fault} and is left out: check the sensor",
        f"{TANK[column]} has recovered and is used again",
    ]
    assert (qualities[70:170] == Quality.UNCERTAIN).all()
    assert rms((values - TRUE[:260])[70:170, column]) < 0.025
    assert not qualities[-10:].any()


def test_a_process_far_outside_its_training_is_followed_and_not_blamed(bench):
    true, measured = Tank(3, TRUE[0, 2]).run(np.repeat([TRUE[0, 0], 1.9, 0.1], [10, 200, 150]))
    values, _, bench = run(bench, TANK, measured)
    assert (rms(values - true) < 0.05).all()
    assert bench.events
    assert all(event.startswith("the measurements") for event in bench.events)


def test_it_starts_afresh_after_a_long_pause_even_on_a_spike(bench):
    bench.step({"qi": TRUE[400, 0], "h": 40.0, "q": TRUE[400, 2]}, dt=86400)
    values, _, bench = run(bench, TANK, MEASURED[401:460])
    assert rms((values - TRUE[401:460])[10:, 1]) < 0.03
    assert bench.events == []


@settings(max_examples=4)
@given(st.lists(st.tuples(st.floats(), st.floats(), st.floats()), min_size=1, max_size=12))
def test_no_reading_does_lasting_harm(training, garbage):
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        values, qualities, _ = run(training[0], TANK, [*garbage, *MEASURED[:140]])
    assert np.abs(values[-10:, 1] - TRUE[130:140, 1]).max() < 0.06
    assert (qualities[-10:] != Quality.BAD).all()


def test_conforms(monkeypatch, training):
    # The kit would train the same model four times over.
    monkeypatch.setattr(Elman, "train", lambda *_: training[1])
    rows = [dict(zip(TANK, row, strict=True)) for row in MEASURED[:20]]
    check_plugin(Elman, SETTINGS, rows, history=history({t: c[-50:] for t, c in PAST.items()}))


def test_a_model_from_a_newer_version_is_refused_and_the_old_one_stays(bench):
    with pytest.raises(ValueError, match="version 99"):
        bench.plugin.adopt({**bench._trainer.model, "version": 99})
    assert not run(bench, TANK, MEASURED[:2])[1].any()


def test_training_is_repeatable_and_promotes_only_what_is_no_worse(training, monkeypatch):
    monkeypatch.setattr(recurrent_training, "STEPS", 2)
    short = history(dict(zip(TANK, MEASURED[:320].T, strict=True)))
    first, second = (training[0].plugin.train(short, training[1].model) for _ in range(2))
    assert pack(first.model) == pack(second.model)
    assert not first.promote
    assert first.scores["error_ratio"] > first.scores["active_error_ratio"]


def test_paper_form_smooths_level_and_outflow_but_lags_the_stepped_inflow():
    bench, _ = trained(Elman, {**SETTINGS, "form": "paper"}, PAST, steps=8)
    variance = rms(run(bench, TANK, MEASURED[:600])[0] - TRUE[:600]) ** 2
    assert variance[0] > 0.0015
    assert (variance[1:] < 0.0006).all()


def test_a_real_historians_rows():
    tags = [*TANK, "constant", "setpoint"]
    scale, zero = np.array([1e-7, 1e9, -3, 1, 1]), np.array([0, 5e11, 80, 0, 0])
    extra = np.column_stack([np.full(2800, 4.0), np.arange(2800) // 70 % 3])
    true, table = (np.hstack([part, extra]) * scale + zero for part in (ALL_TRUE, ALL_MEASURED))
    random = np.random.default_rng(0)
    past = np.where(random.random((2000, 5)) < 0.04, np.nan, table[:2000])
    past[random.integers(2000, size=12), 1] += 2e9
    past[300:380, 2] = -9999
    past[900:1000, 0] = np.nan
    times = 60.0 * np.arange(2000) + random.uniform(-4, 4, 2000)
    times[1200:] += 1e6
    bench, result = trained(Elman, {"inputs": tags}, dict(zip(tags, past.T, strict=True)), times)
    table[2200:, 3] = true[2200:, 3] = 9.0
    values, qualities, bench = run(bench, tags, table[2000:2300])
    errors = rms(values - true[2000:2300]) / np.abs(scale)
    assert (errors < [0.04, 0.02, 0.02, 1e-9, 1e-9]).all()
    assert not qualities.any()
    assert "constant" in result.tables["Held-out rows"][3]["learned from"]
    assert result.dropped == ["constant"]


def test_history_with_a_wider_spacing_than_the_scan():
    scans = 60.0 * np.arange(1700)
    times = np.arange(0, scans[-201], 180.0)
    random = np.random.default_rng(0)

    def wave(at):
        true = np.column_stack([np.sin(at / 3000), np.cos(at / 3000)])
        return true, true + 0.1 * random.standard_normal(true.shape)

    past = dict(zip("ab", wave(times)[1].T, strict=True))
    bench, result = trained(Elman, {"inputs": ["a", "b"]}, past, times, steps=5)
    true, measured = wave(bench.time + scans[1:201])
    assert (rms(run(bench, "ab", measured)[0] - true) < 0.05).all()
    assert "3 scans apart" in result.reason


@pytest.mark.parametrize(
    ("columns", "spacing", "message"),
    [
        ({tag: column[:100] for tag, column in PAST.items()}, 60, "300 good rows of qi.* 100"),
        ({"qi": PAST["qi"], "q": PAST["q"]}, 60, "rows of h, and there are 0"),
        (dict.fromkeys(TANK, np.ones(400)), 60, "constant"),
        (PAST, 3600, "3600 s apart"),
        ({t: np.where(np.arange(2000) % 40 < 20, c, np.nan) for t, c in PAST.items()}, 60, "gap"),
    ],
)
def test_it_says_why_it_cannot_train(columns, spacing, message):
    with pytest.raises(NotReady, match=message):
        trained(Elman, SETTINGS, columns, spacing * np.arange(len(columns["qi"]), dtype=float))


def test_without_history_it_waits():
    bench = Bench(Elman, SETTINGS)
    with pytest.raises(NotReady, match="there are 0"):
        bench.train()
    assert "no model yet" in bench.step(dict.fromkeys(TANK, 1.0))["h"].reason

from pathlib import Path

import numpy as np
import pytest

from benchmarks import takagi_sugeno
from sidecut.agent.sdk import History, NotReady, Quality, Value
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.fuzzy.plugin import Ets

SETTINGS = {"target": "y", "regressors": {"y": [1], "u": [0, 2]}}
DATA = Path(__file__).parents[4] / "shared" / "data"

U = np.random.default_rng(0).uniform(-1, 1, 400)
Y = np.zeros(400)
for k in range(2, 400):
    Y[k] = 0.5 * Y[k - 1] + U[k] ** 2 - U[k - 2]
ROWS = [{"y": y, "u": u} for y, u in zip(Y, U, strict=True)]
PAST = History(299 * 60.0, 60.0 * np.arange(300), {"y": Y[:300], "u": U[:300]})


def values(bench, rows):
    return np.array([bench.step(row)["value"].value for row in rows])


def test_conformance():
    check_plugin(Ets, SETTINGS, ROWS[300:340], history=PAST)


@pytest.mark.parametrize("first_rules", ["one", "subtractive", "gustafson_kessel"])
def test_it_learns_from_the_history_before_its_first_scan(first_rules):
    bench = Bench(Ets, {**SETTINGS, "first_rules": first_rules}, history=PAST)
    assert np.std(values(bench, ROWS[300:]) - Y[300:]) < 0.05


def test_history_training_and_scans_teach_the_same_and_nothing_twice():
    scanned = values(Bench(Ets, SETTINGS), ROWS[:320])[300:]
    trained = Bench(Ets, SETTINGS, history=PAST)
    trained.train()
    np.testing.assert_allclose(values(trained, ROWS[300:320]), scanned)


def test_the_prediction_does_not_see_this_scans_target():
    honest, other = (
        Bench(Ets, SETTINGS, history=PAST).step({"u": U[300], "y": y}) for y in (Y[300], Y[300] + 1)
    )
    assert honest == other


def test_without_its_target_it_is_frozen_and_runs_on_its_own_predictions():
    bench = Bench(Ets, SETTINGS, history=PAST)
    steps = [bench.step({"u": u})["value"] for u in U[300:]]
    assert bench.plugin.model.moments.count == 298
    assert {step.quality for step in steps} == {Quality.UNCERTAIN}
    assert np.std([step.value for step in steps] - Y[300:]) < 0.07


def test_a_missing_target_that_is_no_regressor_leaves_the_output_good():
    bench = Bench(Ets, {"target": "y", "regressors": {"u": [0, 2]}}, history=PAST)
    assert bench.step({"u": 0.5})["value"].quality is Quality.GOOD


def test_doubtful_samples_are_not_learned_and_bad_ones_are_named():
    bench = Bench(Ets, SETTINGS, history=PAST)
    bench.step({"u": 0.1, "y": Value(9.0, Quality.UNCERTAIN)})
    assert "u at lag 0: broken" in bench.step({"u": Value.bad("broken"), "y": 0})["value"].reason
    assert bench.plugin.model.moments.count == 298


def test_lags_do_not_reach_across_a_long_gap():
    bench = Bench(Ets, SETTINGS, history=PAST)
    assert bench.step(ROWS[301], dt=120)["value"].quality is Quality.UNCERTAIN
    assert bench.step(ROWS[350], dt=3600)["value"].quality is Quality.BAD


def test_several_targets():
    past = History(PAST.now, PAST.times, {**PAST.columns, "z": 5 - 2 * U[:300]})
    outputs = Bench(Ets, {**SETTINGS, "target": ["y", "z"]}, history=past).step(ROWS[300])
    assert outputs["y"].value == pytest.approx(Y[300], abs=0.1)
    assert outputs["z"].value == pytest.approx(5 - 2 * U[300], abs=0.01)


def test_training_prints_rules_in_engineering_units():
    past = History(PAST.now, PAST.times, {"u": 380 + U[:300], "y": 7 - 2 * (380 + U[:300])})
    (rule,) = (
        Bench(Ets, {"target": "y", "regressors": {"u": [0]}}, history=past).train().tables["Rules"]
    )
    name, _, constant, sign, slope, tag = rule["then"].split()
    assert (name, sign, tag) == ("y", "-", "u")
    assert (float(constant), float(slope)) == pytest.approx((7, 2), abs=0.01)
    assert 379 <= float(rule["if"].split()[2]) <= 381


def test_training_without_history_says_what_it_needs():
    with pytest.raises(NotReady, match=r"has 0 samples.*needs 20"):
        Bench(Ets, SETTINGS).train()


@pytest.mark.parametrize(
    ("regressors", "complaint"),
    [
        ({"y": [0]}, "start at 1"),
        ({"u": [1, 1]}, "twice"),
        ({"u": [-1]}, "greater than or equal"),
        ({"u": []}, "at least 1"),
        ({"u": list(range(61))}, "limit is 60"),
    ],
)
def test_bad_regressors(regressors, complaint):
    with pytest.raises(ValueError, match=complaint):
        Bench(Ets, {"target": "y", "regressors": regressors})


@pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not beside the project")
def test_public_series_meet_their_targets():
    error, rules = takagi_sugeno.mackey_glass(np.loadtxt(DATA / "mackey-glass.txt"), 6, {})
    assert error <= 0.03 and rules <= 12
    furnace = np.loadtxt(DATA / "gas-furnace.csv", delimiter=",")
    error, rules = takagi_sugeno.gas_furnace(furnace, {})
    assert error <= 0.275 and rules <= 6

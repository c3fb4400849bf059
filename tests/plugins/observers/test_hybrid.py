import math

import numpy as np
import pytest

from sidecut.agent.sdk import History, NotReady, Quality
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.observers.nonlinear_plugins import Ekf, HighGain
from sidecut.plugins.observers.systems.curve import Curve
from tests.plugins.observers.plants import REACTOR, Tank, named

TABLE = {"model": named(Tank), "inputs": ["inflow"], "measured": ["level"], "settling": "0s"}


def true_valve(level):
    return 0.3 + 0.25 * math.tanh(level)


def tank_history(rows=280, valve=true_valve):
    random, level, levels = np.random.default_rng(0), 1.0, []
    inflows = np.resize(np.repeat([0.3, 0.8, 0.5, 0.25, 0.7], 14), rows)
    for inflow in inflows:
        levels.append(level + random.normal(0, 0.01))
        for _ in range(50):
            level += (inflow - valve(level) * math.sqrt(level)) / 50
    levels[100:104] = [math.nan] * 4
    # The agent was down for a day, late in the part that is fitted.
    times = 60.0 * np.arange(rows) + 86400 * (np.arange(rows) > 200)
    return History(times[-1], times, {"inflow": inflows, "level": np.array(levels)})


@pytest.mark.parametrize(("kind", "extra"), [(Ekf, {"estimate": ["valve"]}), (HighGain, {})])
def test_learns_a_valve_that_nothing_measures(kind, extra):
    bench, row = Bench(kind, TABLE | extra, history=tank_history()), {"inflow": 0.5, "level": 1}
    assert "valve has not been trained" in bench.plugin.standing_doubt
    trained = bench.train()
    assert trained.scores["held_out_error"] < 0.8 * trained.scores["former_held_out_error"]
    table = trained.tables["valve against level"]
    assert table[-1]["level"] - table[0]["level"] > 1.5
    for point in table:
        assert point["valve"] == pytest.approx(true_valve(point["level"]), abs=0.015)
    bench.restart()
    assert bench.step(row)["level"].quality is Quality.GOOD
    assert bench.plugin.system.value_of(
        "valve", [2.0, 0.5][: 1 + len(extra)], [0.5]
    ) == pytest.approx(true_valve(2), abs=0.015)


def test_is_uncertain_until_trained():
    outputs = Bench(Ekf, TABLE).step({"inflow": 0.5, "level": 1})
    assert outputs["level"] == (1, Quality.UNCERTAIN, "valve has not been trained yet")


def test_a_fit_that_predicts_worse_is_not_promoted():
    history = tank_history()
    history.columns["inflow"][:200] *= 1.3  # A flow meter that was repaired.
    curve = {"low": [0.0], "high": [3.0], "weights": [0.0] * 4}
    levels = np.linspace(0, 3, 30)
    terms = [Curve([0], [3]).terms((level,)) for level in levels]
    curve["weights"] = np.linalg.lstsq(terms, [true_valve(h) - 0.5 for h in levels])[0].tolist()
    current = {"version": 1, "learned": {"valve": [0.5, "level"]}, "curves": {"valve": curve}}
    assert not Bench(Ekf, TABLE).plugin.train(history, current).promote


def test_waits_for_usable_rows():
    with pytest.raises(NotReady, match="needs 200 rows and has 120"):
        Bench(Ekf, TABLE, history=tank_history(120)).train()
    history = tank_history()
    history.columns["inflow"][:] = np.nan
    with pytest.raises(NotReady, match="only 0 rows"):
        Bench(Ekf, TABLE, history=history).train()


def test_refuses_a_model_for_other_parameters():
    with pytest.raises(ValueError, match="train again"):
        Bench(Ekf, TABLE).plugin.adopt({"version": 1, "learned": {"valve": [0.5, "inflow"]}})


def test_a_model_without_learned_parts_needs_no_training():
    assert Bench(Ekf, REACTOR).plugin.training() is None


def test_curve_is_chebyshevs_inside_its_box_and_flat_outside():
    curve = Curve([0, 10], [2, 30])
    full = np.polynomial.chebyshev.chebvander2d(0.5, -0.2, [3, 3]).reshape(4, 4)
    kept = [full[i, j] for i in range(4) for j in range(4 - i)]
    assert curve.terms((1.5, 18)) == pytest.approx(kept)
    assert curve.terms((9, -5)) == curve.terms((2, 10))

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from sidecut.agent.sdk import History, NotReady
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.control.fuzzy_gpc_plugin import FuzzyGpc
from sidecut.plugins.control.gpc_plugin import Gpc
from sidecut.plugins.control.identify.identification import prefiltered
from sidecut.plugins.control.models.plant_model import PlantModel
from tests.plugins.control.plants import Plant, control, lag, record

BASE = {"cvs": ["y"], "setpoints": ["sp"], "mvs": ["u"]}


def history(pair=None, noise=0.02, **options):
    return record(Plant({("y", "u"): pair or lag(2, 0.85, 3)}, noise), **options)


def step_response(trained):
    return np.median(PlantModel.from_stored(trained.model).responses[:, :60, 0, 0], axis=0)


def true_response(pair):
    return lfilter(pair[1], pair[0], np.ones(60))


def joined(*parts):
    ends = np.cumsum([0, *(part.now + 600 for part in parts)])
    times = np.concatenate([part.times + end for part, end in zip(parts, ends, strict=False)])
    columns = {tag: np.concatenate([part.columns[tag] for part in parts]) for tag in ("y", "u")}
    return History(times[-1], times, columns)


def test_the_prefilter_equals_scipys_apart_from_transients():
    prefilter, column = np.poly([0.95, 0.9, 0.5]), np.random.default_rng(0).normal(size=(100, 1))
    exact = lfilter([1], prefilter, np.diff(column, axis=0), axis=0)
    transients = np.array([0.95, 0.9, 0.5]) ** np.arange(99)[:, None]
    expected = exact - transients @ np.linalg.lstsq(transients, exact)[0]
    np.testing.assert_allclose(prefiltered(column, prefilter), expected, atol=1e-7)


@pytest.mark.parametrize("delay", [0, 1, 12])
@pytest.mark.parametrize("readback", [True, False], ids=["readback", "input to come"])
def test_the_delay_is_right_under_both_conventions(delay, readback):
    pair = lag(2, 0.85, delay)
    bench = Bench(Gpc, BASE, history=history(pair, readback=readback, rows=500))
    bench.train()
    plant = Plant({("y", "u"): pair}, noise=0.005)
    runs = [control(bench, plant, 50, sp=sp) for sp in (1, -1, 1, 0)]
    # Rows alone cannot tell a readback with dead time from the input to come; control can.
    assert len(bench.events) == (delay == 1 if readback else delay > 0)
    assert abs(runs[0]["y"]).max() < 1.3
    assert abs(runs[-1][".y_ahead_1"][:-1] - runs[-1]["y"][1:]).max() < 0.04
    assert abs(runs[-1]["y"][delay + 15 :]).max() < 0.05


@pytest.mark.parametrize(
    ("pair", "noise"),
    [
        (lag(1, 0.3), 0.0),
        (lag(1, 0.98, 5), 0.03),
        (([1, -1.7, 0.72], [-0.1, 0.12]), 0.02),
        (([1, -1.7, 0.9], [0.1, 0.1]), 0.05),
        (([1, -1], [0, 0.05]), 0.02),
    ],
    ids=["fast, no noise", "slow", "non-minimum phase", "oscillating", "integrator"],
)
def test_linear_plants_are_identified_and_controlled(pair, noise):
    bench = Bench(FuzzyGpc, BASE, history=history(pair, noise, readback=False))
    trained, truth = bench.train(), true_response(pair)
    assert trained.promote
    assert abs(step_response(trained) - truth).max() < 0.1 * abs(truth).max()
    plant = Plant({("y", "u"): pair})
    plant.load = 0.1
    assert abs(control(bench, plant, 160, sp=0.5)["y"][-10:] - 0.5).max() < 0.02


@pytest.mark.parametrize(
    ("pair", "noise", "allowed"),
    [((np.convolve([1, -1.6, 0.9], [1, -0.9]), [0.03]), 0.01, 0.05), (lag(1, 0.98, 10), 0.1, 0.2)],
    ids=["third order", "dead time under noise"],
)
def test_the_structure_is_found(pair, noise, allowed):
    trained = Bench(Gpc, BASE, history=history(pair, noise, readback=False)).train()
    truth = true_response(pair)
    assert abs(step_response(trained) - truth).max() < allowed * abs(truth).max()


def test_rules_narrow_for_a_gain_that_changes_sign_twice():
    plant = Plant({("y", "u"): lag(1, 0.8)}, 0.01, lambda _, u: np.sin(3 * u))
    assert Bench(FuzzyGpc, BASE, history=record(plant)).train().scores["rmse_y"] < 0.04


def test_gaps_spikes_quiet_spells_and_mixed_conventions_do_no_harm():
    test = history(readback=False, rows=900)
    test.columns["y"][[50, 300]] = 1e6, -1e4
    test.columns["y"][[120, 121, 500]] = np.nan
    noise = np.random.default_rng(0).normal(0, 0.02, 20_000)
    quiet = History(1.2e6, 60.0 * np.arange(20_000), {"y": noise, "u": np.zeros(20_000)})
    trained = Bench(Gpc, BASE, history=joined(test, history(seed=1, rows=400), quiet)).train()
    # In the rows of the longer test, the move shows a scan later.
    assert abs(step_response(trained) - true_response(lag(2, 0.85, 4))).max() < 0.04


def test_finer_history_is_thinned_to_the_scan():
    trained = Bench(Gpc, BASE, period=120, history=history(lag(2, 0.9), rows=1500)).train()
    assert abs(step_response(trained)[5:] - true_response(lag(2, 0.81))[5:]).max() < 0.15


def test_training_shows_the_fit_and_the_step_responses():
    fit, steps, tuning = Bench(Gpc, BASE, history=history()).train().tables.values()
    assert fit[0][f"RMSE {tuning[0]['horizon']} scans ahead"] < 0.1 * fit[0]["assuming no change"]
    assert steps[0]["dead time"] == 3 and steps[0]["50"] == pytest.approx(2, abs=0.03)


def test_a_worse_model_does_not_replace_the_current_one():
    good = Bench(Gpc, BASE, history=history()).train().model
    # A transmitter fault in the part that is fitted, but not in the part that is scored.
    faulty = history(seed=2)
    faulty.columns["y"][:200] *= -1
    assert not Bench(Gpc, BASE).plugin.train(faulty, good).promote


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda h: History(0), "0 good values of y"),
        (lambda h: replace(h, times=h.times * 5, now=h.now * 5), "300 s apart"),
        (lambda h: replace(h, columns={**h.columns, "u": np.ones(800)}), "u hardly moves"),
        (
            lambda h: replace(
                h, columns={**h.columns, "y": np.random.default_rng(0).normal(size=800)}
            ),
            "no effect",
        ),
    ],
)
def test_useless_history_is_refused_with_the_reason(change, complaint):
    with pytest.raises(NotReady, match=complaint):
        Bench(FuzzyGpc, BASE, history=change(history())).train()


@pytest.mark.parametrize("reset_time", [10, np.inf], ids=["PI", "P"])
def test_the_history_of_a_loop_in_automatic_is_refused(reset_time):
    plant, integral, rows = Plant({("y", "u"): lag(1, 0.9, 1)}, 0.02), 0.0, []
    for upset in np.random.default_rng(9).normal(0, 0.05, 500):
        y = plant.read()["y"]
        integral -= 2 * y / reset_time
        plant.inputs["u"], plant.load = integral - 2 * y, 0.98 * plant.load + upset
        rows.append((y, plant.inputs["u"]))
        plant.advance()
    past = History(3e4, 60.0 * np.arange(500), dict(zip("yu", np.transpose(rows), strict=True)))
    with pytest.raises(NotReady, match="u seems to follow y"):
        Bench(Gpc, BASE, history=past).train()


def test_a_plant_without_any_lag_is_not_taken_for_a_controller():
    assert Bench(Gpc, BASE, history=history(lag(1, 0.0), rows=400)).train().promote


def test_the_imc_filter_is_refused_on_an_identified_integrator():
    bench = Bench(Gpc, BASE | {"imc_filter": "5min"}, history=history(([1, -1], [0.05]), rows=400))
    with pytest.raises(NotReady, match="needs a stable model"):
        bench.train()


def test_inputs_that_move_together_are_refused():
    test = history()
    both = replace(test, columns={**test.columns, "v": 2 * test.columns["u"]})
    with pytest.raises(NotReady, match="u and v always move together"):
        Bench(Gpc, BASE | {"mvs": ["u", "v"]}, history=both).train()

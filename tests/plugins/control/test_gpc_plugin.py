import numpy as np
import pytest

from sidecut.agent.sdk import Quality, Value
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.control.gpc_plugin import Gpc
from tests.plugins.control.plants import Plant, control, lag, record

BASE = {"cvs": ["y"], "setpoints": ["sp"], "mvs": ["u"]}
# Wood and Berry's column at one scan a minute.
COLUMN = {
    ("top", "reflux"): lag(12.8, np.exp(-1 / 16.7), 1),
    ("top", "steam"): lag(-18.9, np.exp(-1 / 21), 3),
    ("bottom", "reflux"): lag(6.6, np.exp(-1 / 10.9), 7),
    ("bottom", "steam"): lag(-19.4, np.exp(-1 / 14.4), 3),
}
COLUMN_SETTINGS = {"cvs": ["top", "bottom"], "setpoints": [1, 0], "mvs": ["reflux", "steam"]}
TWO = {("y", "u"): lag(), ("y", "v"): lag(2, 0.8)}


def responses(pairs):
    return [{"cv": cv, "input": u, "a": a, "b": b} for (cv, u), (a, b) in pairs.items()]


def loop(pairs=None, limits=None, plant=None, **settings):
    pairs = pairs or {("y", "u"): lag()}
    bench = Bench(Gpc, BASE | {"responses": responses(pairs)} | settings, limits=limits)
    return bench, Plant(plant or pairs)


def shrink_and_swell(pole, size):
    """An integrator whose response starts the wrong way, as a boiler's level does."""
    a, b = np.convolve([1, -1], [1, -pole]), 0.02 * np.array([1, -pole])
    return list(a), list(b - size * (1 - pole) * np.array([1, -1]))


def test_conformance():
    rows = [{"y": np.sin(k / 5), "u": np.cos(k / 3), "sp": 1.0} for k in range(30)]
    check_plugin(Gpc, BASE | {"responses": responses({("y", "u"): lag(delay=2)})}, rows)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lag(delay=3), lag(delay=3)),
        (([1, -1.7, 0.72], [-0.1, 0.12]),) * 2,
        (([1, -1.1], [0, 0.1]),) * 2,
        (([1, -1], [0, 0, 0.1]),) * 2,
        (([1, -1.7, 0.9], [0.1, 0.1]),) * 2,
        (lag(delay=5), lag(delay=7)),
        (lag(delay=5), lag(delay=2)),
        (lag(), lag(gain=2)),
    ],
    ids=[
        "dead time",
        "non-minimum phase",
        "unstable",
        "integrator",
        "oscillating",
        "later",
        "sooner",
        "twice the gain",
    ],
)
def test_no_offset_after_a_setpoint_step_and_a_load(model, truth):
    bench, plant = loop({("y", "u"): model}, plant={("y", "u"): truth})
    stepped = control(bench, plant, 120, sp=1)["y"]
    plant.load = 0.3
    loaded = control(bench, plant, 150, sp=1)["y"]
    assert stepped.max() < 1.6
    assert abs(stepped[-10:] - 1).max() < 0.01 and abs(loaded[-10:] - 1).max() < 0.01


def test_an_input_without_a_lasting_effect_leaves_no_offset():
    # v moves y strongly, but only for a while.
    matrices = {"a": [[0.9, 0], [0, 0.7]], "b": [[0.001, 0.1], [0, -0.3]], "c": [[1, 1]]}
    bench = Bench(Gpc, BASE | {"mvs": ["u", "v"], "state_space": matrices})
    plant = Plant({("y", "u"): lag(0.015), ("y", "v"): lag(0)})
    assert control(bench, plant, 150, local=["v"], sp=1)["y"][-1] == pytest.approx(1, abs=0.005)


def test_all_forms_of_one_model_predict_the_plant_exactly():
    pole, pair = np.exp(-1 / 5), {"cv": "y", "input": "u", "dead_time": "2min"}
    matrices = {"a": [[pole]], "b": [[2 - 2 * pole]], "c": [[1]], "dead_times": {"u": "2min"}}
    for model in (
        {"responses": [pair | {"gain": 2, "time_constants": ["5min"]}]},
        {"responses": [pair | {"a": [2, -2 * pole], "b": [4 - 4 * pole]}]},
        {"responses": [pair | {"step": list(2 - 2 * pole ** np.arange(1, 90))}]},
        {"state_space": matrices},
    ):
        run = control(Bench(Gpc, BASE | model), Plant({("y", "u"): lag(2, pole, 2)}), 40, sp=1)
        np.testing.assert_allclose(run[".y_ahead_2"][:-2], run["y"][2:], atol=1e-6)
        assert run["y"][-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("identified", [False, True])
def test_a_column_is_decoupled(identified):
    if identified:
        bench = Bench(Gpc, COLUMN_SETTINGS, history=record(Plant(COLUMN, noise=0.05), 1200))
        assert bench.train().promote
        bench.time += 1e4
    else:
        bench = Bench(Gpc, COLUMN_SETTINGS | {"responses": responses(COLUMN)})
    run = control(bench, Plant(COLUMN), 150)
    assert abs(run["bottom"]).max() < 0.25
    assert (run["top"][-1], run["bottom"][-1]) == pytest.approx((1, 0), abs=0.01)


@pytest.mark.parametrize("units", [(1e5, 1e-2, 1, 1), (1e-8, 1e-7, 1e3, 1e-4)])
def test_the_moves_do_not_depend_on_the_units(units):
    def moves(top, bottom, reflux, steam):
        unit = {"top": top, "bottom": bottom, "reflux": reflux, "steam": steam}
        pairs = {
            (cv, u): (a, [x * unit[cv] / unit[u] for x in b]) for (cv, u), (a, b) in COLUMN.items()
        }
        settings = COLUMN_SETTINGS | {"setpoints": [top, 0], "cv_max": {"bottom": 0.01 * bottom}}
        bench, plant = loop(pairs, {"reflux": (-reflux, reflux, 0.02 * reflux)}, **settings)
        return control(bench, plant, 30)["steam"] / steam

    np.testing.assert_allclose(moves(*units), moves(1, 1, 1, 1), atol=1e-5)


def test_the_horizon_reaches_past_a_long_inverse_response():
    bench, plant = loop({("y", "u"): shrink_and_swell(0.95, 2)}, {"u": (-50, 50, 5)})
    assert control(bench, plant, 400, sp=1)["y"][-1] == pytest.approx(1, abs=0.05)


def test_a_measured_disturbance_is_met_before_it_shows():
    pairs = {("y", "u"): lag(), ("y", "d"): lag(1, 0.9, 3)}
    bench, plant = loop(pairs, disturbances=["d"], move_weights={"u": 0.01})
    control(bench, plant, 5, sp=0)
    plant.inputs["d"] = 1.0
    run = control(bench, plant, 40, sp=0)
    np.testing.assert_allclose(run[".y_ahead_1"][:-1], run["y"][1:], atol=1e-9)
    assert abs(run["y"]).max() < 0.1


def test_hard_limits_are_kept_and_reported_without_windup():
    bench, plant = loop(limits={"u": (-1, 0.5, 0.1)})
    run = control(bench, plant, 60, sp=5)
    np.testing.assert_allclose(run[".u"][:6], [0.1, 0.2, 0.3, 0.4, 0.5, 0.5], atol=1e-6)
    assert list(run[".u_limit"][[0, -1]]) == [2, 1]
    assert control(bench, plant, 1, sp=-5)[".u_limit"] == -2


def test_soft_limits_and_weights_follow_their_tags():
    pairs = {("y", "u"): lag(), ("z", "u"): lag(2, 0.8)}
    settings = {"cv_max": {"z": "ceiling"}, "cv_weights": {"z": "weight"}}
    bench, plant = loop(pairs, cvs=["y", "z"], setpoints=[1, 0], **settings)
    run = control(bench, plant, 80, ceiling=1, weight=0)
    assert run["z"].max() < 1.01 and run["z"][-1] > 0.99 and run[".z_limit"][-1] == 1
    run = control(bench, plant, 80, ceiling=5, weight=0)
    assert run["y"][-1] == pytest.approx(1, abs=0.01) and run[".z_limit"][-1] == 0
    assert control(bench, plant, 80, ceiling=5, weight=100)["z"][-1] < 0.05
    assert "cv_weights" in bench.step(plant.read() | {"ceiling": 5, "weight": -1})["u"].reason


def test_the_reference_trajectory_sets_the_pace():
    run = control(*loop(reference_time="20min", move_weights={"u": 0.001}), 21, sp=1)
    assert run["y"][20] == pytest.approx(1 - np.exp(-1), abs=0.03)


def test_the_imc_filter_removes_offset():
    bench, plant = loop(plant={("y", "u"): lag(1.5)}, imc_filter="5min")
    assert control(bench, plant, 120, sp=1)["y"][-1] == pytest.approx(1, abs=0.005)


def test_it_starts_without_a_bump():
    assert loop()[0].step({"y": 80, "u": 379, "sp": 80})["u"].value == pytest.approx(379)


def test_in_shadow_it_follows_other_peoples_moves_and_does_not_wind_up():
    bench, plant = loop()
    for scan in range(200):
        outputs = bench.step(plant.read() | {"sp": 5 if scan < 199 else 2})
        plant.inputs["u"] = min(scan / 10, 2)
        plant.advance()
    assert outputs["u"].value == pytest.approx(2, abs=1e-3)


def test_a_local_input_becomes_a_measured_disturbance():
    bench, plant = loop(TWO, mvs=["u", "v"])
    control(bench, plant, 2, sp=0)
    plant.inputs["v"] = 1.0
    run = control(bench, plant, 80, local=["v"], sp=0)
    assert ".v" not in run and run["u"][-1] == pytest.approx(-2, abs=0.01)
    assert bench.events == ["v cannot be moved; going on with the other mvs"]


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"u": 9}, "no move takes u from 9 into its limits"),
        ({"y": Value.bad("burnt out")}, "y is bad: burnt out"),
        ({"u": Value(0.0, Quality.UNCERTAIN)}, "no good readback of u"),
        ({"y": 1e308}, "it holds"),
    ],
)
def test_without_a_safe_move_it_holds_says_why_and_recovers(values, reason):
    bench, plant = loop(limits={"u": (-2, 2, 0.5)})
    control(bench, plant, 5, sp=1)
    assert reason in bench.step(plant.read() | {"sp": 1} | values)["u"].reason
    assert not bench.applied
    assert control(bench, plant, 150, sp=1)["y"][-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("mv", ["y_setpoint", "y_ahead_1", "v_limit"])
def test_no_other_output_is_taken_for_a_proposal(mv):
    bench, _ = loop({("y", mv): lag(), ("y", "v"): lag()}, mvs=[mv, "v"])
    values = {"y": 80, "sp": 80, mv: 7, "v": 3}
    assert bench.step(values)[mv].value == pytest.approx(7)
    assert mv not in bench.step(values, local=[mv])


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("scans", [1, 8, 30])
@pytest.mark.parametrize("tag", ["y", "d"])
def test_an_uncertain_value_causes_no_move_afterwards(tag, scans, restart):
    bench, _ = loop({("y", "u"): lag(), ("y", "d"): lag()}, disturbances=["d"])
    rest = {"y": 1, "sp": 1, "u": 1, "d": 0}
    for row in [rest] * 5 + [rest | {tag: Value(-20.0, Quality.UNCERTAIN)}] * scans:
        bench.step(row)
    if restart:
        bench.restart()
    assert bench.step(rest)["u"].value == pytest.approx(1)


def test_a_value_that_stays_uncertain_is_still_controlled():
    bench, plant = loop(plant={("y", "u"): lag(1.5)})
    for _ in range(80):
        values = plant.read()
        outputs = bench.step(values | {"sp": 1, "y": Value(values["y"], Quality.UNCERTAIN)})
        # As the agent does with accept_uncertain.
        plant.inputs["u"] = bench.applied["u"] = outputs["u"].value
        plant.advance()
    assert plant.read()["y"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("scans", [14, 130])
@pytest.mark.parametrize("tag", ["u", "d"])
def test_an_input_that_changed_while_bad_is_no_new_step(tag, scans):
    bench, plant = loop({("y", "u"): lag(1, 0.5), ("y", "d"): lag(1, 0.5)}, disturbances=["d"])
    control(bench, plant, 5, sp=0)
    plant.inputs[tag] = 2.0
    for _ in range(scans):
        bench.step(plant.read() | {"sp": 2, tag: np.nan})
        plant.advance()
    assert abs(control(bench, plant, 20, sp=2)["y"] - 2).max() < 0.01


@pytest.mark.parametrize(("pole", "settings"), [(0.9, {"imc_filter": "10min"}), (1.3, {})])
def test_it_comes_back_from_a_long_spell_without_the_cv_without_a_bump(pole, settings):
    bench, _ = loop({("y", "u"): lag(1, pole)}, **settings)
    for row in [{"y": 1, "u": 0}] * 3 + [{"u": 5}] * 100:
        bench.step(row | {"sp": 1})
    for _ in range(3):
        assert bench.step({"y": 1, "sp": 1, "u": 5})["u"].value == pytest.approx(5)


def test_moves_still_in_the_dead_time_are_remembered_over_a_restart():
    bench, plant = loop({("y", "u"): lag(1, 0.8, 40)})
    control(bench, plant, 15, sp=1)
    bench.restart()
    for _ in range(15):
        bench.time += 60
        plant.advance()
    assert control(bench, plant, 100, sp=1)["y"].max() < 1.1


def test_skipped_scans_do_not_upset_the_observer():
    bench, plant = loop()
    control(bench, plant, 3, sp=1)
    for _ in range(4):
        plant.advance()
    outputs = bench.step(plant.read() | {"sp": 1}, dt=300)
    plant.inputs |= bench.applied
    plant.advance()
    assert outputs["y_ahead_1"].value == pytest.approx(plant.read()["y"])


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"setpoints": [1, 2]}, "1 cvs but 2 setpoints"),
        ({"disturbances": ["u"]}, "u appears twice"),
        ({"cv_max": {"z": 1}}, "not in cvs"),
        ({"cv_min": {"y": 2}, "cv_max": {"y": 1}}, "above its cv_max"),
        ({"responses": [{"cv": "y", "input": "w", "gain": 1}]}, "input w in mvs"),
        ({"responses": [{"cv": "y", "input": "u"}]}, "either gain"),
        ({"responses": [{"cv": "y", "input": "u", "gain": 0}]}, "no mv has an effect on y"),
        ({"responses": [{"cv": "y", "input": "u", "gain": 1, "dead_time": "1d"}]}, "longer scan"),
        ({"responses": responses({("y", "u"): lag(delay=8)}), "horizon": 5}, "horizon of 5"),
        ({"responses": responses({("y", "u"): lag(1, 1.1)}), "imc_filter": "1s"}, "stable"),
        ({"responses": responses({("y", "u"): shrink_and_swell(0.9, 0.5)}), "horizon": 5}, "raise"),
        ({"responses": responses({("y", "u"): shrink_and_swell(0.99, 9)})}, "run away.*longer"),
        ({"state_space": {"a": [[1]], "b": [[1, 2]], "c": [[1]]}}, "1 rows of 1"),
    ],
)
def test_bad_settings(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        Bench(Gpc, BASE | settings)

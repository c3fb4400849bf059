"""Missing values, spikes, gaps and lab results."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.sdk import History, LabResult, Quality
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.observers.linear_plugins import Kalman, Luenberger
from sidecut.plugins.observers.nonlinear_plugins import Ekf, Geometric, HighGain, SlidingMode
from tests.plugins.observers.plants import SERIES, Series, named, values

MODEL = {"model": named(Series), "inputs": ["feed"], "measured": {"b": "analyser"}}
TABLES = {Kalman: SERIES, Luenberger: SERIES} | dict.fromkeys(
    (Ekf, HighGain, Geometric, SlidingMode), MODEL
)
STEADY = {"feed": 9, "analyser": 4}
LABS = {"labs": {"a": "lab"}}
each_kind = pytest.mark.parametrize("kind", TABLES)


def settled(kind, period=60, **extra):
    table = {**TABLES[kind], "initial": {"a": 3, "b": 4}, "settling": "3min", **extra}
    bench = Bench(kind, table, period=period)
    assert qualities(bench, [STEADY] * 4) == "uuug"
    return bench


def qualities(bench, rows):
    return "".join(str(bench.step(row)["a"].quality)[0] for row in rows)


@each_kind
@pytest.mark.parametrize("tag", STEADY)
def test_a_missing_value_is_uncertain_and_then_bad(kind, tag):
    bench = settled(kind, max_gap="3min")
    assert qualities(bench, [{**STEADY, tag: math.nan}] * 5) == "uuubb"
    assert tag in bench.step({**STEADY, tag: math.nan})["a"].reason
    assert qualities(bench, [STEADY] * 4) == "uuug"
    assert values(bench.step(STEADY), "a", "b") == pytest.approx([3, 4])


def test_there_is_no_estimate_before_the_first_reading():
    assert qualities(Bench(Kalman, SERIES), [{"feed": 9}, {"analyser": 4}, STEADY]) == "buu"


@each_kind
def test_a_spike_is_left_out_and_a_jump_is_followed(kind):
    bench = settled(kind)
    for reading in (400, 3e38):
        spiked = bench.step({**STEADY, "analyser": reading})
        assert values(spiked, "a", "b") == pytest.approx([3, 4])
        assert spiked["a"].quality is Quality.UNCERTAIN
        assert qualities(bench, [STEADY]) == "g"
    assert qualities(bench, [{**STEADY, "analyser": 8}] * 6) == "uuuuug"
    assert bench.step({**STEADY, "analyser": 8})["b"].value > 5


@pytest.mark.parametrize("kind", [Kalman, Ekf])
def test_a_model_that_does_not_explain_the_readings_is_doubted(kind):
    sensor = "analyser" if kind is Kalman else "b"
    bench, wrong = settled(kind, measurement_noise={sensor: 0.01}), {**STEADY, "feed": 12}
    assert qualities(bench, [STEADY] * 15) == "g" * 15
    assert qualities(bench, [wrong] * 20).endswith("uuuu")
    assert "the model does not explain analyser" in bench.step(wrong)["a"].reason
    assert qualities(bench, [STEADY] * 20).endswith("gggg")
    assert qualities(settled(kind), [wrong] * 20).endswith("gggg"), "its noise is only a guess"


@each_kind
def test_a_restart_after_a_week(kind):
    bench = settled(kind)
    bench.restart()
    first = bench.step({"feed": 18, "analyser": 8}, dt=7 * 86400)
    assert values(first, "a", "b") == pytest.approx([6, 8], rel=0.02)
    assert "after a gap" in first["a"].reason


def test_a_week_does_not_run_an_integrator_away():
    model = {"A": [[0]], "B": [[1]], "C": [[1]], "time_unit": "min"}
    bench = Bench(Kalman, {"model": model, "inputs": ["u"], "measured": ["y"]})
    for _ in range(20):
        bench.step({"u": 0, "y": 1})
    assert bench.step({"u": 1, "y": 2}, dt=7 * 86400)["x1"].value == pytest.approx(2, abs=0.01)


def test_a_clock_that_is_set_back_or_jitters_changes_nothing():
    even, odd = settled(Kalman, **LABS), settled(Kalman, **LABS)
    for dt in (60.1, 59.8, -3600, 60.1):
        row = {"feed": 10, "analyser": 4.01}
        assert odd.step(row, dt=dt) == even.step(row)


@pytest.mark.parametrize(("timing", "moved"), [("previous", False), ("present", True)])
def test_input_timing(timing, moved):
    outputs = settled(Kalman, input_timing=timing).step({"feed": 19})
    assert outputs["a"].value == pytest.approx(3 + moved * (1 - math.exp(-0.3)) / 0.3)


@settings(max_examples=18)
@given(
    st.sampled_from(list(TABLES)),
    st.lists(st.tuples(st.floats(), st.floats(), st.floats(0.001, 1e7)), max_size=5),
)
def test_no_data_can_poison_the_estimate(kind, junk):
    bench = settled(kind)
    for feed, analyser, dt in junk:
        bench.step({"feed": feed, "analyser": analyser}, dt=dt)
    # A gap lets even an error of 1e30 die out within a few steps.
    for _ in range(25):
        outputs = bench.step(STEADY, dt=3600)
    assert values(outputs, "a", "b") == pytest.approx([3, 4], rel=1e-3)


def run(bench, scans, labs=None):
    """Step with some movement; `labs` maps a scan's number to the results that follow it."""
    for k in range(scans):
        outputs = bench.step({"feed": 9 + math.sin(k), "analyser": 4})
        for event in (labs or {}).get(k, ()):
            if event == "restart":
                bench.restart()
            else:
                bench.lab(event)
    return values(outputs)


RESULT = LabResult("lab", 3.5, sampled_at=400.0, reported_at=0.0)


@each_kind
def test_a_late_result_equals_a_prompt_one_and_can_be_undone(kind):
    def ending(labs):
        return run(settled(kind, **LABS), 12, labs)

    without, prompt = ending({}), ending({1: [RESULT]})
    assert abs(prompt[0] - without[0]) > 1e-4
    np.testing.assert_allclose(ending({5: ["restart"], 9: [RESULT, "restart"]}), prompt, rtol=1e-9)
    undone = {4: [RESULT], 7: ["restart", replace(RESULT, accepted=False)]}
    np.testing.assert_allclose(ending(undone), without, rtol=1e-9)


def test_a_result_counts_at_its_sampling_time_with_its_own_noise():
    # A level that rises by 1 a minute, and a sensor too noisy to matter.
    model = {"A": [[0]], "B": [[1]], "C": [[1]], "time_unit": "min"}
    noises = {"measurement_noise": {"y": 1e9}, "process_noise": {"x1": 0}, "lab_noise": {"x1": 1}}
    table = {"model": model, "inputs": ["u"], "measured": ["y"], "labs": {"x1": "lab"}}
    bench = Bench(Kalman, table | noises | {"spread": {"x1": 2}})
    for _ in range(10):
        bench.step({"u": 1, "y": 0})
    bench.lab(LabResult("lab", 2.5 + 5, sampled_at=210, reported_at=600))
    expected = [10 + 5 * 4 / 5, math.sqrt(4 / 5)]
    assert values(bench.step({"u": 1, "y": 0})) == pytest.approx(expected)


def test_the_order_of_results_does_not_matter():
    other = replace(RESULT, value=2.8, sampled_at=900.0)
    in_order = run(settled(Kalman, **LABS), 20, {3: [RESULT], 12: [other]})
    swapped = run(settled(Kalman, **LABS), 20, {13: [other], 16: [RESULT]})
    np.testing.assert_allclose(swapped, in_order, rtol=1e-9)


def test_a_fast_scan_spreads_the_rerun_over_several_steps():
    def ending(scans, labs):
        return run(Bench(Kalman, SERIES | LABS, period=0.1), scans, labs)

    result = replace(RESULT, sampled_at=1.0)
    late = {150: [result], 152: ["restart"]}
    np.testing.assert_allclose(ending(154, late), ending(154, {}), rtol=1e-9)
    np.testing.assert_allclose(ending(170, late), ending(170, {12: [result]}), rtol=1e-9)


def test_old_and_censored_results_are_reported_and_memory_is_bounded():
    table = {**LABS, "lab_horizon": "30min"}
    bench = settled(Kalman, **table)
    unused = [RESULT, replace(RESULT, sampled_at=11000.0, censored="<")]
    np.testing.assert_array_equal(
        run(bench, 200, {190: unused}), run(settled(Kalman, **table), 200)
    )
    assert "lab_horizon" in bench.events[0]
    assert "a limit, not a value" in bench.events[1]
    assert 30 <= len(bench.plugin.state()["journal"]["rows"]) <= 35


@pytest.mark.parametrize("cause", ["bad readings", "no scans"])
def test_a_result_sampled_without_an_estimate_is_reported_once(cause):
    bench = settled(Kalman, **LABS, max_gap="3min")
    before = replace(RESULT, value=3.1, sampled_at=bench.time - 30)
    within = replace(RESULT, sampled_at=bench.time + 400)
    if cause == "bad readings":
        qualities(bench, [{**STEADY, "analyser": math.nan}] * 10)
    bench.step(STEADY, dt=600)
    run(bench, 6, {0: [within], 2: [before]})
    [event] = bench.events
    assert "the lab result 3.5 cannot be applied" in event and "had no estimate" in event


@pytest.mark.parametrize("accepted", [True, False])
def test_changes_while_the_agent_was_down_are_caught_up(accepted):
    bench, reference = settled(Kalman, **LABS), settled(Kalman, **LABS)
    run(bench, 8, {} if accepted else {4: [RESULT]})
    run(reference, 8, {4: [RESULT]} if accepted else {})
    bench.plugin.start(History(bench.time, labs=[RESULT] if accepted else []))
    assert values(bench.step(STEADY)) == pytest.approx(values(reference.step(STEADY)), rel=1e-9)

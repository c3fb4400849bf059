"""The soft sensor from scan to scan."""

import math
from dataclasses import replace

import numpy as np
import pytest

from sidecut.agent.sdk import NotReady, Quality, Value
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.soft_sensor.plugin import SoftSensor
from tests.plugins.soft_sensor.plants import Plant, rms


@pytest.mark.parametrize("model", ["auto", "neural", "pls", "gp"])
def test_each_model_conforms_and_follows_the_plant(model):
    few = Plant(results=20)
    rows = [few.values(few.row + index) for index in range(8)]
    check_plugin(SoftSensor, few.settings(model=model), rows, history=few.history())
    plant = Plant()
    assert rms(plant.errors(plant.trained(model=model), 100)) < 0.25 * plant.truth.std()


def test_with_too_few_results_it_says_what_it_waits_for():
    plant = Plant(results=9)
    bench = plant.bench()
    with pytest.raises(NotReady, match="has 9 of the 15 lab results"):
        bench.train()
    value = plant.step(bench)["value"]
    assert value.quality is Quality.BAD
    assert "has 9 of the 15" in value.reason


def test_with_enough_results_it_says_that_it_waits_for_the_training():
    plant = Plant(results=20)
    assert "is trained in the background" in plant.step(plant.bench())["value"].reason


def pair(**settings):
    """Two equal plants with trained sensors."""
    plants = Plant(), Plant()
    return [(plant, plant.trained(**settings)) for plant in plants]


def differences(sensors, rows):
    return np.subtract(*(plant.errors(bench, rows) for plant, bench in sensors))


def test_a_result_corrects_at_once_and_rejecting_it_undoes_that():
    sensors = (plant, bench), _ = pair()
    result = plant.lab(plant.row - 6, offset=1.0)
    bench.lab(result)
    assert 0.1 < differences(sensors, 1)[0] < 1.5
    bench.lab(replace(result, accepted=False))
    assert not differences(sensors, 3).any()


def test_the_order_of_arrival_does_not_matter():
    sensors = pair()
    results = [sensors[0][0].lab(sensors[0][0].row - back, offset=0.5) for back in (8, 25)]
    for (_, bench), order in zip(sensors, (results, results[::-1]), strict=True):
        for result in order:
            bench.lab(result)
    assert not differences(sensors, 3).any()


def test_a_new_model_takes_over_without_a_bump():
    sensors = (_, bench), _ = pair(model="pls")
    differences(sensors, 1)
    other = Plant(seed=5, results=20, noise=3).bench(model="pls").train().model
    bench.plugin.adopt(other)
    gaps = differences(sensors, 20)
    assert gaps[0] == pytest.approx(0, abs=1e-9)
    assert np.abs(gaps[-10:]).max() > 0.2


def test_a_model_from_a_newer_version_is_refused_and_the_old_one_stays():
    plant = Plant(results=20)
    bench = plant.trained(model="pls")
    with pytest.raises(ValueError, match="version 99"):
        bench.plugin.adopt({"version": 99})
    assert plant.step(bench)["value"].quality is Quality.GOOD


def test_a_stored_model_works_without_any_history():
    plant = Plant()
    bench = Bench(SoftSensor, plant.settings())
    bench.plugin.adopt(plant.bench().train().model)
    assert rms(plant.errors(bench, 60)[30:]) < 0.35 * plant.truth.std()


def test_a_dead_minor_input_makes_it_uncertain_and_a_dead_major_one_bad():
    plant = Plant()
    bench = plant.trained()
    for _ in range(40):
        value = plant.step(bench, minor=Value.bad("wire cut"))["value"]
        assert (value.quality, value.reason) == (Quality.UNCERTAIN, "minor is bad: wire cut")
        assert value.value == pytest.approx(plant.truth[plant.row - 1], abs=3.5)
    assert plant.step(bench)["value"].quality is Quality.GOOD
    value = plant.step(bench, major=math.nan)["value"]
    assert value.quality is Quality.BAD
    assert "major is bad" in value.reason


def test_normal_operation_and_a_spike_are_good_and_a_lasting_excursion_is_not():
    plant = Plant()
    bench = plant.trained()
    assert {plant.step(bench)["value"].quality for _ in range(300)} == {Quality.GOOD}
    spiked = plant.step(bench, minor=9999.0)["value"]
    assert spiked.quality is Quality.GOOD
    assert abs(spiked.value - plant.truth[plant.row - 1]) < 2
    plant.step(bench)
    outputs = [plant.step(bench, major=9.0)["value"] for _ in range(3)]
    assert [output.quality for output in outputs] == [Quality.GOOD] * 2 + [Quality.UNCERTAIN]
    assert "major is outside its training range" in outputs[-1].reason


def test_the_interval_holds_most_results():
    plant = Plant(results=40)
    bench, inside = plant.trained(model="pls"), []
    for row in range(plant.row, plant.row + 900):
        outputs = plant.step(bench)
        inside.append(outputs["low"].value <= plant.measured[row] <= outputs["high"].value)
        if row % 20 == 5:
            bench.lab(plant.lab(row - 5))
            bench.train()
    assert 0.8 < np.mean(inside) < 0.98


def test_the_interval_holds_zero_where_results_are_often_zero():
    plant = Plant(noise=0, drift=0)
    plant.truth = plant.measured = np.maximum(plant.truth - 52, 0)
    plant.labs = [plant.lab(row) for row in range(20, plant.row, 20)]
    bench = plant.bench(model="gp")
    assert bench.train().tables["Models"][0]["scale"] == "logarithmic"
    steps = [plant.step(bench) for _ in range(300)]
    lows = [outputs["low"].value for outputs in steps if 0 < outputs["value"].value < 0.02]
    assert len(lows) > 5 and max(lows) < 0


def test_a_derived_input_is_learned_from_and_a_division_by_zero_is_named():
    plant = Plant(drift=0)
    plant.columns["idle"] = np.exp(0.3 * plant.columns["idle"])
    plant.truth = plant.measured = plant.columns["minor"] / plant.columns["idle"]
    plant.labs = [plant.lab(row) for row in range(20, plant.row, 20)]
    bench = plant.bench(inputs=["major"], derived={"ratio": "minor / idle"})
    assert bench.train().tables["Inputs"][0]["input"] == "ratio"
    assert rms(plant.errors(bench, 50)) < 0.05 * plant.truth.std()
    assert "ratio has no finite value" in plant.step(bench, idle=0.0)["value"].reason


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"inputs": []}, "at least one tag"),
        ({"inputs": ["major", "major"]}, "'major' stands twice"),
        ({"derived": {"minor": "major * 2"}}, "'minor' stands twice"),
        ({"derived": {"ratio": "major /"}}, "not a complete formula"),
        ({"max_delay": "1s"}, "shorter than the scan's period"),
    ],
)
def test_bad_settings_are_named(changes, complaint):
    with pytest.raises(ValueError, match=complaint):
        Plant(results=2).bench(**changes)

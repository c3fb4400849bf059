from functools import cache

import numpy as np
import pytest

from benchmarks import cstr_experiments, cstr_loop
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.control.fuzzy_gpc_plugin import FuzzyGpc
from tests.plugins.control.plants import Plant, control, lag, record

BASE = {"cvs": ["y"], "setpoints": ["sp"], "mvs": ["u"]}


def valve(gain=1.0, noise=0.0):
    """Its gain grows ninefold over the range."""
    return Plant({("y", "u"): lag(gain, 0.8)}, noise, lambda _, u: np.expm1(1.1 * u))


@cache
def model():
    return Bench(FuzzyGpc, BASE, history=record(valve(noise=0.01))).train().model


def bench_with(**settings):
    bench = Bench(FuzzyGpc, BASE | settings, limits={"u": (-1, 1, 0.5)})
    bench.plugin.adopt(model())
    return bench


def test_conformance():
    past = record(Plant({("y", "u"): lag(1, 0.8)}, 0.01), 300)
    later = record(valve(2, 0.01), 100, seed=1).matrix(["y", "u"])
    check_plugin(FuzzyGpc, BASE, [{"y": y, "u": u, "sp": 0.5} for y, u in later], history=past)


def test_without_a_model_it_says_what_it_waits_for():
    assert "plant test" in Bench(FuzzyGpc, BASE).step({"y": 0, "u": 0, "sp": 0})["u"].reason


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"linearisation": "one_step"},
        {"imc_filter": "3min"},
        {"optimiser": "particle_swarm", "horizon": 4},
    ],
    ids=str,
)
def test_each_variant_settles_at_low_and_at_high_gain(settings):
    bench, plant = bench_with(**settings), valve()
    plant.load = 0.05
    for setpoint in (-0.5, 1.6):
        assert abs(control(bench, plant, 30, sp=setpoint)["y"][-5:] - setpoint).max() < 0.02


def test_branch_and_bound_uses_only_the_levels():
    levels = [-1, -0.5, 0, 0.5, 1]
    run = control(
        bench_with(optimiser="branch_and_bound", levels={"u": levels}, horizon=3),
        valve(),
        50,
        sp=0.4,
    )
    assert set(run["u"]) <= set(levels)
    assert run["y"][20:].mean() == pytest.approx(0.4, abs=0.06)


def test_adapting_helps_after_the_gain_has_tripled():
    errors = {}
    for adapt in (False, True):
        bench, plant = bench_with(adapt=adapt), valve(3, 0.01)
        runs = [(control(bench, plant, 30, sp=sp)["y"], sp) for sp in (2, -1, 3.5, 0) * 3]
        errors[adapt] = sum(abs(y - sp).sum() for y, sp in runs[-4:])
        assert any("adapted model is in use" in event for event in bench.events) == adapt
    assert errors[True] < 0.9 * errors[False]


def test_it_warns_once_far_outside_its_test_and_says_when_it_is_back():
    bench, plant = bench_with(adapt=False), valve()
    control(bench, plant, 20, sp=1)
    assert not bench.events
    control(bench, plant, 30, sp=9)
    [warning] = bench.events
    assert "far outside its test (the setpoint of y is 9" in warning
    control(bench, plant, 110, sp=1)
    assert bench.events[1:] == ["the plant is back in the range of its test"]


def test_a_new_model_and_new_tuning_take_over_without_a_bump():
    bench, plant = bench_with(), valve()
    settled = control(bench, plant, 60, sp=1)["u"][-1]
    bench.plugin.adopt(model())
    assert control(bench, plant, 1, sp=1)[".u"] == pytest.approx(settled, abs=0.01)
    retuned = bench_with(horizon=25, control_horizon=5)
    retuned.plugin.restore(bench.plugin.state())
    retuned.time = bench.time
    assert control(retuned, plant, 1, sp=1)[".u"] == pytest.approx(settled, abs=0.01)


@pytest.mark.parametrize("readback", [False, True])
def test_the_cstr_is_controlled_well_under_both_conventions(readback):
    reactor = cstr_loop.trained(cstr_loop.plant_test(0, readback=readback))
    assert cstr_loop.run(cstr_loop.PluginControl(reactor), cstr_loop.SCORED, 0).iae <= 168
    if readback:
        # Taken for a change of the feed's temperature, it would hold the feed at its minimum.
        scenario = cstr_experiments.EXPERIMENTS["cooling disturbance"]
        assert cstr_loop.run(cstr_loop.PluginControl(reactor), scenario, 0).iae < 70


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"levels": {"u": [0, 1]}}, "needs optimiser"),
        ({"optimiser": "branch_and_bound"}, "levels must list"),
        (
            {
                "optimiser": "branch_and_bound",
                "levels": {"u": list(range(9))},
                "control_horizon": 9,
            },
            "limit is 20000",
        ),
    ],
)
def test_bad_settings(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        Bench(FuzzyGpc, BASE | settings)

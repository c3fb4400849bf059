"""`max_correction`, and the warning of a large correction."""

import copy
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sidecut.agent.sdk import Quality
from sidecut.agent.sdk.storage import pack, unpack
from sidecut.agent.sdk.testing import check_plugin
from sidecut.plugins.soft_sensor.plugin import SoftSensor
from tests.plugins.soft_sensor.plants import Plant

PLANT = Plant(results=45)
STEADY = dict.fromkeys(PLANT.columns, 0.0)
PER_SCAN = 0.5
BOUNDED = {"model": "pls", "max_correction": 60 * PER_SCAN}


@cache
def _settled(per_hour):
    bench = PLANT.trained(model="pls", max_correction=per_hour)
    values(bench, 80)
    return bench


def settled(per_hour=60 * PER_SCAN):
    """A sensor whose inputs have stood still for longer than its lags."""
    return copy.deepcopy(_settled(per_hour))


def values(bench, scans, row=STEADY, **options):
    return np.array([bench.step(row, **options)["value"].value for _ in range(scans)])


def shift(bench, value=70.0):
    """Two results that agree on a level 20 above the estimate."""
    results = [
        replace(PLANT.labs[0], value=value, sampled_at=bench.time - age, reported_at=bench.time)
        for age in (1500, 300)
    ]
    for result in results:
        bench.lab(result)
    return results


def fastest(*parts):
    return np.abs(np.diff(np.concatenate(parts))).max()


def test_results_their_model_and_their_withdrawal_move_it_no_faster_than_the_bound():
    bench, free = settled(), settled(None)
    before = values(bench, 1)
    values(free, 1)
    results, _ = shift(bench), shift(free)
    assert values(free, 1)[0] > before[0] + 15
    rising = values(bench, 10)
    assert rising[-1] - before[0] == pytest.approx(10 * PER_SCAN)
    bench.train()
    risen = values(bench, 50)
    assert risen[-1] > before[0] + 15
    for result in results:
        bench.lab(replace(result, accepted=False))
    falling = values(bench, 5)
    bench.train()
    fallen = values(bench, 50)
    assert fallen[-1] == pytest.approx(before[0], abs=1)
    assert fastest(before, rising, risen, falling, fallen) <= PER_SCAN + 1e-9


def test_the_decay_of_a_withheld_bias_does_not_pull_the_estimate_the_wrong_way():
    bench = settled(0.006)
    before = values(bench, 1)
    shift(bench)
    assert np.diff([*before, *values(bench, 30)]) == pytest.approx(0.0001, rel=1e-3)


def test_the_process_passes_undelayed_and_the_interval_holds_both_levels():
    bench, free = settled(0.006), settled(None)
    shift(bench), shift(free)
    before = [values(each, 1) for each in (bench, free)]
    after = [each.step({**STEADY, "minor": 1.5}) for each in (bench, free)]
    moves = [new["value"].value - old[0] for new, old in zip(after, before, strict=True)]
    assert moves[0] == pytest.approx(moves[1], abs=0.1)
    assert moves[0] < -1
    assert after[0]["value"].quality is Quality.GOOD
    assert after[0]["low"].value < after[0]["value"].value < 52
    assert after[0]["high"].value == pytest.approx(after[1]["high"].value)


@pytest.mark.parametrize("scans_before_the_kill", [0, 3])
def test_the_bound_and_the_warning_outlast_a_kill_with_state_from_before_the_results(
    scans_before_the_kill,
):
    bench = settled()
    before, state = values(bench, 1), pack(bench.plugin.state())
    shift(bench)
    values(bench, scans_before_the_kill)
    bench.train()
    bench.restart()
    bench.plugin.restore(unpack(state))
    bench.restart()  # once more, before any scan
    bench.events.clear()
    assert values(bench, 2) - before == pytest.approx([PER_SCAN, 2 * PER_SCAN], abs=1e-6)
    assert "the result 70 sampled at" in bench.events[0]


def test_gaps_bad_inputs_and_quick_restarts_release_nothing_extra():
    bench = settled()
    before = values(bench, 1)
    shift(bench)
    values(bench, 20, dict.fromkeys(STEADY, math.nan))
    assert values(bench, 1, dt=86400) - before == pytest.approx(PER_SCAN, abs=1e-6)
    for _ in range(6):
        bench.restart()
        last = values(bench, 1, dt=10)
    assert last - before == pytest.approx(2 * PER_SCAN, abs=1e-6)


def test_setting_the_bound_keeps_the_model_and_starts_from_the_unbounded_estimate():
    assert "max_correction" in SoftSensor.tuning
    free, bench = settled(None), settled()
    before = values(free, 1)
    values(bench, 1)
    shift(bench)
    bench.restart()
    bench.plugin.restore(unpack(pack(free.plugin.state())))
    assert values(bench, 1) - before == pytest.approx(PER_SCAN, abs=1e-6)


def test_the_state_of_the_first_release_restores_and_a_newer_one_is_refused():
    bench = settled(None)
    before = values(bench, 1)
    bench.plugin.restore({"version": 1, "transfer": 1.0})
    assert values(bench, 1) - before == pytest.approx(math.exp(-0.5), abs=0.01)
    with pytest.raises(ValueError, match="version 99"):
        bench.plugin.restore({"version": 99, "transfer": 0.0})


def test_the_keys_of_the_state_are_fixed():
    state = settled().plugin.state()
    assert (state["version"], set(state)) == (2, {"version", "transfer", "last"})
    assert set(state["last"]) == {"times", "table", "results", "estimate", "offset", "half_width"}


def test_it_conforms_with_a_bound():
    few = Plant(results=20)
    rows = [few.values(few.row + index) for index in range(8)]
    check_plugin(SoftSensor, few.settings(**BOUNDED), rows, history=few.history())


@pytest.mark.parametrize("per_hour", [None, 60 * PER_SCAN])
def test_only_a_correction_beyond_the_interval_is_warned_of_and_only_once(per_hour):
    bench = settled(per_hour)
    level = values(bench, 1)[0]
    bench.lab(replace(PLANT.labs[0], value=level + 0.1, sampled_at=bench.time - 2400))
    values(bench, 1)
    bench.restart()
    values(bench, 1)
    assert bench.events == []
    results = shift(bench)
    values(bench, 3)
    (warning,) = bench.events
    assert float(warning.split("corrected by ")[1].split(",")[0]) == pytest.approx(20, abs=2)
    assert warning.count("the result 70 sampled at 2023-11-15") == warning.count("result") == 2
    bench.lab(replace(results[1], accepted=False))
    values(bench, 1)
    assert "corrected by -" in bench.events[1]
    assert "after taking back the result 70 sampled" in bench.events[1]

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from sidecut.simulators import vacuum
from sidecut.simulators.numerics import held_levels, lagged
from sidecut.simulators.vacuum import DAY, VacuumUnit


def test_the_cut_point_matches_maxwell_and_bonnell():
    assert vacuum.cut_point(365.0, 30.0) == pytest.approx(500.0, abs=0.05)
    assert vacuum.cut_point(300.0, 760.0) == pytest.approx(300.0, abs=0.5)


def test_the_flash_zone_is_cooler_than_the_heater_and_near_30_mmhg():
    for heater, feed, steam in itertools.product((365, 395), (175, 225), (2.3, 3.7)):
        temperature, pressure, _ = vacuum.flash_zone(heater, feed, steam)
        assert 10 < heater - temperature < 20
        assert 25 < pressure < 35


def test_steam_raises_the_cut_point_and_feed_lowers_it():
    _, pressure, cut = vacuum.flash_zone(380, 200, 3)
    assert vacuum.flash_zone(380, 200, 4)[2] > cut + 1
    assert vacuum.flash_zone(380, 220, 3)[1] > pressure + 1
    assert vacuum.flash_zone(380, 220, 3)[2] < cut - 1


@pytest.mark.parametrize("crude", vacuum.CRUDE_LIMITS)
def test_penetration_halves_for_each_15_to_25_degrees(crude):
    soft, after_15, after_25 = vacuum.settled_penetration(np.array([510.0, 525, 535]), crude)
    assert after_25 < soft / 2 < after_15


@pytest.mark.parametrize(("crude", "fouling"), [(-10, 0), (-10, 1), (10, 0), (10, 1)])
def test_the_heater_can_reach_85_with_any_crude(crude, fouling):
    cuts = vacuum.flash_zone(np.array([365.0, 395.0]), vacuum.FEED, vacuum.STEAM, fouling)[2]
    softest, hardest = vacuum.settled_penetration(cuts, crude)
    assert hardest < 85 < softest


def test_a_heater_step_shows_after_a_dead_time_and_a_lag():
    still, moved = VacuumUnit(3), VacuumUnit(3)
    moved.heater_sp += 1
    change = np.log(moved.step(400).true["penetration"] / still.step(400).true["penetration"])
    assert np.flatnonzero(change)[0] == 20
    assert 20 + 20 < np.argmax(change < 0.63 * change[-1]) < 20 + 60
    assert change[-1] == pytest.approx(-0.036, abs=0.004)


def test_one_long_step_equals_many_short_ones():
    whole, parts = VacuumUnit(1).step(7 * DAY), VacuumUnit(1)
    records = [parts.step(minutes) for minutes in [1] * 40 + [1000] * 10 + [40]]
    assert np.ptp(whole.true["crude"]) > 0
    for name in ("penetration", "crude"):
        joined = np.concatenate([record.true[name] for record in records])
        np.testing.assert_allclose(joined, whole.true[name], atol=1e-8)
    labs = [(lab.sampled_at, lab.value) for record in records for lab in record.labs]
    assert labs == [(lab.sampled_at, lab.value) for lab in whole.labs]
    assert 30 < len(labs) < 45


def test_a_result_appears_only_once_it_is_reported():
    unit = VacuumUnit(0)
    unit.next_sample_at, unit.next_report_delay = 600, 3600
    before = unit.step(69)
    assert not before.labs
    (lab,) = unit.step().labs
    assert (lab.sampled_at, lab.reported_at) == (600, 4200)
    assert lab.true_value == before.true["penetration"][9]


def test_a_slow_pi_holds_the_grade_through_the_usual_disturbances():
    unit = VacuumUnit(2)
    error, penetrations = 0.0, []
    for _ in range(7 * DAY // 10):
        last_error, error = error, 85 - unit.penetration
        unit.heater_sp -= 0.1 * (error - last_error + error * 10 / 60)
        penetrations.append(unit.step(10).true["penetration"])
    assert np.mean(np.abs(np.concatenate(penetrations) - 85) < 15) > 0.95


def test_a_setpoint_that_is_not_a_number_is_refused():
    unit = VacuumUnit()
    unit.heater_sp = float("nan")
    with pytest.raises(ValueError, match="heater_sp is nan"):
        unit.step()


def test_the_lag_is_scipys():
    inputs, keep = np.random.default_rng(0).random(50), np.exp(-1 / 7)
    expected = lfilter([1 - keep], [1, -keep], inputs, zi=[keep * 3.0])[0]
    assert lagged(inputs, 3.0, 7) == pytest.approx(expected)


def test_levels_are_held_as_long_as_asked():
    levels = held_levels(np.random.default_rng(0), 2000, (2, 5), (3, 6))
    assert len(levels) == 2000
    assert set(np.diff(np.flatnonzero(np.diff(levels)))) == {3, 4, 5, 6}
    assert 2 <= levels.min() < levels.max() <= 5

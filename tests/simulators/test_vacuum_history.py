import numpy as np
import pytest

from sidecut.simulators.vacuum_history import seven_months

END = 1_800_000_000.0


@pytest.fixture(scope="module")
def history():
    return seven_months(0, END)


def field(labs, name):
    return np.array([getattr(lab, name) for lab in labs])


def test_it_has_604_results_all_reported_by_the_end(history):
    _, past = history
    sampled, reported = field(past.labs, "sampled_at"), field(past.labs, "reported_at")
    assert field(past.labs, "id").tolist() == list(range(1, 605))
    assert (past.times[-1], past.times[-1] - past.times[0] + 60) == (END, 213 * 86400)
    assert sampled[0] - past.times[0] < 86400
    assert reported.max() <= END
    assert (np.abs(reported - sampled - 7200) <= 3600).all()
    assert np.diff(sampled).min() >= 3 * 3600
    assert 0 < np.mean(np.diff(sampled) > 6 * 3600) < 0.05


def test_results_have_four_percent_noise_and_rare_blunders(history):
    _, past = history
    true = np.interp(field(past.labs, "sampled_at"), past.times, past.true["penetration"])
    errors, blunders = np.log(field(past.labs, "value") / true), field(past.labs, "blunder")
    assert np.std(errors[~blunders]) == pytest.approx(0.04, rel=0.1)
    assert 4 <= blunders.sum() <= 11
    assert np.abs(errors[blunders]).min() > 0.2


def test_holding_the_last_result_is_15_to_25_percent_wrong(history):
    values = field(history[1].labs, "value")
    assert 0.15 < np.mean(np.abs(np.diff(values))[-104:] / values[-104:]) < 0.25


def test_measured_conditions_explain_most_of_the_change_between_results(history):
    _, past = history
    rows = np.searchsorted(past.times, field(past.labs, "sampled_at"))
    tags = ("heater_outlet", "flash_pressure", "feed_rate", "stripping_steam")
    inputs = [[past.measured[tag][row - 90 : row - 20].mean() for tag in tags] for row in rows]
    changes = np.diff(inputs, axis=0)
    wanted = np.diff(np.log(field(past.labs, "true_value")))
    weights = np.linalg.lstsq(changes, wanted)[0]
    assert np.std(wanted - changes @ weights) < 0.35 * np.std(wanted)
    assert np.sign(weights).tolist() == [-1, 1, 1, -1]


def test_operation_near_85_lies_well_inside_it(history):
    _, past = history
    low, high = np.percentile(field(past.labs, "value"), [10, 90])
    assert low < 65 and high > 105
    low, high = np.percentile(past.measured["heater_sp"], [5, 95])
    assert low < 372 and high > 388


def test_the_same_unit_goes_on_live_without_a_jump(history):
    unit, past = history
    live = unit.step(16 * 60)
    assert live.times[0] == END + 60
    assert live.true["penetration"][0] == pytest.approx(past.true["penetration"][-1], abs=0.5)
    assert live.measured["heater_sp"][0] == past.measured["heater_sp"][-1]
    assert live.labs[0].id == 605
    assert live.labs[0].sampled_at > END


def test_fewer_rows_still_end_at_the_end():
    _, past = seven_months(0, END, every=7)
    assert past.times[-1] == END
    assert set(np.diff(past.times)) == {420}
    assert len(past.measured["feed_rate"]) == len(past.times)

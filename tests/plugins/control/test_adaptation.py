from functools import cache

import numpy as np
from scipy.signal import lfilter

from sidecut.plugins.common.lags import lagged
from sidecut.plugins.control.identify.adaptation import BLOCK, Adapter
from sidecut.plugins.control.identify.identification import identify
from tests.plugins.control.plants import Plant, lag, record


def table(gain, rows, seed=1, size=1.0):
    plant = Plant(
        {("y", "u"): lag(gain, 0.8)}, 0.01, lambda _, u: size * u + 0.3 * (size * u) ** 2, seed
    )
    return record(plant, rows, seed=seed).matrix(["y", "u"]) * [1, size]


@cache
def trained():
    return identify(table(1, 800, seed=0), max_rules=10)


def new_adapter():
    equation = trained().equation
    return Adapter(
        trained(), lagged(equation.scaled(table(1, 200)), equation.terms)[10::5], 1, 0, True
    )


def feed(adapter, rows, learn=True):
    ends = range(2 * BLOCK, len(rows), BLOCK)
    changes = [adapter.review(rows[:end], learn=learn, max_rules=10) for end in ends]
    return [change for change in changes if change]


def gain(adapter):
    equation = adapter.equation
    return equation.step_responses(np.zeros((1, len(equation.terms))), 60)[0, -1, 0]


def test_an_unchanged_plant_changes_nothing():
    assert feed(new_adapter(), table(1, 1000)) == []


def test_it_follows_a_new_gain_and_falls_back_when_that_predicts_worse():
    adapter = new_adapter()
    before = gain(adapter)
    assert "adapted model is in use" in feed(adapter, table(2, 800))[0]
    assert 1.6 < gain(adapter) / before < 2.4
    assert "back on the last good one" in feed(adapter, table(1, 200, seed=2))[0]
    assert gain(adapter) == before


def test_it_is_back_on_the_trained_model_at_once_after_several_adaptations():
    adapter = new_adapter()
    before = gain(adapter)
    changes = feed(adapter, table(1.5, 900, seed=3)) + feed(adapter, table(2.5, 300, seed=4))
    assert sum("is in use" in change for change in changes) >= 2
    feed(adapter, table(1, 200, seed=2))
    assert gain(adapter) == before


def test_upsets_teach_nothing_while_the_input_rests():
    upsets = lfilter([0.1], [1, -0.98], np.random.default_rng(0).normal(size=2000))
    assert feed(new_adapter(), np.column_stack([upsets, np.zeros(2000)])) == []


def test_a_gain_that_turns_round_is_not_believed():
    assert feed(new_adapter(), table(-1, 600)) == []


def test_it_pauses_on_bad_data_and_when_switched_off():
    rows = table(2, 800)
    assert feed(new_adapter(), rows, learn=False) == []
    rows[::30, 0] = np.nan
    assert feed(new_adapter(), rows) == []


def test_a_hundred_thousand_quiet_samples_leave_it_as_it_was():
    rested, fresh = new_adapter(), new_adapter()
    assert feed(rested, np.random.default_rng(0).normal(0, [0.01, 0.05], (100_000, 2))) == []
    assert feed(rested, table(2, 400)) == feed(fresh, table(2, 400)) != []
    assert gain(rested) == gain(fresh)


def test_rules_are_added_where_the_plant_test_did_not_go():
    adapter = new_adapter()
    feed(adapter, table(1, 1000, size=4))
    assert len(trained().equation.rules) < len(adapter.equation.rules) <= 10


def test_a_wild_value_changes_nothing():
    rows = table(1, 400)
    rows[100, 0] = 1e200
    with np.errstate(all="ignore"):
        assert feed(new_adapter(), rows) == []

import copy

import numpy as np
import pytest

from sidecut.agent.sdk import Quality
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.reconciliation.netddr_plugin import NetDdr
from sidecut.simulators.column import Column
from sidecut.simulators.numerics import held_levels
from tests.plugins.reconciliation.plants import history, rms, run, trained

# Smaller than the defaults, and a short history, to keep the tests quick.
SETTINGS = {
    "measured": ["t5", "t6", "t7"],
    "inputs": ["reflux"],
    "reference": ["r5", "r6", "r7"],
    "neurons": 3,
    "delays": 1,
}
TAGS = ["t5", "t6", "t7", "reflux"]
OFFSETS = np.array([0.0, 2.0, 0.0])


def recorded(column, reflux, feed=None):
    true, measured = column.run(reflux, feed)
    return true[:, 4:7], np.column_stack([measured[:, 4:7] + OFFSETS, reflux])


COLUMN = Column(5)
PAST_TRUE, PAST_TABLE = recorded(
    COLUMN, held_levels(np.random.default_rng(5), 900, (2.2, 6), (20, 80))
)
PAST = dict(zip([*TAGS, "r5", "r6", "r7"], [*PAST_TABLE.T, *PAST_TRUE.T], strict=True))
REFLUX = np.repeat([4.0, 3.2, 5.0], 80)
TRUE, TABLE = recorded(copy.deepcopy(COLUMN), REFLUX)


@pytest.fixture(scope="module", params=["corrected", "paper"])
def settings(request):
    return {**SETTINGS, "form": request.param}


@pytest.fixture(scope="module")
def training(settings):
    past = {tag: column.copy() for tag, column in PAST.items()}
    past["r5"][[100, 400]] = 0
    past["r6"][200:260] = np.nan
    past["t7"][500:503] = np.nan
    past["reflux"][600:604] = np.nan
    return trained(NetDdr, settings, past, 15.0 * np.arange(900), period=15.0, steps=6)


def test_it_removes_noise_and_offsets_and_needs_no_reference_at_run_time(training):
    values, qualities, bench = run(training[0], TAGS, TABLE)
    assert (rms(values - TRUE) < 0.2).all()
    assert not qualities.any()
    assert bench.events == []


def test_a_feed_step_that_it_never_met_is_followed_and_no_sensor_is_blamed(training):
    feed = np.repeat([0.3, 0.25], [40, 160])
    true, table = recorded(copy.deepcopy(COLUMN), np.full(200, 3.0), feed)
    values, qualities, bench = run(training[0], TAGS, table)
    assert np.ptp(true[:, 0]) > 15
    assert (rms(values - true) < 0.8).all()
    assert (qualities[-1] == Quality.UNCERTAIN).all()
    assert [event[:36] for event in bench.events] == ["the measurements have left the model"]


@pytest.mark.parametrize("bias", [-4.0, 50.0])
def test_a_bias_is_named_and_outlives_a_restart_and_a_new_model(training, bias):
    table = TABLE.copy()
    table[10:170, 1] += bias
    values, _, bench = run(training[0], TAGS, table[:100])
    assert bench.events == ["t6 is biased and is left out: check the sensor"]
    assert rms((values - TRUE[:100])[10:, 1]) < 0.6
    bench.restart()
    bench.plugin.adopt(training[1].model)
    assert bench.step(dict(zip(TAGS, table[100], strict=True)))["t5"].reason == "t6 is biased"
    _, qualities, bench = run(bench, TAGS, table[101:])
    assert bench.events[1:] == ["t6 has recovered and is used again"]
    assert not qualities[-1].any()


def test_it_carries_on_without_a_sensor_or_its_input_but_not_without_all(training):
    table = TABLE[:140].copy()
    table[10:70, 1] = table[100:110, 3] = table[130:, :3] = np.nan
    values, qualities, _ = run(training[0], TAGS, table)
    assert (rms((values - TRUE[:140])[:130]) < 0.3).all()
    assert qualities[[40, 90, 105, 135], 1].tolist() == [1, 0, 1, 2]


def test_a_frozen_link_gives_no_values(training):
    _, qualities, bench = run(training[0], TAGS, np.repeat(TABLE[:1], 30, axis=0))
    assert (qualities[-1] == Quality.BAD).all()
    assert len(bench.events) == 3
    assert not run(bench, TAGS, TABLE[1:10])[1][-1].any()


def test_without_usable_references_it_learns_from_the_measurements(settings):
    reference = ["r5", "t6", "r7"]  # never recorded, the sensor itself, frozen
    past = {tag: PAST[tag] for tag in TAGS} | {"r7": np.full(900, 66.0)}
    bench, result = trained(NetDdr, {**settings, "reference": reference}, past, steps=4)
    assert (rms(run(bench, TAGS, TABLE)[0] - TRUE - OFFSETS) < 0.4).all()
    assert "no usable reference for t5, t6, t7" in result.reason


def test_an_input_that_never_moved_is_named_as_dropped():
    past = {tag: PAST[tag][:320] for tag in TAGS} | {"still": np.full(320, 3.0)}
    settings = {**SETTINGS, "inputs": ["reflux", "still"], "reference": [], "form": "paper"}
    assert trained(NetDdr, settings, past, steps=1)[1].dropped == ["still"]


def test_conforms(monkeypatch, settings, training):
    # The kit would train the same model four times over.
    monkeypatch.setattr(NetDdr, "train", lambda *_: training[1])
    rows = [dict(zip(TAGS, row, strict=True)) for row in TABLE[:20]]
    check_plugin(NetDdr, settings, rows, history=history({t: c[-50:] for t, c in PAST.items()}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": ["r5"]}, "`reference` has 1 tags and `measured` has 3"),
        ({"inputs": ["t6"]}, "'t6' is named twice"),
        ({"layers": 8, "neurons": 32}, "weights"),
    ],
)
def test_bad_settings_are_refused(settings, change, message):
    with pytest.raises(ValueError, match=message):
        Bench(NetDdr, {**settings, **change})

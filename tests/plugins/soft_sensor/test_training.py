"""What training learns, and when it replaces the model in use."""

from dataclasses import replace

import numpy as np
import pytest

from sidecut.agent.sdk import NotReady, Quality
from sidecut.agent.sdk.storage import pack, unpack
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.soft_sensor.inputs.samples import InputHistory
from sidecut.plugins.soft_sensor.plugin import SoftSensor
from sidecut.plugins.soft_sensor.storage import from_state
from sidecut.plugins.soft_sensor.training import ensemble, trainer
from tests.plugins.soft_sensor.plants import Plant, coloured_noise, rms


def inputs_of(trained):
    return {row["input"]: row for row in trained.tables["Inputs"]}


@pytest.mark.parametrize(("period", "delay"), [(1, "8s"), (60, "8min"), (86400, "8.")])
def test_influence_delay_and_gain_are_found_at_any_pace(period, delay):
    trained = Plant(period=period, results=80).bench().train()
    major, minor, idle = trained.tables["Inputs"]
    assert [row["input"] for row in (major, minor, idle)] == ["major", "minor", "idle"]
    assert major["influence %"] == pytest.approx(80, abs=8)
    assert major["delay"].startswith(delay)
    assert minor["delay"] == "0s"
    assert [major["gain"], minor["gain"], idle["gain"]] == pytest.approx([4, -1, 0], abs=0.3)


def test_history_may_be_coarser_than_the_scan():
    plant = Plant()
    bench = Bench(SoftSensor, plant.settings(), period=10.0, history=plant.history())
    bench.train()
    errors = []
    for row in range(plant.row, plant.row + 40):
        outputs = [bench.step(plant.values(row)) for _ in range(6)]
        errors.append(outputs[-1]["value"].value - plant.truth[row])
    assert rms(errors) < 0.25 * plant.truth.std()


def test_coarse_imported_rows_still_count_beside_dense_recorded_ones():
    plant = Plant()
    history = plant.history()
    kept = (np.arange(plant.row) % 8 == 1) | (np.arange(plant.row) > 900)
    columns = {tag: column[kept] for tag, column in history.columns.items()}
    history = replace(history, times=history.times[kept], columns=columns)
    trained = Bench(SoftSensor, plant.settings(model="pls"), history=history).train()
    assert trained.scores["results"] == 60


def test_collinear_constant_gappy_and_dead_tags_spikes_and_a_shutdown():
    plant, rng = Plant(results=45), np.random.default_rng(1)
    causes, rows = np.array(list(plant.columns.values())), len(plant.times)
    table = 100 + rng.standard_normal((30, 3)) @ causes + 0.05 * rng.standard_normal((30, rows))
    table[rng.random(table.shape) < 0.03] = np.nan
    table[rng.random(table.shape) < 0.003] = 9999
    table[:, 300:370] = 0
    table[0], table[1], table[2, 500:] = 7, np.nan, np.nan
    plant.columns = {f"tag {index}": column for index, column in enumerate(table)}
    plant.labs = [
        lab for lab in plant.labs if not 300 < plant.times.searchsorted(lab.sampled_at) < 370
    ]
    bench = plant.bench()
    trained = bench.train()
    assert inputs_of(trained)["tag 0"]["delay"] == "unused: constant or missing"
    assert trained.dropped == ["tag 0", "tag 1"]
    assert rms(plant.errors(bench, 100)) < 0.3 * plant.truth.std()
    assert len(pack(trained.model)) < 400_000


def test_an_input_that_was_never_alive_does_not_spoil_the_quality():
    plant = Plant(results=20)
    plant.columns["idle"][:] = np.nan
    assert plant.step(plant.trained())["value"].quality is Quality.GOOD


@pytest.mark.parametrize("left", [np.nan, 3.0])
def test_an_input_whose_history_has_gone_is_dropped_and_the_loss_shows_in_the_scores(left):
    plant = Plant(results=30)
    sensor = plant.bench(model="pls").plugin
    first = sensor.train(plant.history(), None)
    assert not first.dropped and "rmse_in_use" not in first.scores
    plant.columns["major"][:] = left
    plant.labs.append(plant.lab(plant.row - 6))
    trained = sensor.train(plant.history(), first.model)
    assert trained.dropped == ["major"]
    assert trained.scores["rmse"] > 1.5 * trained.scores["rmse_in_use"]
    assert sensor.train(plant.history(), trained.model).dropped == ["major"]


def test_an_input_that_is_mostly_inferred_is_named_in_the_reason():
    plant = Plant(results=80)
    plant.columns["minor"][:970] = np.nan
    assert "minor is inferred at 60% of the results" in plant.bench(model="pls").train().reason


def test_a_refit_or_tuning_never_scores_worse_than_the_model_in_use():
    plant = Plant(results=20)
    bench = plant.bench(model="pls")
    first = bench.train()
    bench.lab(plant.lab(plant.row - 6, offset=15))
    for trained in (bench.train(), bench.train()):
        assert trained.scores["rmse_in_use"] == trained.scores["rmse"] > 1.5 * first.scores["rmse"]
    assert "test_rmse" in trained.scores


def test_without_usable_inputs_it_says_so():
    plant = Plant(results=20)
    for column in plant.columns.values():
        column[:] = 1.0
    with pytest.raises(NotReady, match="every input is constant or missing"):
        plant.bench().train()
    for column in plant.columns.values():
        column[:300] = np.nan
    with pytest.raises(NotReady, match="14 more have no inputs recorded"):
        plant.bench().train()


@pytest.mark.parametrize("level", [0.0, -3.0, 1e9])
def test_results_that_never_change_are_estimated_as_that(level):
    plant = Plant(results=16)
    plant.labs = [replace(lab, value=level) for lab in plant.labs]
    assert plant.step(plant.trained())["value"].value == pytest.approx(level, abs=1e-9)


def test_a_multiplicative_property_is_modelled_on_a_logarithmic_scale():
    plant = Plant(noise=0.1)
    plant.labs = [replace(lab, value=np.exp(lab.value / 12)) for lab in plant.labs]
    assert plant.bench(model="neural").train().tables["Models"][0]["scale"] == "logarithmic"


def test_a_sample_from_unsteady_operation_counts_for_less():
    plant = Plant()
    plant.columns["major"][598:605] += 6
    history = plant.history()
    tuning = from_state(plant.bench(model="pls").train().model).tuning
    labs = np.array([(x.sampled_at, x.reported_at, x.value, 0) for x in history.labs]).T
    noise = tuning.samples(
        InputHistory(history.times, history.matrix(list(plant.columns)), *labs)
    ).noise
    assert noise[29] > 2
    assert np.median(noise) == 1


@pytest.mark.parametrize("model", ["auto", "neural"])
def test_a_model_that_was_tuned_on_a_rejected_result_is_replaced_by_one_without_it(model):
    plant = Plant(results=25)
    bench = plant.trained(model=model)
    bench.lab(replace(plant.labs.pop(8), accepted=False))
    trained = bench.train()
    assert trained.promote
    assert "no longer counts" in trained.reason
    assert pack(trained.model) == pack(plant.bench(model=model).train().model)


def test_rejecting_the_newest_result_restores_the_model_before_it():
    plant = Plant()
    bench = plant.bench()
    before = bench.train()
    result = plant.lab(plant.row - 6, offset=1.0)
    bench.lab(result)
    assert pack(bench.train().model) != pack(before.model)
    bench.lab(replace(result, accepted=False))
    assert pack(bench.train().model) == pack(before.model)


@pytest.fixture
def spoil_networks(monkeypatch):
    fit_network = ensemble.fit_network

    def spoilt(samples, linear):
        network = fit_network(samples, linear)
        return replace(network, coefficients=-network.coefficients)

    return lambda: monkeypatch.setattr(ensemble, "fit_network", spoilt)


def test_a_worse_network_is_not_promoted_but_a_stale_one_does_not_stay(spoil_networks):
    plant = Plant(results=24)
    bench, verdicts = plant.trained(model="neural"), []
    spoil_networks()
    while not any(trained.promote for trained in verdicts):
        for _ in range(20):
            plant.step(bench)
        bench.lab(plant.lab(plant.row - 10))
        verdicts.append(bench.train())
    first = verdicts[0]
    assert not first.promote
    assert first.reason.startswith("worse: RMSE")
    assert first.scores["test_rmse"] > first.scores["test_rmse_in_use"]
    assert len(verdicts) <= 25


def test_the_test_results_are_new_to_both_networks():
    plant = Plant()
    bench = plant.bench(model="neural")
    old = from_state(bench.train().model)
    bench.lab(plant.lab(plant.row - 6))
    trained = bench.train()
    assert "on the 10 newest results" in trained.reason
    first_tested = plant.labs[-9].sampled_at
    assert old.tuning.tuned_until < from_state(trained.model).tuning.tuned_until < first_tested


def test_the_backtest_holds_estimates_from_before_each_result_was_known():
    backtests = []
    for offset in (0.0, 2.0):
        plant = Plant(results=30)
        bench = plant.trained()
        bench.lab(plant.lab(plant.row - 6, offset))
        backtests.append(from_state(bench.train().model).backtest)
    assert backtests[1].values[-1] == pytest.approx(backtests[0].values[-1] + 2)
    assert np.array_equal(backtests[0].estimates, backtests[1].estimates)


@pytest.fixture
def short_window(monkeypatch):
    monkeypatch.setattr(trainer, "MOST_RESULTS", 90)
    monkeypatch.setattr("sidecut.plugins.soft_sensor.plugin.MOST_RESULTS", 90)


def test_results_that_leave_the_window_are_not_taken_as_rejected(short_window):
    plant = Plant(results=95)
    bench = plant.trained()
    bench.lab(plant.lab(plant.row - 6))
    trained = bench.train()
    assert trained.reason == "refitted with the tuning in use; new results: 1"
    assert trained.scores["results"] == 90


def test_a_gain_that_changes_is_followed():
    plant = Plant(results=30)
    change = 3 * plant.columns["idle"] * (np.arange(len(plant.times)) > plant.row)
    plant.truth, plant.measured = plant.truth + change, plant.measured + change
    errors = plant.errors(plant.trained(model="gp"), 800, labs=True)
    assert rms(errors[-300:]) < 0.6 * rms(change[plant.row - 300 : plant.row])


def test_the_gain_outlasts_a_window_full_of_quiet_closed_loop_data(short_window):
    """The moves only cancel an unmeasured disturbance, so these data alone show no gain."""
    plant, rng = Plant(results=260), np.random.default_rng(2)
    closed, moved = 70 * 20, plant.columns["major"]
    disturbance = 2 * coloured_noise(rng, len(plant.times), 1500)
    moved[closed:] = 0.05 * moved[closed:] - disturbance[closed] / 4
    labs = []
    for row in range(20, plant.row, 20):
        value = 50 + 4 * moved[row - 8] + disturbance[row] + 0.2 * rng.standard_normal()
        labs.append(plant.lab(row, value=value))
        if row > closed:
            moved[row + 5 :] -= 0.7 * (value - 50) / 4
    sensor, model = plant.bench().plugin, None
    for count in range(70, 261, 19):
        plant.labs = labs[:count]
        history = plant.history().cut(sensor.training())
        trained = sensor.train(history, model)
        model = unpack(pack(trained.model))
    assert inputs_of(sensor.train(history, None))["major"]["gain"] < 2
    assert inputs_of(trained)["major"]["gain"] == pytest.approx(4, abs=1)
    assert " ".join(model["model"]["recipe"]["archive"]) == (
        "class sampled_at reported_at values censored features last_lab noise"
    )
    del plant.labs[200]
    afresh = sensor.train(plant.history().cut(sensor.training()), model)
    assert "no longer counts" in afresh.reason
    assert inputs_of(afresh)["major"]["gain"] == pytest.approx(4, abs=1)
    assert 0.7 < afresh.scores["rmse"] / afresh.scores["rmse_in_use"] < 1.5

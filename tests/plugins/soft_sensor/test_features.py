import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.plugins.common.outliers import usual_range
from sidecut.plugins.soft_sensor.inputs.features import FeatureMap
from sidecut.plugins.soft_sensor.inputs.lags import block_edges, block_means
from sidecut.plugins.soft_sensor.inputs.samples import InputHistory, Samples, newest_reported
from sidecut.plugins.soft_sensor.online.estimate import LagBuffer
from sidecut.plugins.soft_sensor.training.tables import delays_of


def test_blocks_hold_the_documented_lags():
    times = 60.0 * np.arange(100)
    lags = np.arange(100.0)[::-1, None]
    means = block_means(times, lags, times[-1:], block_edges(60, 17 * 60))
    assert means.ravel().tolist() == [0, 1, 2, 3.5, 5.5, 8, 11, 14.5]


@given(st.integers(0, 1000))
def test_block_means_of_uneven_rows_equal_brute_force(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(1.0, 60))
    values = np.where(rng.random(60) < 0.2, np.nan, rng.standard_normal(60))
    edges, at = block_edges(1.0, 12.0), rng.uniform(-2, 80, 5)
    for time, means in zip(at, block_means(times, values[:, None], at, edges), strict=True):
        reach = [row for row in range(60) if 0 <= time - times[row] < edges[-1]]
        if not reach:
            assert np.isnan(means).all()
            continue
        assert means[0, 0] == pytest.approx(values[reach[-1]], nan_ok=True)
        for mean, young, old in zip(means[1:, 0], [0, *edges], edges, strict=False):
            older = [row for row in reach[:-1] if time - times[row] >= young]
            inside = [row for row in older if time - times[row] < old] or older[-1:] or reach[:1]
            known = [values[row] for row in inside if not np.isnan(values[row])]
            assert mean == pytest.approx(np.mean(known) if known else np.nan, nan_ok=True)


def test_the_usual_range_keeps_a_long_tail_and_drops_a_far_cluster():
    tail = np.exp(np.linspace(0, 5, 100))
    assert usual_range(np.r_[tail, [-9999.0] * 10, 1e6]) == (tail[0], tail[-1])


def test_a_dead_input_follows_its_twin():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((200, 3))
    table[:, 1] = 5 - 2 * table[:, 0]
    feature_map, times = FeatureMap.learn(table, 1.0, 6.0), np.arange(200.0)
    whole = feature_map.features(times, table, times[-20:])
    table[150:, 1] = np.nan
    assert feature_map.features(times, table, times[-20:]) == pytest.approx(whole, abs=0.1)


def test_a_result_is_paired_with_its_sampling_time_and_the_last_lab_reported_by_then():
    times = np.arange(100.0)
    sampled, reported = np.array([10.0, 20, 30, 40, 500]), np.array([25.0, 35, 90, 41, 501])
    past = InputHistory(times, times[:, None], sampled, reported, np.arange(1.0, 6), np.zeros(5))
    feature_map = FeatureMap.learn(past.table, 1.0, 5.0)
    samples = Samples.pair(past, feature_map, tolerance=3.0)
    present = samples.features[:, 0, 0] * feature_map.scale + feature_map.center
    assert present == pytest.approx([10, 20, 30, 40])
    assert samples.last_lab == pytest.approx([np.nan, np.nan, 1, 2], nan_ok=True)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=12))
def test_newest_reported_equals_brute_force(delays):
    sampled = np.arange(float(len(delays)))
    reported = sampled + delays
    expected = [max([-1, *np.flatnonzero(reported[:i] <= i)]) for i in range(len(delays))]
    assert newest_reported(sampled, reported).tolist() == expected


def test_the_delay_is_the_time_to_half_the_effect():
    slopes = np.array([[3.0, 0], [0, 0], [0, -1], [0, -1], [0, 0]])
    assert delays_of(slopes, np.array([10.0, 20, 40, 80])).tolist() == [0, 20]


def test_rows_are_thinned_and_forgotten_and_survive_a_clock_set_back():
    rows = LagBuffer(1, horizon=30.0, resolution=10.0)
    for time in range(56):
        rows.add(float(time), np.array([time]))
    assert rows.times.tolist() == rows.table.ravel().tolist() == [30, 40, 50, 55]
    rows.add(45.0, np.array([0.0]))
    assert rows.times.tolist() == [30, 40, 45]

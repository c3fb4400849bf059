from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.plugins.common.grid import on_grid
from sidecut.plugins.reconciliation.data import series
from sidecut.plugins.reconciliation.data.series import Windows
from sidecut.plugins.reconciliation.online.drift import DriftFilter

NOISE = np.random.default_rng(0).standard_normal(4000)
STEPS = np.repeat(np.random.default_rng(1).uniform(0, 40, 80), 50)


def test_grid_picks_the_nearest_rows_and_marks_gaps():
    times = np.array([0, 4, 9.5, 12, 20.2, 40, 1e9, 1e9 + 10])
    grid = on_grid(times, times[:, None], 10, series.LONGEST_GAP)[:, 0]
    expected = [0, 9.5, 20.2, np.nan, 40, *[np.nan] * (series.LONGEST_GAP + 1), 1e9, 1e9 + 10]
    np.testing.assert_array_equal(grid, expected)
    assert series.stretches(grid[:, None], np.empty((len(grid), 0))) == [range(5), range(16, 18)]
    assert on_grid(np.empty(0), np.empty((0, 2)), 10).shape == (0, 2)


@pytest.mark.parametrize("signal", [0, STEPS, 0.3 * np.cumsum(NOISE[::-1])])
def test_noise_is_told_from_the_signal(signal):
    assert series.noise_variance(signal + NOISE) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("signal", [STEPS, np.sin(np.arange(4000) / 9), np.full(4000, 3.0)])
def test_a_clean_signal_has_no_noise(signal):
    assert series.noise_variance(signal) == 0


def test_cleaning_removes_faults_and_keeps_steps():
    values = STEPS + NOISE
    values[[120, 320, 321]] += 12
    values[1000:1200] = -9999
    values[2010:2015] = 1e7 + NOISE[:5]
    values[3000] = np.inf
    removed = set(np.flatnonzero(np.isnan(series.without_faults(values))))
    assert removed == {120, 320, 321, *range(1000, 1200), *range(2010, 2015), 3000}


def test_only_a_restless_tag_can_be_stuck():
    assert series.stuck_after(NOISE) == 5
    assert series.stuck_after(STEPS) == np.inf
    coarse = np.round(NOISE)
    assert np.isfinite(series.stuck_after(coarse))
    assert not np.isnan(series.without_faults(coarse)).any()


@settings(max_examples=40)
@given(
    st.lists(st.integers(1, 90), min_size=1, max_size=4), st.floats(0, 0.999), st.integers(1, 40)
)
def test_windows_score_every_settled_row_once_and_cross_no_gap(lengths, shift, length):
    edges = np.cumsum([0, *lengths])
    parts = [range(first + 1, last) for first, last in pairwise(edges)]
    windows = Windows.tile(parts, range(edges[-1]), length, 5, np.array([shift]))
    assert windows.scored_rows().tolist() == [row for p in parts for row in p[5:]]
    assert all(any(set(rows) <= set(part) for part in parts) for rows in windows.rows.T.tolist())


def follow(signal):
    drift = DriftFilter(np.ones(1), np.array([1e-4]))
    state, means = drift.rest(1), []
    for value in signal:
        state = drift.update(state, np.array([[value]]))
        means.append(drift.mean(state).item())
    return np.array(means)


def test_drift_filter_is_quiet_on_noise_and_follows_ramps_and_jumps():
    assert follow(NOISE[:600]).std() < 0.06
    for signal in (np.linspace(0, 8, 200), np.repeat([0, 1e6, -20, 0], 50)):
        assert np.std(follow(signal + NOISE[:200]) - signal) < 0.65

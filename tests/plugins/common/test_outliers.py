import numpy as np

from sidecut.plugins.common.outliers import without_spikes, without_wild_values


def test_a_spike_goes_also_beside_a_gap_and_a_step_stays():
    series = np.repeat([0.0, 50.0], 10)
    series[[3, 4, 15]], series[14] = 20, np.nan
    assert np.flatnonzero(np.isnan(without_spikes(series, 5))).tolist() == [3, 4, 14, 15]
    assert series[3] == 20


def test_an_error_code_goes_and_an_upset_stays():
    series = np.linspace(0, 1, 200)
    series[[5, 6, 7]] = -9999, np.inf, 8
    assert np.flatnonzero(np.isnan(without_wild_values(series))).tolist() == [5, 6]

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.plugins.fuzzy.lags import evenly_spaced, lagged, one_per_period


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9)), min_size=1), st.integers(0, 7))
def test_lagged_equals_indexing_by_hand(terms, first):
    table = np.arange(24.0).reshape(8, 3)
    expected = [
        [table[row - lag, column] if row >= lag else np.nan for column, lag in terms]
        for row in range(first, 8)
    ]
    np.testing.assert_array_equal(lagged(table, terms, first), expected)


@pytest.mark.parametrize(("spacing", "stride"), [(0.1, 1), (0.05, 2), (0.02, 5), (0.3, 1)])
def test_finer_rows_are_thinned_evenly_in_spite_of_jitter(spacing, stride):
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, 201)
    times = 1.8e9 + spacing * (np.arange(201) + jitter)
    np.testing.assert_array_equal(one_per_period(times, 0.1), np.arange(0, 201, stride))


def test_a_gap_becomes_one_empty_row():
    times = np.array([0.0, 1, 2, 1e9, 1e9 + 1])
    spaced = evenly_spaced(times, np.arange(5.0)[:, None], 1)
    np.testing.assert_array_equal(spaced[:, 0], [0, 1, 2, np.nan, 3, 4])
    assert evenly_spaced(np.empty(0), np.empty((0, 2)), 1).shape == (0, 2)

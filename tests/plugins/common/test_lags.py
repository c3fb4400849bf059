import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sidecut.plugins.common.lags import lagged


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9)), min_size=1), st.integers(0, 7))
def test_lagged_equals_indexing_by_hand(terms, first):
    table = np.arange(24.0).reshape(8, 3)
    expected = [
        [table[row - lag, column] if row >= lag else np.nan for column, lag in terms]
        for row in range(first, 8)
    ]
    np.testing.assert_array_equal(lagged(table, terms, first), expected)

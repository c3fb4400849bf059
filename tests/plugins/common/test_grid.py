import numpy as np
import pytest

from sidecut.plugins.common.grid import on_grid


def test_the_nearest_rows_are_picked_and_gaps_are_marked():
    times = np.array([0, 4, 9.5, 12, 20.2, 40, 1e9, 1e9 + 10])
    grid = on_grid(times, times[:, None], 10, longest_gap=10)[:, 0]
    np.testing.assert_array_equal(grid, [0, 9.5, 20.2, np.nan, 40, *[np.nan] * 11, 1e9, 1e9 + 10])


@pytest.mark.parametrize(("spacing", "stride"), [(0.1, 1), (0.05, 2), (0.02, 5), (0.12, 1)])
def test_rows_are_thinned_evenly_in_spite_of_jitter(spacing, stride):
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, 201)
    times = 1.8e9 + spacing * (np.arange(201) + jitter)
    np.testing.assert_array_equal(on_grid(times, times[:, None], 0.1)[:, 0], times[::stride])


def test_rows_that_are_far_apart_are_all_kept():
    times = np.array([0.0, 3, 6])
    np.testing.assert_array_equal(
        on_grid(times, times[:, None], 1)[:, 0], [0, np.nan, 3, np.nan, 6]
    )


def test_a_gap_becomes_one_empty_row():
    times = np.array([0.0, 1, 2, 1e9, 1e9 + 1])
    spaced = on_grid(times, np.arange(5.0)[:, None], 1)
    np.testing.assert_array_equal(spaced[:, 0], [0, 1, 2, np.nan, 3, 4])
    assert on_grid(np.empty(0), np.empty((0, 2)), 1).shape == (0, 2)

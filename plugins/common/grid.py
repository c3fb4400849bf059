"""From a historian's rows to evenly spaced ones."""

import numpy as np

from .arrays import Array


def on_grid(times: Array, table: Array, step: float, longest_gap: int = 0) -> Array:
    """The rows of `table` nearest to a grid of `step` seconds that starts at the first row.

    A gap of up to `longest_gap` rows is filled with NaN. A longer one becomes `longest_gap` + 1
    rows of NaN, and the grid starts anew after it. Rows are picked and not averaged, because a
    model must learn from the noise that it will meet.
    """
    if not len(times):
        return np.empty(table.shape)
    after_gap = np.diff(times, prepend=-np.inf) > (longest_gap + 1.5) * step
    stretch = np.cumsum(after_gap) - 1
    place = (times - times[after_gap][stretch]) / step
    slot = np.rint(place).astype(np.int64)
    order = np.lexsort((np.abs(place - slot), slot, stretch))
    nearest = order[after_gap | (np.diff(slot, prepend=-1) > 0)]
    # Rows that are merely a little slower than the grid leave no hole where none is allowed.
    strides = np.minimum(np.diff(slot[nearest]), longest_gap + 1)
    strides[after_gap[nearest[1:]]] = longest_gap + 2
    rows = np.concatenate([[0], np.cumsum(strides)])
    spaced = np.full((rows[-1] + 1, table.shape[1]), np.nan)
    spaced[rows] = table[nearest]
    return spaced

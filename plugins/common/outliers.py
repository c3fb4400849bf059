"""The rules that take gross errors out of training data. NaN is a missing value."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Array

LARGEST = 1e100
"""No instrument reads more, and the square of this is still finite."""
# In widths of the range of the other values. An upset stays nearer; an error code does not.
_WIDE_GAP, _WILD = 6.0, 10.0
_SPIKE_WINDOW = 5  # rows; its median ignores a spike of one or two


def without_spikes(series: Array, limit: float) -> Array:
    """NaN for values over `limit` from their running median: a Hampel filter with a fixed limit.

    A running median follows steps, so only what comes back is taken for a spike.
    """
    series, known = series.copy(), np.flatnonzero(np.isfinite(series))
    if limit > 0 and len(known) > _SPIKE_WINDOW:
        padded = np.pad(series[known], _SPIKE_WINDOW // 2, "reflect")
        median = np.median(sliding_window_view(padded, _SPIKE_WINDOW), axis=1)
        series[known[np.abs(series[known] - median) > limit]] = np.nan
    return series


def without_wild_values(series: Array) -> Array:
    """NaN for values far outside the middle 96 % of many rows, such as an error code of −9999."""
    known = series[np.abs(series) < LARGEST]
    if not known.size:
        return np.full_like(series, np.nan)
    low, high = np.quantile(known, [0.02, 0.98])
    margin = _WILD * (high - low) if high > low else LARGEST
    return np.where((series >= low - margin) & (series <= high + margin), series, np.nan)


def usual_range(values: Array) -> tuple[float, float]:
    """The range of the middle 60 % of `values` and its tails, up to a wide gap on each side.

    It serves a few dozen lab samples, of which one shutdown can spoil a fifth.
    """
    ordered = np.sort(values)
    first = len(ordered) // 5
    last = len(ordered) - 1 - first
    if ordered[first] == ordered[last]:
        return float(ordered[0]), float(ordered[-1])
    upper, lower = ordered[last:], ordered[first::-1]
    wide_above = np.diff(upper) > _WIDE_GAP * (upper[:-1] - lower[0])
    wide_below = -np.diff(lower) > _WIDE_GAP * (upper[0] - lower[:-1])
    high = upper[wide_above.argmax() if wide_above.any() else -1]
    low = lower[wide_below.argmax() if wide_below.any() else -1]
    return float(low), float(high)

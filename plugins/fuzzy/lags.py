"""Evenly spaced samples, and lagged regressors from them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]


def lagged(table: Array, terms: Sequence[tuple[int, int]] | Indices, first: int = 0) -> Array:
    """The regressors of each row from `first` on, for terms (column, lag).

    `table` is (..., rows, columns) and the result (..., rows − first, terms), with NaN where a
    lag reaches back before the table.
    """
    columns, lags = np.asarray(terms, dtype=np.intp).T
    rows = np.arange(first, table.shape[-2])[:, None] - lags
    if first >= lags.max():
        return table[..., rows, columns]
    return np.where(rows >= 0, table[..., np.maximum(rows, 0), columns], np.nan)


def complete_rows(table: Array) -> NDArray[np.bool_]:
    """Which rows have all their values."""
    return np.asarray(np.isfinite(table).all(axis=1))


def one_per_period(times: Array, period: float) -> Indices:
    """The rows to keep, the newest among them, so that none are closer than about a period."""
    kept: list[int] = []
    if len(times):
        # Halfway between two rows, so that jitter in the times does not change the stride.
        slack = min(float(np.median(np.diff(times))), period) / 2 if len(times) > 1 else 0.0
        earlier = (np.searchsorted(times, times - period + slack, "right") - 1).tolist()
        row = len(times) - 1
        while row >= 0:
            kept.append(row)
            row = min(earlier[row], row - 1)
    return np.array(kept[::-1], dtype=np.intp)


def evenly_spaced(times: Array, table: Array, period: float) -> Array:
    """The table at one row a period, with one row of NaN for each gap."""
    kept = one_per_period(times, period)
    gaps = np.flatnonzero(np.diff(times[kept]) > 1.5 * period) + 1
    return np.insert(table[kept], gaps, np.nan, axis=0)

"""Lagged regressors from evenly spaced rows."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, Indices, Mask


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


def complete_rows(table: Array) -> Mask:
    """Which rows have all their values."""
    return np.asarray(np.isfinite(table).all(axis=1))

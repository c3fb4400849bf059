"""The recent past of each input, as means over blocks of lags that widen with age."""

import numpy as np

from ...common.arrays import Array

_FIRST_EDGES = (2, 3, 5, 7, 10, 13, 17, 22, 30)
_WIDENING = 1.5


def block_edges(spacing: float, horizon: float) -> Array:
    """The age in seconds at which each block after the first ends; the first is the newest row.

    With rows `spacing` apart the blocks hold the lags 0, 1, 2, 3-4, 5-6, 7-9, 10-12, 13-16, ...
    """
    edges = [float(edge) for edge in _FIRST_EDGES]
    while edges[-1] * spacing < horizon:
        edges.append(float(round(edges[-1] * _WIDENING)))
    # Just short of a whole number of rows, so that jitter does not move a row between blocks.
    ages = (np.array(edges) - 0.25) * spacing
    return np.append(ages[ages * 1.15 < horizon], horizon - 0.25 * min(spacing, horizon))


def block_ages(edges: Array) -> Array:
    """The age in seconds of the middle of each block."""
    return np.append(0.0, (np.append(0.0, edges[:-1]) + edges) / 2)


def block_means(times: Array, values: Array, at: Array, edges: Array) -> Array:
    """Means of `values` (rows, inputs) before each time in `at`: shape (at, blocks, inputs).

    NaN is left out, and a block with nothing in it is NaN, unless it has no rows at all: then it
    repeats the row before it, as a historian that stores only changes means it to, or else the
    oldest row in reach.
    """
    bounds = np.empty((len(at), len(edges) + 2), dtype=np.intp)
    bounds[:, 0] = times.searchsorted(at, "right")
    bounds[:, 2:] = times.searchsorted(at[:, None] - edges, "right")
    bounds[:, 1] = np.maximum(bounds[:, 0] - 1, bounds[:, -1])
    bounds = np.minimum.accumulate(bounds, axis=1)
    ends, starts, oldest = bounds[:, :-1], bounds[:, 1:], bounds[:, -1:]
    empty = ends == starts
    starts = np.where(empty, np.maximum(ends - 1, oldest), starts)
    ends = np.where(empty, np.minimum(starts + 1, bounds[:, :1]), ends)
    known = ~np.isnan(values)
    totals = np.zeros((2, len(values) + 1, values.shape[1]))
    np.cumsum([np.where(known, values, 0.0), known], axis=1, out=totals[:, 1:])
    sums, counts = totals[:, ends] - totals[:, starts]
    means: Array = sums / np.where(counts > 0, counts, np.nan)
    return means

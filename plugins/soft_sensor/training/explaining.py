"""How much each input matters to a model, and with what delay."""

import numpy as np

from ...common.arrays import Array


def influence_of(features: Array, slopes: Array) -> Array:
    """Each input's share in the estimate's variation, given the slope by each feature."""
    parts = (features * slopes.reshape(features.shape[1:])).sum(axis=1).std(axis=0)
    shares: Array = (parts + 1e-30) / (parts + 1e-30).sum()
    return shares


def delays_of(slopes: Array, edges: Array) -> Array:
    """Seconds after a step in each input until half of its largest effect shows."""
    response = np.abs(slopes.reshape(len(edges) + 1, -1).cumsum(axis=0))
    ends = np.append(0.0, edges)
    delays = np.zeros(response.shape[1])
    for index, column in enumerate(response.T):
        half = column.max() / 2
        block = int(np.argmax(column >= half))
        if block:
            delays[index] = np.interp(
                half, column[block - 1 : block + 1], ends[block - 1 : block + 1]
            )
    return delays

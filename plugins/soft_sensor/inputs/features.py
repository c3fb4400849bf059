"""From rows of inputs to scaled, complete features."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...common.outliers import usual_range
from .lags import block_ages, block_edges, block_means

# In widths of an input's range: a value further out is a fault or a shutdown, not information.
_WILD = 3.0
# The share of results at which an input must be known, unless it is known at this many.
_LEAST_SHARE, _ENOUGH = 0.5, 30


@dataclass(frozen=True)
class FeatureMap:
    """Which inputs a model uses, and how they are scaled, lagged and stood in for."""

    used: Indices
    """Columns of the input table; the arrays below have one entry for each."""
    center: Array
    scale: Array
    floor: Array
    ceiling: Array
    """Values outside `floor` to `ceiling` count as missing."""
    correlation: Array
    edges: Array

    @classmethod
    def learn(cls, present: Array, spacing: float, horizon: float) -> "FeatureMap":
        """`present` (results, inputs) holds the inputs as they were when each sample was taken."""
        used, limits = [], []
        for index in np.flatnonzero(recorded(present)):
            known = present[~np.isnan(present[:, index]), index]
            low, high = usual_range(known)
            if high - low > 1e-9 * max(abs(low), abs(high)):
                usual = known[(known >= low) & (known <= high)]
                margin = _WILD * (high - low)
                used.append(index)
                limits.append((usual.mean(), usual.std(), low - margin, high + margin))
        center, scale, floor, ceiling = np.reshape(limits, (len(used), 4)).T
        kept = present[:, used]
        scaled = np.where((kept >= floor) & (kept <= ceiling), (kept - center) / scale, 0.0)
        products = scaled.T @ scaled
        norms = np.sqrt(np.diag(products))
        correlation = products / np.outer(norms, norms)
        columns = np.array(used, dtype=np.intp)
        return cls(
            columns, center, scale, floor, ceiling, correlation, block_edges(spacing, horizon)
        )

    def scaled(self, table: Array) -> Array:
        """The used columns of `table` (rows, inputs) in standard units; NaN where wild."""
        values: Array = table[:, self.used]
        values[(values < self.floor) | (values > self.ceiling)] = np.nan
        return (values - self.center) / self.scale

    def features(self, times: Array, table: Array, at: Array) -> Array:
        """Block means without gaps, shape (at, blocks, used inputs)."""
        blocks = block_means(times, self.scaled(table), at, self.edges)
        gaps = np.isnan(blocks)
        if gaps.any():
            self._fill(blocks, gaps)
        return blocks

    def stand_in(self, dead: Mask) -> Array:
        """Regression of the dead inputs on the others, shape (living, dead)."""
        living = self.correlation[~dead]
        # The ridge keeps collinear inputs from amplifying each other's noise.
        ridge = 0.02 * np.eye(len(living))
        return np.linalg.solve(living[:, ~dead] + ridge, living[:, dead]).astype(np.float64)

    def _fill(self, blocks: Array, gaps: Mask) -> None:
        """Follow the other inputs from the nearest block with a value, trusting that ever less."""
        ages = block_ages(self.edges)
        distance = np.abs(ages[:, None] - ages)
        touched = np.flatnonzero(gaps.any(axis=(1, 2)))
        part, holes = blocks[touched], gaps[touched]
        nearest = np.where(holes[:, None], np.inf, distance[None, :, :, None])
        source = nearest.argmin(axis=2)
        trust = np.maximum(1 - nearest.min(axis=2) / ages[-1], 0.0)
        known = np.nan_to_num(part)
        held = np.take_along_axis(known, source, axis=1) * trust
        expected = np.zeros_like(part)
        # Only an input that is dead now is worth a regression; holding bridges older gaps.
        for dead in np.unique(holes[holes[:, 0].any(axis=1), 0], axis=0):
            rows = np.flatnonzero((holes[:, 0] == dead).all(axis=1))
            guess = np.zeros((len(rows), *part.shape[1:]))
            guess[:, :, dead] = held[rows][:, :, ~dead] @ self.stand_in(dead)
            expected[rows] = guess
        filled = held + expected - np.take_along_axis(expected, source, axis=1) * trust
        blocks[touched] = np.where(holes, filled, part)


def recorded(present: Array) -> Mask:
    """The columns of `present` (results, inputs) that are known often enough to learn from."""
    least = max(min(_LEAST_SHARE * len(present), _ENOUGH), 3)
    return np.asarray((~np.isnan(present)).sum(axis=0) >= least)

"""Lab results, each paired with the process as it was when its sample was taken."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...common.arrays import Array, Indices, Mask
from .features import FeatureMap


@dataclass(frozen=True)
class InputHistory:
    """Rows of inputs, and lab results in order of sampling time."""

    times: Array
    table: Array
    """Shape (rows, inputs); NaN where an input is missing."""
    sampled_at: Array
    reported_at: Array
    values: Array
    censored: Array
    """−1 for "<", 1 for ">", else 0."""

    def spacing(self, quantile: float = 0.5) -> float:
        """The time between rows at the sampling times.

        Counted by results, as a few hours of scans can outnumber months of imported rows.
        """
        if len(self.times) < 2 or not len(self.sampled_at):
            return 0.0
        rows = np.maximum(self.times.searchsorted(self.sampled_at, "right") - 1, 1)
        return float(np.quantile(self.times[rows] - self.times[rows - 1], quantile))

    def covered(self, tolerance: float) -> Mask:
        """The results with a row of inputs at most `tolerance` seconds before their sample."""
        times = np.append(-np.inf, self.times[~np.isnan(self.table).all(axis=1)])
        newest = times[times.searchsorted(self.sampled_at, "right") - 1]
        return np.asarray(self.sampled_at - newest <= tolerance)

    def present(self, at: Array) -> Array:
        """The inputs at the given times, shape (at, inputs)."""
        rows = np.maximum(self.times.searchsorted(at, "right") - 1, 0)
        return self.table[rows]


@dataclass(frozen=True)
class ByResult:
    """Arrays with one entry for each lab result, in sampling order."""

    sampled_at: Array

    def __len__(self) -> int:
        return len(self.sampled_at)

    def __getitem__(self, which: slice | Mask | Indices) -> Self:
        return type(self)(*(array[which] for array in vars(self).values()))

    def joined(self, other: Self) -> Self:
        """The results of both."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = type(self)(*map(np.concatenate, pairs))
        return both[np.argsort(both.sampled_at)]


@dataclass(frozen=True)
class Samples(ByResult):
    """What a model learns from."""

    reported_at: Array
    values: Array
    censored: Array
    features: Array
    """Shape (results, blocks, inputs)."""
    last_lab: Array
    """The newest result that had been reported when the sample was taken; NaN if none."""
    noise: Array
    """The variance of each result, as a multiple of that in steady operation."""

    @classmethod
    def pair(cls, past: InputHistory, feature_map: FeatureMap, tolerance: float) -> "Samples":
        """The results for which the process is known."""
        kept = past.covered(tolerance)
        at = past.sampled_at[kept]
        before = newest_reported(past.sampled_at, past.reported_at)[kept]
        return cls(
            at,
            past.reported_at[kept],
            past.values[kept],
            past.censored[kept],
            feature_map.features(past.times, past.table, at),
            np.append(past.values, np.nan)[before],
            np.ones(len(at)),
        )

    @property
    def flat(self) -> Array:
        """The features as shape (results, blocks × inputs)."""
        count, blocks, inputs = self.features.shape
        return self.features.reshape(count, blocks * inputs)


def newest_reported(sampled_at: Array, reported_at: Array) -> Indices:
    """For each result, the newest earlier one that was known when it was sampled; −1 if none."""
    known = np.tril(reported_at <= sampled_at[:, None], -1)
    newest: Indices = np.where(known, np.arange(len(known)), -1).max(axis=1, initial=-1)
    return newest


def influence_of(features: Array, slopes: Array) -> Array:
    """Each input's share in the estimate's variation, given the slope by each feature."""
    parts = (features * slopes.reshape(features.shape[1:])).sum(axis=1).std(axis=0)
    shares: Array = (parts + 1e-30) / (parts + 1e-30).sum()
    return shares


def unsteadiness(features: Array, influence: Array) -> Array:
    """How fast the inputs that matter were moving: newest two blocks against the next two."""
    if features.shape[1] < 3:
        return np.zeros(len(features))
    change = features[:, :2].mean(axis=1) - features[:, 2:4].mean(axis=1)
    speed: Array = np.sqrt(change**2 @ influence)
    return speed


def noise_factor(speed: Array, usual: float) -> Array:
    """1 up to twice the usual speed of the inputs, rising with its square to at most 9."""
    if usual <= 0:
        return np.ones(len(speed))
    return np.clip(speed / (2 * usual), 1.0, 3.0) ** 2

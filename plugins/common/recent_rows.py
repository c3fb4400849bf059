"""The newest rows of a plugin, one a scan."""

import math

import numpy as np

from .arrays import Array


class RecentRows:
    """`rows` is (..., rows, columns), and `time` is that of the newest."""

    def __init__(self, rows: Array, period: float) -> None:
        self.rows, self.time, self._period = rows, -math.inf, period

    def advance(self, time: float, most: int) -> int:
        """Go to `time`. Returns the scans that passed, up to `most`; below 0 if it lies back."""
        scans, self.time = (time - self.time) / self._period, time
        return round(min(max(scans, -most), most))

    def append(self, rows: Array, keep: int) -> None:
        self.rows = np.concatenate([self.rows, rows], axis=-2)[..., -keep:, :]

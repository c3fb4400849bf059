"""From a historian's rows to clean series that a network can learn from."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...common.outliers import LARGEST, without_spikes, without_wild_values

LONGEST_GAP = 10
"""Rows. A network coasts through a gap this long, and starts afresh after a longer one."""
_SPIKE = 5.0  # standard deviations, which normal noise passes once in a million rows
_GAINS = (0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.45, 0.65, 1.0)


def quiet_variance(values: Array) -> float:
    """The mean square of the values that are not outliers; 0 if nine in ten are 0."""
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        return 0.0
    # 2.5 times the 90 % point of a normal distribution is 4.1 standard deviations.
    return float(np.mean(sizes[sizes <= 2.5 * np.quantile(sizes, 0.9)] ** 2))


def rms(table: Array) -> Array:
    """The root mean square of each column's known values; 0 if there are none."""
    known = np.maximum(np.isfinite(table).sum(0), 1)
    return np.asarray(np.sqrt(np.nansum(table**2, axis=0) / known))


def noise_variance(series: Array) -> float:
    """The variance of a series' white noise: its variogram, extended from lags 1 and 2 to 0."""
    one, two = (quiet_variance(series[lag:] - series[:-lag]) / 2 for lag in (1, 2))
    return min(max(2 * one - two, 0.0), max(one, two))


def stuck_after(series: Array) -> float:
    """How many repeats of one value in a row a working sensor would not give; maybe infinite."""
    lengths = _runs(series[np.isfinite(series)])[1]
    usual = float(np.quantile(lengths, 0.99)) if lengths.size else np.inf
    # A setpoint, or a tag recorded only when it changes, stands still by nature.
    return np.inf if len(lengths) < 50 or np.median(lengths) > 4 else 1 + 4 * usual


def without_faults(series: Array) -> Array:
    """NaN for a measurement's wild values, stuck stretches, and spikes of one or two rows."""
    series = np.where(np.abs(series) < LARGEST, series, np.nan)
    known = np.flatnonzero(np.isfinite(series))
    which, lengths = _runs(series[known])
    series[known[lengths[which] > stuck_after(series)]] = np.nan
    series = without_wild_values(series)
    noise = np.sqrt(quiet_variance(np.diff(series[np.isfinite(series)])) / 2)
    return without_spikes(series, _SPIKE * noise)


def _runs(series: Array) -> tuple[Indices, Indices]:
    """Which run of equal values each row is in, and each run's length."""
    which = np.cumsum(np.diff(series, prepend=np.nan) != 0) - 1
    return which, np.bincount(which)


def forward_filled(table: Array) -> Array:
    """Each NaN replaced by the column's last value or, at the start, by its first."""
    known = np.isfinite(table)
    rows = np.where(known, np.arange(len(table))[:, None], known.argmax(0))
    return np.take_along_axis(table, np.maximum.accumulate(rows, axis=0), axis=0)


def smoothed(table: Array, gain: float) -> Array:
    """An exponential filter along the first axis, from 0."""
    from scipy.signal import lfilter

    filtered: Array = lfilter([gain], [1, gain - 1], table, axis=0)
    return filtered


def best_filter(series: Array) -> tuple[float, float]:
    """The gain of the exponential filter that predicts a series best, and its usual error."""
    known = series[np.isfinite(series)]
    known = known - known[:5].mean()
    errors = [known[1:] - smoothed(known, gain)[:-1] for gain in _GAINS]
    best = int(np.argmin([np.mean(error**2) for error in errors]))
    return _GAINS[best], float(np.sqrt(quiet_variance(errors[best])))


def stretches(measured: Array, inputs: Array) -> list[range]:
    """The runs of rows in which the inputs and some measurement have no long gap."""
    known = np.column_stack([np.isfinite(measured).any(1), np.isfinite(inputs)])
    usable = np.ones(len(known), dtype=bool)
    for column in known.T:
        which, lengths = _runs(column.astype(float))
        usable &= column | (lengths[which] <= LONGEST_GAP)
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    return [range(first, last) for first, last in edges.reshape(-1, 2)]


@dataclass(frozen=True)
class Windows:
    """Short sequences cut from the rows, so that a network can run on all of them at once."""

    rows: Indices
    """The row at each step of each sequence, shape (steps, sequences)."""
    scored: Mask
    """False while a sequence settles, and after its end."""

    @classmethod
    def tile(
        cls, parts: list[range], wanted: range, length: int, settling: int, shifts: Array
    ) -> "Windows":
        """Sequences that score each `wanted` row once for each of the `shifts` (0 to 1)."""
        blocks = []
        for shift in shifts:
            for part in parts:
                first, last = max(part.start + settling, wanted.start), min(part.stop, wanted.stop)
                if first < last:
                    for start in range(first - int(shift * length), last, length):
                        blocks.append((max(start, first), min(start + length, last)))
        starts, ends = np.reshape(blocks, (-1, 2)).astype(np.int64).T
        rows = starts + np.arange(-settling, length)[:, None]
        return cls(np.minimum(rows, ends - 1), (rows >= starts) & (rows < ends))

    def scored_rows(self) -> Indices:
        """The row of each value that `gather` returns."""
        return self.rows.T[self.scored.T]

    def take(self, table: Array) -> Array:
        """(rows, columns) as (steps, columns, sequences)."""
        return table[self.rows].transpose(0, 2, 1).astype("f", order="C")

    def gather(self, run: Array) -> Array:
        """The scored part of (steps, columns, sequences), as (rows, columns) in order of time."""
        return run.transpose(2, 0, 1)[self.scored.T].astype(np.float64)

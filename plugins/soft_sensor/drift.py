"""The correction by lab results: a Kalman filter on what the inputs do not explain.

That remainder is a fast and a slow Ornstein-Uhlenbeck process plus the lab's own noise.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array

SURPRISE = 3.5
"""Standard deviations beyond which a result is a blunder or a jump; the next one tells which."""
# The slow drift's least variance from one result to the next, as a share of the rest.
_LEAST_WALK = 0.015
# Variance of the fast drift, its time in gaps between results, and variance of the slow drift,
# in units of the lab's variance.
ANY_DRIFT = tuple(itertools.product((0.01, 0.3, 1.5, 8, 100), (1, 4), (0.01, 2, 10, 60, 1000)))
"""From "no drift" to "hold the last result"."""
USUAL_BIAS = ((0.01, 1, 13),)
"""The usual bias update, which takes in 0.3 of each error."""


class Drift(NamedTuple):
    """Variances, and time constants in seconds."""

    fast_variance: float
    fast_time: float
    slow_variance: float
    slow_time: float
    noise: float

    def without_offset(self, gap: float) -> "Drift":
        """With enough slow drift to remove a lasting error, even if the past has shown none.

        `gap` is the usual time between results.
        """
        least = _LEAST_WALK * (self.noise + self.fast_variance) * self.slow_time / (2 * gap)
        return self._replace(slow_variance=max(self.slow_variance, least))


class Belief(NamedTuple):
    """The two parts of the remainder at one time, with their covariance."""

    time: float
    fast: float
    slow: float
    fast_variance: float
    covariance: float
    slow_variance: float

    @property
    def mean(self) -> float:
        return self.fast + self.slow

    @property
    def variance(self) -> float:
        return max(self.fast_variance + 2 * self.covariance + self.slow_variance, 0.0)


def ignorance(drift: Drift) -> Belief:
    """The belief before any result."""
    return Belief(-math.inf, 0.0, 0.0, drift.fast_variance, 0.0, drift.slow_variance)


def advance(drift: Drift, belief: Belief, time: float) -> Belief:
    """The belief at a later time."""
    then, fast, slow, fast_variance, covariance, slow_variance = belief
    elapsed = max(time - then, 0.0)
    a, b = math.exp(-elapsed / drift.fast_time), math.exp(-elapsed / drift.slow_time)
    return Belief(
        time,
        a * fast,
        b * slow,
        a * a * fast_variance + (1 - a * a) * drift.fast_variance,
        a * b * covariance,
        b * b * slow_variance + (1 - b * b) * drift.slow_variance,
    )


def follow(
    drift: Drift, times: Array, residuals: Array, noise: Array, censored: Array
) -> list[Belief]:
    """The belief after each result. `noise` multiplies the lab's variance.

    A surprising result moves the belief only part of the way. If the next one agrees with it, it
    was a jump and counts in full; if not, it was a blunder and does not count at all.
    """
    beliefs = []
    belief = ignorance(drift)
    rivals: tuple[Belief, Belief] | None = None
    columns = (column.tolist() for column in (times, residuals, noise * drift.noise, censored))
    for time, residual, lab_variance, side in zip(*columns, strict=True):
        if rivals is None:
            belief = advance(drift, belief, time)
        else:
            blunder, jump = (advance(drift, rival, time) for rival in rivals)
            belief = jump if abs(residual - jump.mean) < abs(residual - blunder.mean) else blunder
            rivals = None
        error = residual - belief.mean
        # "<20" says nothing new while the estimate is below 20.
        if side * error >= 0:
            variance = belief.variance + lab_variance
            excess = error * error / SURPRISE**2 - variance
            if excess > 0:
                leap = belief._replace(slow_variance=belief.slow_variance + error * error)
                rivals = belief, _update(leap, error, lab_variance)
                lab_variance += math.sqrt(variance * (variance + excess)) - variance
            belief = _update(belief, error, lab_variance)
        beliefs.append(belief)
    return beliefs


def _update(belief: Belief, error: float, lab_variance: float) -> Belief:
    time, fast, slow, fast_variance, covariance, slow_variance = belief
    with_fast, with_slow = fast_variance + covariance, slow_variance + covariance
    total = with_fast + with_slow + lab_variance
    return Belief(
        time,
        fast + with_fast * error / total,
        slow + with_slow * error / total,
        fast_variance - with_fast * with_fast / total,
        covariance - with_fast * with_slow / total,
        slow_variance - with_slow * with_slow / total,
    )


def fit_drift(times: Array, residuals: Array, choices: Sequence[Sequence[float]]) -> Drift:
    """The most likely of these drifts, all filtered at once."""
    times, residuals = times[-200:], residuals[-200:]
    gap = float(np.median(np.diff(times)))
    fast_size, fast_time, slow_size = np.array(choices, dtype=np.float64).T
    fast_time, slow_time = fast_time * gap, 200 * gap
    fast, slow, covariance = np.zeros((3, len(fast_size)))
    fast_variance, slow_variance = fast_size, slow_size
    squares, totals = np.empty((2, len(times), len(fast_size)))
    steps = np.diff(times, prepend=times[0])[:, None]
    decays = zip(np.exp(-steps / fast_time), np.exp(-steps[:, 0] / slow_time), strict=True)
    for index, (a, b) in enumerate(decays):
        fast, slow, covariance = a * fast, b * slow, a * b * covariance
        fast_variance = a * a * (fast_variance - fast_size) + fast_size
        slow_variance = b * b * (slow_variance - slow_size) + slow_size
        with_fast, with_slow = fast_variance + covariance, slow_variance + covariance
        total = totals[index] = with_fast + with_slow + 1
        error = residuals[index] - fast - slow
        squares[index] = error * error / total
        fast, slow = fast + with_fast * error / total, slow + with_slow * error / total
        fast_variance = fast_variance - with_fast * with_fast / total
        slow_variance = slow_variance - with_slow * with_slow / total
        covariance = covariance - with_fast * with_slow / total
    noises = np.maximum(squares.mean(axis=0), 1e-12)
    best = int(np.argmin(np.log(noises) + np.log(totals).mean(axis=0)))
    noise = float(noises[best])
    return Drift(
        float(fast_size[best] * noise),
        float(fast_time[best]),
        float(slow_size[best] * noise),
        slow_time,
        noise,
    ).without_offset(gap)

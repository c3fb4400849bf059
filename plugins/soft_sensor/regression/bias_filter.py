"""The correction by lab results: a Kalman filter on what the inputs do not explain.

That remainder is a fast and a slow Ornstein-Uhlenbeck process plus the lab's own noise.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array

GATE = 3.5
"""Standard deviations beyond which a result is a blunder or a jump; the next one tells which."""
# The slow drift's least variance from one result to the next, as a share of the rest.
_LEAST_WALK = 0.015
# Variance of the fast drift, its time in gaps between results, and variance of the slow drift,
# in units of the lab's variance.
ANY_DRIFT = tuple(itertools.product((0.01, 0.3, 1.5, 8, 100), (1, 4), (0.01, 2, 10, 60, 1000)))
"""From "no drift" to "hold the last result"."""
USUAL_BIAS = ((0.01, 1, 13),)
"""The usual bias update, which takes in 0.3 of each error."""


class BiasModel(NamedTuple):
    """Variances, and time constants in seconds."""

    fast_variance: float
    fast_time: float
    slow_variance: float
    slow_time: float
    noise: float

    def offset_free(self, gap: float) -> "BiasModel":
        """With enough slow drift to remove a lasting error, even if the past has shown none.

        `gap` is the usual time between results.
        """
        least = _LEAST_WALK * (self.noise + self.fast_variance) * self.slow_time / (2 * gap)
        return self._replace(slow_variance=max(self.slow_variance, least))


class BiasEstimate(NamedTuple):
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


def prior_bias(drift: BiasModel) -> BiasEstimate:
    """The bias before any result."""
    return BiasEstimate(-math.inf, 0.0, 0.0, drift.fast_variance, 0.0, drift.slow_variance)


def advance(drift: BiasModel, bias: BiasEstimate, time: float) -> BiasEstimate:
    """The bias at a later time."""
    then, fast, slow, fast_variance, covariance, slow_variance = bias
    elapsed = max(time - then, 0.0)
    a, b = math.exp(-elapsed / drift.fast_time), math.exp(-elapsed / drift.slow_time)
    return BiasEstimate(
        time,
        a * fast,
        b * slow,
        a * a * fast_variance + (1 - a * a) * drift.fast_variance,
        a * b * covariance,
        b * b * slow_variance + (1 - b * b) * drift.slow_variance,
    )


def filter_bias(
    drift: BiasModel, times: Array, residuals: Array, noise: Array, censored: Array
) -> list[BiasEstimate]:
    """The bias after each result. `noise` multiplies the lab's variance.

    A surprising result moves the bias only part of the way. If the next one agrees with it, it
    was a jump and counts in full; if not, it was a blunder and does not count at all.
    """
    biases = []
    bias = prior_bias(drift)
    rivals: tuple[BiasEstimate, BiasEstimate] | None = None
    columns = (column.tolist() for column in (times, residuals, noise * drift.noise, censored))
    for time, residual, lab_variance, side in zip(*columns, strict=True):
        if rivals is None:
            bias = advance(drift, bias, time)
        else:
            blunder, jump = (advance(drift, rival, time) for rival in rivals)
            bias = jump if abs(residual - jump.mean) < abs(residual - blunder.mean) else blunder
            rivals = None
        error = residual - bias.mean
        # "<20" says nothing new while the estimate is below 20.
        if side * error >= 0:
            variance = bias.variance + lab_variance
            excess = error * error / GATE**2 - variance
            if excess > 0:
                leap = bias._replace(slow_variance=bias.slow_variance + error * error)
                rivals = bias, _update(leap, error, lab_variance)
                lab_variance += math.sqrt(variance * (variance + excess)) - variance
            bias = _update(bias, error, lab_variance)
        biases.append(bias)
    return biases


def _update(bias: BiasEstimate, error: float, lab_variance: float) -> BiasEstimate:
    time, fast, slow, fast_variance, covariance, slow_variance = bias
    with_fast, with_slow = fast_variance + covariance, slow_variance + covariance
    total = with_fast + with_slow + lab_variance
    return BiasEstimate(
        time,
        fast + with_fast * error / total,
        slow + with_slow * error / total,
        fast_variance - with_fast * with_fast / total,
        covariance - with_fast * with_slow / total,
        slow_variance - with_slow * with_slow / total,
    )


def fit_drift(times: Array, residuals: Array, choices: Sequence[Sequence[float]]) -> BiasModel:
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
    return BiasModel(
        float(fast_size[best] * noise),
        float(fast_time[best]),
        float(slow_size[best] * noise),
        slow_time,
        noise,
    ).offset_free(gap)

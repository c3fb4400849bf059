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
_FITTED, _SLOW_TIME = 200, 200  # in results: those that choose a drift, and the slow one's time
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
        return abs(self.fast_variance + 2 * self.covariance + self.slow_variance)


def prior_bias(drift: BiasModel) -> BiasEstimate:
    """The bias before any result."""
    return BiasEstimate(-math.inf, 0.0, 0.0, drift.fast_variance, 0.0, drift.slow_variance)


def advance(drift: BiasModel, bias: BiasEstimate, time: float) -> BiasEstimate:
    """The bias at a later time."""
    then, fast, slow, fast_variance, covariance, slow_variance = bias
    elapsed = max(time - then, 0.0)
    a, b = math.e ** (-elapsed / drift.fast_time), math.e ** (-elapsed / drift.slow_time)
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
    """The most likely of these drifts, with the lab's variance at its best value for each."""
    times, residuals = times[-_FITTED:], residuals[-_FITTED:]
    gap = float(np.median(np.diff(times)))
    # With an array in each field, the filter runs all choices at once.
    fast, fast_time, slow = np.array(choices, dtype=np.float64).T
    drifts = BiasModel(fast, fast_time * gap, slow, _SLOW_TIME * gap, 1.0)
    bias, (squares, logs) = prior_bias(drifts), np.zeros((2, len(choices)))
    for time, residual in zip(times, residuals, strict=True):
        bias = advance(drifts, bias, time)
        error, variance = residual - bias.mean, bias.variance + 1
        squares, logs = squares + error**2 / variance, logs + np.log(variance)
        bias = _update(bias, error, 1.0)
    noises = np.maximum(squares / len(times), 1e-12)
    best = int(np.argmin(np.log(noises) + logs / len(times)))
    (fast, fast_time, slow), noise = choices[best], float(noises[best])
    drift = BiasModel(fast * noise, fast_time * gap, slow * noise, _SLOW_TIME * gap, noise)
    return drift.offset_free(gap)

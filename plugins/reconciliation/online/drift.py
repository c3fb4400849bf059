"""Following what a network does not: steps, and disturbances that it never met in training."""

import numpy as np

from ...common.arrays import Array

# The modes: no drift, a slow one, a brisk one, a fast one, and a jump.
_KEEP = np.array([0.0, 0.985, 0.985, 1.0, 1.0])[:, None, None]
_VARIANCE = np.array([0.0, 0.003, 0.04, 1.0, 0.0])[:, None, None]
_SWITCH = np.array(
    [
        [0.0, 5e-5, 5e-5, 1e-5, 0.0],
        [0.01, 0.0, 0.005, 1e-4, 0.0],
        [0.005, 0.04, 0.0, 0.005, 0.0],
        [0.005, 0.01, 0.05, 0.0, 0.0],
        [0.35, 0.25, 0.15, 0.15, 0.0],
    ]
)
"""The probability of going from the row's mode to the column's in one step."""


class DriftFilter:
    """Interacting multiple Kalman filters for the mean of signals that should be unit white noise.

    While they are, the estimate stays near 0 and adds no noise. `sizes` says how much each signal
    drifts when there is a drift, and `jumps` its probability of a step in one row. The state has
    the shape (3, modes, signals, copies): each mode's probability, mean and variance.
    """

    def __init__(self, sizes: Array, jumps: Array) -> None:
        self._variance = _VARIANCE * sizes[:, None]
        self._switch = _SWITCH.copy()
        self._switch[:-1, -1] = min(jumps.sum(), 0.2)
        self._switch += np.diag(1 - self._switch.sum(1))
        # The odds that a signal takes part in a jump.
        self._odds = (jumps / jumps.sum())[:, None]

    def rest(self, copies: int) -> Array:
        """The state without any drift."""
        state = np.zeros((3, len(_SWITCH), len(self._odds), copies))
        state[0, 0] = 1
        return state

    def update(self, state: Array, signals: Array) -> Array:
        """The state after one more row of shape (signals, copies)."""
        probability, mean, variance = state
        moments = np.array(
            [probability, probability * mean, probability * (variance + mean * mean)]
        )
        mixed = self._switch.T @ moments.reshape(3, len(_SWITCH), -1)
        probability, mean, second = mixed.reshape(state.shape)
        mean, second = mean / probability, second / probability
        variance = _KEEP**2 * np.maximum(second - mean * mean, 0) + self._variance
        miss = signals - _KEEP * mean
        # A jump has no usual size: it is as wide as the miss, in the signals that stand out.
        taking_part = 1 / (1 + np.exp(2 - miss[-1] ** 2 / 2) / self._odds)
        variance[-1] += miss[-1] ** 2 * taking_part
        spread = variance + 1
        score = (
            np.log(probability) - (miss * miss / spread + np.log(spread)).sum(1, keepdims=True) / 2
        )
        score[-1] += (taking_part * np.log(self._odds)).sum(0)
        probability = np.exp(score - score.max(0)) + 1e-12
        gain = variance / spread
        return np.array([probability / probability.sum(0), _KEEP * mean + gain * miss, gain])

    @staticmethod
    def mean(state: Array) -> Array:
        """The estimated drift, shape (signals, copies)."""
        mean: Array = (state[0] * state[1]).sum(0)
        return mean

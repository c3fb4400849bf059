"""Gross errors: telling a spiking, stuck or biased sensor from a real change in the process.

Copy 0 of the network sees every tag, and copy i + 1 all but tag i (the generalised observer scheme
of Frank, Automatica 26, 1990). Let z be the running means of a copy's innovations, in standard
deviations, and χ² = Σ z² over the trusted tags that it sees. Sensor i is suspect if, in its copy,

1. it is far from its prediction;
2. the other tags pass the global test: their χ² is no larger than chance allows;
3. they have not moved as they would if tag i had really changed; and
4. χ² is well below that of copy 0, which is a likelihood ratio test.
"""

from enum import IntEnum

import numpy as np

from ...common.arrays import Array, Indices, Mask
from .alarm_limits import FAST, SLOW, AlarmLimits

HOLD = 2
"""Rows for which a reading beyond the gate is held back, to see whether it is a spike."""
CONFIRM = 15
"""Rows of evidence that set a sensor aside as biased, or take it back."""
SETTLING = 40
"""Rows in which no bias is judged, after a start or a stay outside the training's range."""
# In standard deviations of a running mean. The first of a pair raises a finding and the second
# keeps it, or it would come and go with the noise and let a bad sensor's readings through.
_FAR, _STILL_FAR = 5.0, 3.5
_MISMATCH, _STILL_MISMATCH = 5.0, 2.0
_AGREES = 2.5  # below _STILL_FAR, so that a sensor that is taken back is not suspect at once
_LARGEST_INNOVATION = 12.0  # keeps one spike from making a running mean far
_VISIBLE = 3.0  # a real change must show this clearly in the other tags, or nothing can be said
_GLOBAL_TEST = 4.0  # standard deviations of χ² above its mean; running means have long tails
_RATIO, _STILL_RATIO = 16.0, 6.0  # falls of χ²; 16 is that of one tag 4 standard deviations off
# A bias does not wait for the running means beyond this share of the gate, and this many of their
# standard deviations, which are wide in a copy that predicts its tag poorly.
_SUDDEN_SHARE, _SUDDEN = 0.75, 7.0
_FORGET = 2  # rows of evidence that a row without suspicion takes away, so that flicker fades


class Sensor(IntEnum):
    """What is known of a sensor in one row."""

    WORKING = 0
    MISSING = 1
    HELD_BACK = 2
    SUSPECT = 3
    STUCK = 4
    BIASED = 5


class FaultDetector:
    """Judges sensors by the innovations (tags, copies). Attributes without `_` are state."""

    def __init__(self, limits: AlarmLimits, stuck_after: Array) -> None:
        self._limits, self._stuck_after = limits, stuck_after
        tags = len(stuck_after)
        self._own = (np.arange(tags), np.arange(tags) + 1)
        self._others = ~np.eye(tags, dtype=bool)
        self.last = np.full(tags, np.nan)
        self.repeats = np.zeros(tags, np.int64)
        self.biased = np.zeros(tags, bool)
        self.start_again()

    def start_again(self) -> None:
        """The network was restarted: forget its innovations, but not the sensors' faults."""
        tags = len(self.last)
        self.fast, self.slow = np.zeros((2, tags, tags + 1))
        self.sudden = np.zeros(tags)
        """Each tag's innovation in the copy without it, over the last two or three rows."""
        self.beyond = np.zeros(tags, np.int64)
        """Rows in a row beyond the gate."""
        self.evidence = np.zeros(tags, np.int64)
        self.rows_in_range = np.zeros(tags, np.int64)
        self.age = 0
        self.mismatch = False
        """Whether the process has left the model, with no one sensor to blame."""

    def stuck(self, measured: Array) -> Mask:
        """Take in a row, and say which sensors are stuck."""
        known = np.isfinite(measured)
        self.repeats = np.where(known, (self.repeats + 1) * (measured == self.last), self.repeats)
        self.last = np.where(known, measured, self.last)
        return self.repeats + 1 >= self._stuck_after

    def judge(self, innovation: Array, drift: Array, alive: Mask, in_range: Mask) -> Indices:
        """The `Sensor` of each sensor that is `alive`: neither missing nor stuck.

        `in_range` says which copies know their inputs, and are within the range of the training.
        """
        limits = self._limits
        self.age += 1
        trusted = alive & ~self.biased
        jumped = trusted & (np.abs(innovation[:, 0] - drift[:, 0]) > limits.gate)
        self.beyond = (self.beyond + 1) * jumped
        held_back = jumped & (self.beyond <= HOLD)

        largest = _LARGEST_INNOVATION * limits.fast_spread
        bounded = innovation.clip(-largest, largest) * alive[:, None]
        self.fast += FAST * (bounded - self.fast) * alive[:, None]
        self.slow += SLOW * (bounded - self.slow)
        own = innovation[self._own]
        # It ends with the row that comes back, so a spike leaves nothing behind.
        self.sudden = np.clip((self.sudden + own) / 2, -np.abs(own), np.abs(own))

        self._take_back(alive)
        codes = np.where(held_back, Sensor.HELD_BACK, Sensor.WORKING)
        self.rows_in_range = (self.rows_in_range + 1) * in_range[1:]
        suspect = self._suspect(trusted)
        gained = np.where(np.arange(len(alive)) == suspect, 1, -_FORGET)
        self.evidence = np.maximum(self.evidence + gained * ~self.biased, 0)
        if suspect is not None and (not held_back[suspect] or self.evidence[suspect] > HOLD):
            codes[suspect] = Sensor.SUSPECT
            if self.evidence[suspect] >= CONFIRM:
                self.biased[suspect] = True
                self.evidence[:] = 0
        codes[self.biased] = Sensor.BIASED
        if suspect is None and self.age > SETTLING:
            distance = np.abs(self.slow[:, 0] / limits.slow_spread[:, 0] * trusted).max()
            self.mismatch = bool(distance > (_STILL_MISMATCH if self.mismatch else _MISMATCH))
        return codes

    def _distance(self) -> Array:
        """How far each sensor is from the copy that does not see it, in standard deviations."""
        return np.asarray(np.abs(self.fast / self._limits.fast_spread)[self._own])

    def _take_back(self, alive: Mask) -> None:
        agrees = alive & (self._distance() < _AGREES)
        self.evidence = np.where(self.biased, (self.evidence + 1) * agrees, self.evidence)
        back = self.biased & (self.evidence >= CONFIRM)
        self.biased &= ~back
        self.evidence[back] = 0

    def _suspect(self, trusted: Mask) -> int | None:
        """Of the sensors that meet the four conditions, the one whose copy fits best."""
        limits, suspected = self._limits, self.evidence > 0
        least = np.maximum(_SUDDEN_SHARE * limits.gate, _SUDDEN * limits.fast_spread[self._own])
        sudden = np.abs(self.sudden) > least
        far = sudden | (self._distance() > np.where(suspected, _STILL_FAR, _FAR))
        candidates = far & trusted & (self.rows_in_range > SETTLING)
        if not candidates.any():
            return None
        # Column i is the copy without tag i.
        z, counted = self.slow / limits.slow_spread, self._others & trusted[:, None]
        others, freedom = z[:, 1:] * counted, counted.sum(0)
        chi_square = (others**2).sum(0)
        candidates &= chi_square < freedom + _GLOBAL_TEST * np.sqrt(2 * freedom)

        if_real = limits.coupling * self.slow[self._own] / limits.slow_spread[:, 1:] * counted
        expected = np.linalg.norm(if_real, axis=0)
        found = (others * if_real).sum(0) / np.maximum(expected, 1e-9)
        # A quarter of the move, and half a standard deviation for noise: it is worse to blame a
        # good sensor than to miss a bad one.
        candidates &= (expected > _VISIBLE) & (found < expected / 4 + 0.5)

        fall = (z[trusted, 0] ** 2).sum() - chi_square
        candidates &= sudden | (fall > np.where(suspected, _STILL_RATIO, _RATIO))
        return int(np.where(candidates, chi_square, np.inf).argmin()) if candidates.any() else None

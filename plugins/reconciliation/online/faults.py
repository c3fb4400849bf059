"""Gross errors: telling a spiking, stuck or biased sensor from a real change in the process."""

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


class Sensor(IntEnum):
    """What is known of a sensor in one row."""

    WORKING = 0
    MISSING = 1
    HELD_BACK = 2
    SUSPECT = 3
    STUCK = 4
    BIASED = 5


class FaultDetector:
    """Judges sensors by the innovations (tags, copies) of a bank of copies of one network.

    Copy 0 sees every tag, and copy i + 1 all but tag i. If sensor i is biased, copy i + 1 finds
    it far off while all the others are just as expected. A real change shows in the related tags
    too, so a tag without such witnesses is never called biased. All attributes without an
    underscore are state.
    """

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
        stuck: Mask = self.repeats + 1 >= self._stuck_after
        return stuck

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

        largest = 12 * limits.fast_spread
        bounded = np.minimum(np.maximum(innovation, -largest), largest) * alive[:, None]
        self.fast += FAST * (bounded - self.fast) * alive[:, None]
        self.slow += SLOW * (bounded - self.slow)
        widest = 2 * limits.gate
        own = np.clip(innovation[self._own], -widest, widest)
        # It ends with the row that comes back, so a spike leaves nothing behind.
        self.sudden = np.clip((self.sudden + own) / 2, -np.abs(own), np.abs(own))

        self._take_back(alive)
        codes = np.where(held_back, Sensor.HELD_BACK, Sensor.WORKING)
        self.rows_in_range = (self.rows_in_range + 1) * in_range[1:]
        suspect = self._suspect(trusted)
        gained = np.arange(len(alive)) == suspect
        self.evidence = np.where(self.biased, self.evidence, self.evidence + 3 * gained - 2)
        self.evidence = np.maximum(self.evidence, 0)
        if suspect is not None and (not held_back[suspect] or self.evidence[suspect] > HOLD):
            codes[suspect] = Sensor.SUSPECT
            if self.evidence[suspect] >= CONFIRM:
                self.biased[suspect] = True
                self.evidence[:] = 0
        codes[self.biased] = Sensor.BIASED
        if suspect is None and self.age > SETTLING:
            distance = np.abs(self.slow[:, 0] / limits.slow_spread[:, 0] * trusted).max()
            self.mismatch = bool(distance > (2 if self.mismatch else 5))
        return codes

    def follow(self, copy: int) -> None:
        """Every copy goes on from this one."""
        self.fast[:], self.slow[:] = self.fast[:, [copy]], self.slow[:, [copy]]

    def _take_back(self, alive: Mask) -> None:
        if self.biased.any():
            agrees = alive & (
                np.abs(self.fast[self._own]) < 2.5 * self._limits.fast_spread[self._own]
            )
            self.evidence = np.where(self.biased, (self.evidence + 1) * agrees, self.evidence)
            back = self.biased & (self.evidence >= CONFIRM)
            self.biased &= ~back
            self.evidence[back] = self.slow[back] = 0

    def _suspect(self, trusted: Mask) -> int | None:
        """The one sensor whose bias would explain the innovations, if there is one."""
        limits = self._limits
        own, spread = self.fast[self._own], limits.fast_spread[self._own]
        sudden = np.abs(self.sudden) > np.maximum(0.75 * limits.gate, 7 * spread)
        # A suspect is dropped less easily than it is taken up, or its readings would leak through.
        known = (self.evidence > 0) & ~self.biased
        far = trusted & (sudden | (np.abs(own) > np.where(known, 3.5, 5) * spread))
        far &= self.rows_in_range > SETTLING
        if not far.any():
            return None
        # Column i: the other trusted tags in the copy without i, in standard deviations.
        counted = self._others & trusted[:, None]
        others = self.slow[:, 1:] / limits.slow_spread[:, 1:] * counted
        # What they would come to if tag i had really moved so far.
        moved = np.where(sudden, self.sudden, self.slow[self._own])
        expected = limits.coupling * moved / limits.slow_spread[:, 1:] * counted
        strength = np.linalg.norm(expected, axis=0)
        along = (others * expected).sum(0) / np.maximum(strength, 1e-9)
        misfit, count = (others**2).sum(0), counted.sum(0)
        leeway = np.where(known | sudden, 1.6, 1)
        fits = far & (strength > 3) & (along < np.minimum(2 * leeway, 0.5 + strength / 4))
        fits &= misfit < leeway * (count + 4 * np.sqrt(2 * count))
        # Nor is a sensor to blame if the copy that believes it is hardly more surprised.
        believed = ((self.slow[:, 0] / limits.slow_spread[:, 0] * trusted) ** 2).sum()
        fits &= sudden | (believed - misfit > np.where(known, 6, 16))
        best = int(np.argmin(np.where(fits, misfit - 6 * (known | sudden), np.inf)))
        rivals = fits & (misfit < misfit[best] + 3) & ((known | sudden) >= (known | sudden)[best])
        return best if fits[best] and rivals.sum() == 1 else None

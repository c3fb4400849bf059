"""When a plugin is trained. The agent, a replay and `Bench` all follow this. It does no I/O."""

import math
from typing import Literal

Trigger = Literal["lab", "start", "schedule"]
Outcome = Literal["promoted", "rejected", "not ready", "failed"]

# Seconds before a training that left work undone is tried again. Each further wait is longer.
_FIRST_WAIT = 5.0
_GROWTH = 1.5
# A training that lacked data, or failed, is tried again after the longer of these at the latest.
_LONGEST_WAIT = 600.0
_LONGEST_WAIT_SCANS = 20
# One that ran to its end and gave nothing usable is costly, and needs much new data to do better.
_LONGEST_WAIT_AFTER_A_MODEL = 86400.0


class TrainingSchedule:
    """Of one plugin. Times are seconds of plant time that never go back."""

    def __init__(self, period: float, retrain_every: float | None) -> None:
        self.labs_changed = False
        """Set it when the plugin's accepted lab results change."""
        self._period, self._every = period, retrain_every
        self._owed: Trigger | None = None
        self._wait = 0.0
        self._ended_at = -math.inf

    def take(self, now: float, *, has_model: bool, age: float | None) -> Trigger | None:
        """Why to train now, if at all. Call `ended` before asking again.

        `age` is that of the newest version, promoted or not, so that restarts put nothing off.
        """
        if self.labs_changed:
            self.labs_changed = False
            return "lab"
        if self._owed is not None or not has_model:
            return (self._owed or "start") if now >= self._ended_at + self._wait else None
        if self._every is None or age is None:
            return None
        return "schedule" if min(age, now - self._ended_at) >= self._every else None

    def ended(self, now: float, trigger: Trigger, outcome: Outcome) -> None:
        unfinished = outcome == "failed" or (outcome, trigger) == ("not ready", "schedule")
        self._owed = trigger if unfinished else None
        longest = max(_LONGEST_WAIT, _LONGEST_WAIT_SCANS * self._period)
        if outcome in ("promoted", "rejected"):
            longest = max(longest, _LONGEST_WAIT_AFTER_A_MODEL)
        # A first model may yet be refused by the plugin, so that does not shorten the wait.
        if outcome == "promoted" and trigger != "start":
            self._wait = 0.0
        self._wait = max(min(_GROWTH * self._wait, longest), _FIRST_WAIT)
        self._ended_at = now

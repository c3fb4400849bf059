"""A scan's watchdog: the rolling count, and whether someone else is counting too."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

from ..sdk import Value
from .guard import Decision, Fit
from .writable_tag import LAG_SECONDS, WritableTag

# Two foreign counts within the longer of these two are another agent's. A single one is not: a
# DCS that restarts can bring back an old value.
_RIVAL_SCANS = 10
_RIVAL_SECONDS = 900.0
# Counts that a slow readback may still come to show.
_MOST_UNSEEN = 1000
# So many before the last are taken to be among them when a scan is started anew.
_LAGGING_COUNTS = 10


class Watchdog:
    """A count that it did not write is foreign, unless it is 0 or `min`, to which a DCS resets.

    A scan that finds a foreign count at its start listens for one period before it writes.
    """

    def __init__(self, target: WritableTag, period: float, fit: Fit) -> None:
        self.target = target
        self.silence = ""
        """Why the scan must write nothing at all, if that is so."""
        self._period = period
        self._fit = fit
        self._count = self._shown = math.nan
        self._unseen: deque[float] = deque(maxlen=_MOST_UNSEEN)
        self._foreign_at = self._listen_until = self._settled_at = -math.inf
        self._rival = self._has_counted = False

    def resume(self, now: float) -> None:
        """Go on from `target.last_write`. An agent that keeps crashing must not look alive."""
        target = self.target
        _, self._count = target.last_write or (now, math.nan)
        if math.isnan(self._count):
            self._listen_until, self._settled_at = now + self._period, now + LAG_SECONDS
            return
        size = math.floor(target.max - target.min) + 1
        steps = range(min(_LAGGING_COUNTS, size - 1), -1, -1)
        self._unseen.extend(target.min + (self._count - target.min - back) % size for back in steps)

    def listen_again(self) -> None:
        """A person says that the other agent is gone."""
        if self._rival:
            self._rival, self._foreign_at = False, -math.inf
            self._shown, self._has_counted = math.nan, False

    def observe(self, now: float) -> None:
        """Call it once in each scan, when the guard has taken the readback."""
        shown, tag = self.target.readback, self.target.tag
        if shown != self._shown and shown in self._unseen:
            while self._unseen.popleft() != shown:
                pass
        elif not math.isnan(shown) and shown not in (self._shown, 0, self.target.min):
            window = max(_RIVAL_SCANS * self._period, _RIVAL_SECONDS)
            self._rival |= now - self._foreign_at < window
            if not self._has_counted:
                # Half a period, so that the next scan is past it whatever the rounding.
                self._listen_until = max(self._listen_until, now + self._period / 2)
            # Skipping a count keeps the two from counting in step, where neither would notice.
            self._count = shown + self._has_counted
            # Just after a crash or a takeover, the last count before it may still be on its way.
            self._foreign_at = now if now >= self._settled_at else -math.inf
            self._unseen.clear()
        self._shown = self._shown if math.isnan(shown) else shown
        self.silence = ""
        if self._rival:
            self.silence = (
                f"someone else is counting on {tag}, perhaps a second agent; stop that one, then "
                "run `sidecut reload`"
            )
        elif now < self._listen_until:
            self.silence = f"it is watching {tag} for one period, to see that nobody else counts"

    @property
    def has_rival(self) -> bool:
        return self._rival

    def next_count(self, values: Mapping[str, Value]) -> Decision:
        target = self.target
        last = target.readback if math.isnan(self._count) else self._count
        refusal = Decision(target.tag, "", None, "refuse", "it has no write table")
        if target.settings is None:
            return refusal
        if trouble := target.local(values) or target.fault(values, from_readback=False):
            return replace(refusal, reason=trouble)
        try:
            count = target.min
            if target.min <= last + 1 <= target.max:
                count = self._fit(target.tag, last + 1, target.min, target.max)
            if count in (last, target.min):
                # Also when the tag's type ends before `max` does.
                count = self._fit(target.tag, target.min, target.min, target.max)
        except ValueError as error:
            return replace(refusal, reason=str(error))
        self._count, self._has_counted = count, True
        self._unseen.append(count)
        return Decision(target.tag, "", count, "write", value=count)

"""Finds values that the server calls good and that cannot be."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..config.tables import TagSettings
from ..sdk import Quality
from ..sdk.settings import format_duration
from .tag_io import Frame


class InputChecks:
    """Range, age, frozen time and rate of all the tags of one scan, as array operations."""

    def __init__(self, tags: Mapping[str, TagSettings]) -> None:
        def column(limit: Callable[[TagSettings], float | None]) -> NDArray[np.float64]:
            # NaN stands for no limit: every comparison with it is false.
            return np.array([limit(tag) for tag in tags.values()], dtype=float)

        self._low = column(lambda tag: tag.range[0] if tag.range else None)
        self._high = column(lambda tag: tag.range[1] if tag.range else None)
        self._max_age = column(lambda tag: tag.max_age)
        self._frozen_after = column(lambda tag: tag.frozen_after)
        self._max_rate = column(lambda tag: tag.max_rate)
        self.memory = np.full((4, len(tags)), np.nan)
        """For each tag: the last value, since when it has stood, the last value that was believed,
        and when. The times are monotonic."""
        self._seen, self._seen_since, self._believed, self._believed_at = self.memory
        self.remembering = np.flatnonzero(~np.isnan(self._frozen_after) | ~np.isnan(self._max_rate))
        """The tags whose checks depend on the past."""
        self.failures = 0
        """Rises whenever one of those begins to fail."""
        self.suspect = np.ones(len(tags), dtype=bool)
        """The tags that did not change, or were not believed, in the last scan."""
        self.has_run = False
        self._failing = np.zeros(len(tags), dtype=bool)

    def apply(self, frame: Frame, time: float, monotonic: float) -> Frame:
        """The frame with failed values marked bad. They keep their number, for the historian."""
        given = frame.qualities != Quality.BAD
        finite = given & np.isfinite(frame.values)
        values = np.where(finite, frame.values, np.nan)

        changed = finite & (values != self._seen)
        self._seen[changed], self._seen_since[changed] = values[changed], monotonic
        still = monotonic - self._seen_since
        age = time - frame.source_times
        # The rate counts from the last believed value: a spike is bad once, not twice, and a
        # real step is believed as soon as that rate could have got there.
        with np.errstate(over="ignore"):
            step = np.abs(values - self._believed)
        # A Float that sits on its limit is off by up to one part in ten million.
        slack = 1e-7 * np.abs(values)
        outside = (values + slack < self._low) | (values - slack > self._high)
        old = ~np.isnan(self._max_age) & ~(age <= self._max_age)
        frozen = still > self._frozen_after
        fast = step > self._max_rate * (monotonic - self._believed_at)
        self.failures += bool(((frozen | fast) & ~self._failing).any())
        self._failing, self.has_run = frozen | fast, True
        passed = finite & ~(outside | old | frozen | fast)
        self.suspect = ~(changed & passed)
        self._believed[passed], self._believed_at[passed] = values[passed], monotonic

        def reason(i: int) -> str:
            if passed[i] or not given[i]:
                return frame.reason(i)
            if not finite[i]:
                found = frame.texts.get(i)
                return f"{found[:40]!r} is not a number" if found else "the value is not a number"
            if outside[i]:
                return f"{values[i]:g} is outside its range, {self._low[i]:g} to {self._high[i]:g}"
            if old[i] and np.isnan(age[i]):
                return "max_age is set, but the server gives no source time"
            if old[i]:
                return f"the value is older than max_age, {format_duration(self._max_age[i])}"
            if frozen[i]:
                return f"frozen at {values[i]:g} for over {format_duration(self._frozen_after[i])}"
            return f"it jumped by {step[i]:g}, faster than max_rate"

        qualities = np.where(passed, frame.qualities, np.uint8(Quality.BAD))
        return replace(frame, values=values, qualities=qualities, reason=reason)

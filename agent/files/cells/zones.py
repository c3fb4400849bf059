"""From the time on a plant's wall clock to UTC."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo

import numpy as np

from ..formats.table import Floats, Integers
from .dates import DAY

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 (a wall clock has no zone)


def both_passes(wall: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """UTC by the offset before a change of the clocks, and by the offset after it.

    They are equal on ordinary days. The first is the earlier in the repeated hour of autumn, and
    the later in the hour that spring leaves out.
    """

    def offset(seconds: float, fold: int = 0) -> float:
        moment = (_EPOCH + timedelta(seconds=seconds)).replace(fold=fold)
        return (zone.utcoffset(moment) or timedelta()).total_seconds()

    if (fixed := zone.utcoffset(None)) is not None:
        return wall - fixed.total_seconds(), wall - fixed.total_seconds()
    days, day_of = np.unique(np.nan_to_num(wall) // DAY, return_inverse=True)
    before = np.array([offset((day - 1) * DAY) for day in days.tolist()])[day_of]
    after = np.array([offset((day + 2) * DAY) for day in days.tolist()])[day_of]
    for index in np.flatnonzero((before != after) & ~np.isnan(wall)):
        before[index], after[index] = offset(wall[index]), offset(wall[index], 1)
    return wall - before, wall - after


@dataclass(slots=True)
class _Stretch:
    """Consecutive rows within one repeated hour, and the times of the rows around them."""

    before: float
    after: float = np.nan
    lines: list[int] = field(default_factory=list)
    first: list[float] = field(default_factory=list)
    shift: float = 0.0


class RowOrder:
    """Tells the two passes of a repeated hour apart by the order of one series' rows."""

    def __init__(self) -> None:
        self._stretches: list[_Stretch] = []
        self._open: _Stretch | None = None
        self._last = np.nan
        self._rises = self._falls = 0

    def add(self, lines: Integers, first: Floats, second: Floats) -> None:
        """The next rows, with their times from `both_passes`."""
        repeated = first < second
        edges = [0, *(np.flatnonzero(np.diff(repeated)) + 1), len(lines)]
        for part in map(slice, edges[:-1], edges[1:]):
            if not repeated[part].any():
                self._add_ordinary(first[part])
                continue
            for line, time, other in zip(lines[part], first[part], second[part], strict=True):
                if self._open is None or abs(time - self._open.first[0]) > DAY:
                    self._open = _Stretch(self._last, shift=other - time)
                    self._stretches.append(self._open)
                self._open.lines.append(int(line))
                self._open.first.append(time)

    def _add_ordinary(self, times: Floats) -> None:
        if not len(times):
            return
        steps = np.diff(times, prepend=self._last)
        self._rises += int((steps > 0).sum())
        self._falls += int((steps < 0).sum())
        if self._open is not None:
            self._open.after, self._open = times[0], None
        self._last = times[-1]

    def second_pass(self, *, equal_times_split: bool) -> dict[int, bool]:
        """For each line that the order settles, whether it lies in the second pass."""
        if min(self._rises, self._falls) > 0.1 * max(self._rises, self._falls):
            return {}
        directions = [1] * (self._rises >= self._falls) + [-1] * (self._falls >= self._rises)
        starts = np.array([stretch.first[0] for stretch in self._stretches])
        settled: dict[int, bool] = {}
        for stretch in self._stretches:
            # Rows of one hour that lie scattered over the file are in no order.
            if (np.abs(starts - stretch.first[0]) < DAY).sum() == 1:
                tried = (_split(stretch, way, equal_times_split) for way in directions)
                found = [passes for passes in tried if passes]
                if len(found) == 1:
                    settled |= found[0]
        return settled


def _split(stretch: _Stretch, direction: int, equal_times_split: bool) -> dict[int, bool]:
    """Where the clock was set back, if the rows run forwards (1) or backwards (-1)."""
    times, lines = np.array(stretch.first[::direction]), stretch.lines[::direction]
    before, after = (stretch.before, stretch.after)[::direction]
    if before > times[0] or after < times[-1]:
        return {}
    splits = (np.flatnonzero(np.diff(times) < 0) + 1).tolist()
    if not splits and len(times) == 2 and times[0] == times[1]:
        # With hourly rows the clock does not go back: it shows the same time twice.
        splits = [1] if equal_times_split else []
    elif not splits:
        # One pass only, or sparse rows: even spacing may still tell.
        splits = [k for k in {0, 1, len(times)} if _is_even(times, k, stretch, before, after)]
    if len(splits) != 1:
        return {}
    return {line: index >= splits[0] for index, line in enumerate(lines)}


def _is_even(times: Floats, split: int, stretch: _Stretch, before: float, after: float) -> bool:
    steps = np.diff([before, *times[:split], *(times[split:] + stretch.shift), after])
    steps = steps[~np.isnan(steps)]
    return len(steps) >= 2 and bool(np.ptp(steps) < 0.01)

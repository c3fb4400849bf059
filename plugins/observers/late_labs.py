"""Late lab results: the recent scans are kept, and run again with the result in its place."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from .robust_observer import LabSample, RobustObserver
from .systems.system import Vector

CHECKPOINTS = 24
"""Over the horizon. More would shorten a rerun and enlarge the stored state."""

_time = itemgetter(0)


class LateLabRerun:
    """Steps `live`, and reruns up to `horizon` seconds on `spare` when the samples change.

    A rerun covers at most `rows_per_step` rows in a step, so that it cannot hold a fast scan up.
    `live` carries on meanwhile, and takes the result over when the rerun has caught up.
    """

    def __init__(
        self, live: RobustObserver, spare: RobustObserver, horizon: float, rows_per_step: int
    ) -> None:
        self._live, self._spare = live, spare
        self._horizon, self._rows_per_step = horizon, rows_per_step
        self.samples: list[LabSample] = []
        self._rows: list[tuple[float, Vector, Vector]] = []
        self._checkpoints: list[tuple[float, dict[str, Any]]] = []
        """The time of a row, and the live observer's state after it."""
        self._rerun_at: float | None = None
        """The time of the last row that the rerun has covered."""
        self.missed: list[LabSample] = []
        """Those that the last step found to be from a time without an estimate. Each comes once."""
        self._known_missed: set[LabSample] = set()

    def reaches(self, time: float) -> bool:
        """Whether a sample taken at this time can still be put in or taken out."""
        return bool(self._checkpoints) and time > self._checkpoints[0][0]

    def put(self, time: float, channel: int, value: float | None) -> None:
        """Add or replace a sample at a time that the rerun `reaches`; None takes it out."""
        kept = [sample for sample in self.samples if sample[:2] != (time, channel)]
        if value is not None:
            insort(kept, LabSample(time, channel, value))
        if kept != self.samples:
            self.samples = kept
            self._rewind(time)

    def _rewind(self, time: float) -> None:
        if time <= (self._last() if self._rerun_at is None else self._rerun_at):
            index = bisect_left(self._checkpoints, time, key=_time) - 1
            self._rerun_at, state = self._checkpoints[index]
            self._spare.restore(state)

    def step(self, time: float, u: Vector, y: Vector) -> None:
        """Step the live observer, with the samples taken since the last row."""
        self.missed = []
        self._rerun()
        if not self._checkpoints or time <= self._last():
            # The first row, or a clock that was set back: earlier times mean nothing now.
            self._rows, self.samples, self._rerun_at = [], [], None
            self._live.step(time, u, y)
            self._checkpoints = [(time, self._live.state())]
            return
        self._take(self._live, self._last(), time, u, y)
        self._rows.append((time, u, y))
        if time - self._checkpoints[-1][0] >= self._horizon / CHECKPOINTS:
            self._checkpoints.append((time, self._live.state()))
            self._forget(min(time - self._horizon, self._rerun_at or math.inf))

    def _last(self) -> float:
        return self._rows[-1][0] if self._rows else self._checkpoints[0][0]

    def _take(
        self, observer: RobustObserver, before: float, time: float, u: Vector, y: Vector
    ) -> None:
        """One row, with the samples taken since the row `before`."""
        first, last = (bisect_right(self.samples, end, key=_time) for end in (before, time))
        observer.step(time, u, y, self.samples[first:last])
        # An observer that passes some over takes the newest.
        taken = 0 if observer.failure else len(observer.lab_errors)
        for sample in self.samples[first : last - taken]:
            if sample not in self._known_missed:
                self._known_missed.add(sample)
                self.missed.append(sample)

    def _rerun(self) -> None:
        if self._rerun_at is None:
            return
        places = {time: index for index, (time, _) in enumerate(self._checkpoints)}
        first = bisect_right(self._rows, self._rerun_at, key=_time)
        for time, u, y in self._rows[first : first + self._rows_per_step]:
            self._take(self._spare, self._rerun_at, time, u, y)
            self._rerun_at = time
            if time in places:
                self._checkpoints[places[time]] = time, self._spare.state()
        if self._rerun_at == self._last():
            self._live.restore(self._spare.state())
            self._rerun_at = None

    def _forget(self, before: float) -> None:
        del self._checkpoints[: max(bisect_left(self._checkpoints, before, key=_time) - 1, 0)]
        oldest = self._checkpoints[0][0]
        del self._rows[: bisect_right(self._rows, oldest, key=_time)]
        del self.samples[: bisect_right(self.samples, oldest, key=_time)]
        self._known_missed.intersection_update(self.samples)

    def state(self) -> dict[str, Any]:
        """What to keep over a restart, besides the live observer's state."""
        return {
            "rows": np.array([(time, *u, *y) for time, u, y in self._rows]),
            "checkpoints": list(self._checkpoints),
            "samples": [[sample.time, sample.channel, sample.value] for sample in self.samples],
            "rerun_at": self._rerun_at,
            "spare": self._spare.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from what `state` returned."""
        split = 1 + len(self._live.rules.inputs)
        self._rows = [(row[0], row[1:split], row[split:]) for row in state["rows"].tolist()]
        self._checkpoints = [(time, saved) for time, saved in state["checkpoints"]]
        self.samples = [
            LabSample(time, channel, value) for time, channel, value in state["samples"]
        ]
        self._rerun_at = state["rerun_at"]
        self._spare.restore(state["spare"])

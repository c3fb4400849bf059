"""The latest rows of a plant, and an observer that follows them through gaps and doubt."""

from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.lags import complete_rows
from ...common.recent_rows import RecentRows
from .gpc import PredictiveController

_BRIEF = 3  # the observer coasts through so many scans with a value missing, and needs no repair


class ObserverFeed(RecentRows):
    """Follows the plant in every scan, whoever moves it, and whatever is bad.

    A row holds the cvs, then the inputs, with NaN for what is not known.
    """

    def __init__(self, cvs: int, inputs: int, period: float, keep: int) -> None:
        super().__init__(np.empty((0, cvs + inputs)), period)
        self.controller: PredictiveController | None = None
        self._cvs, self._keep = cvs, keep
        self._doubtful: list[int] = []
        self._misled = False
        """The observer has taken in values that have since been struck from the rows."""

    def track(self, time: float, row: Array, doubtful: list[int], acted: bool) -> None:
        """Take a scan's row. `acted` tells whether the last scan's moves were written.

        The values at the places `doubtful` are used, as the user may accept such. But if no move
        was written on them, they are struck out, so that they cause none later either.
        """
        if self._doubtful and not acted:
            self.rows[-1, self._doubtful], self._misled = np.nan, True
        memory = self.controller.tuning.settling if self.controller else _BRIEF
        skipped = abs(self.advance(time, memory + 2)) - 1
        self._doubtful = doubtful
        if skipped > memory:
            self.rows, skipped = self.rows[:0], 0
            self.catch_up()
        for _ in range(skipped):
            unseen = row.copy()
            unseen[[*range(self._cvs), *doubtful]] = np.nan
            self._add(unseen, memory)
        incomplete = self._incomplete()
        self._add(row, memory)
        if not (incomplete > _BRIEF or self._misled) or np.isnan(row).any():
            return
        if incomplete > memory:
            # Whatever was under way has settled, and it is not known what happened since.
            self.rows = self.rows[-1:]
        if not (self._misled and doubtful):
            self.catch_up()

    def catch_up(self) -> None:
        """Start the observer again, on the latest rows."""
        self._misled = False
        if self.controller is None:
            return
        rows = self.rows.copy()
        # An input that changed unseen has had its effect: it is no new step when it is seen again.
        for earlier, later in zip(rows[-2::-1, self._cvs :], rows[::-1, self._cvs :], strict=False):
            np.copyto(earlier, later, where=np.isnan(earlier))
        self.controller.forget()
        for row in rows:
            self._observe(row)

    def stored(self) -> dict[str, Any]:
        rows, sound = self.rows.copy(), not (self._misled or self._doubtful)
        rows[-1:, self._doubtful] = np.nan
        observer = self.controller.stored() if self.controller and sound else None
        return {"time": self.time, "rows": rows, "controller": observer}

    def restore(self, stored: dict[str, Any], *, same_controller: bool) -> None:
        self.time, self.rows = stored["time"], stored["rows"]
        if self.controller and same_controller and stored["controller"]:
            self.controller.restore(stored["controller"])
        else:
            self.catch_up()

    def _incomplete(self) -> int:
        """How many of the newest rows lack a value."""
        return int(np.argmax(np.append(complete_rows(self.rows)[::-1], True)))

    def _add(self, row: Array, memory: int) -> None:
        self.append(row[None], max(self._keep, memory + 2))
        self._observe(row)

    def _observe(self, row: Array) -> None:
        if self.controller is not None:
            self.controller.observe(row[: self._cvs], row[self._cvs :])

"""Tells what lab results did to the estimate from what the process did, for `max_correction`.

Today's model is run again on the rows of the last estimate that was given out. The inputs are
then equal, so all of the difference comes from results: a bias update and its decay, a withdrawal,
a retrained model. The comparison needs no record of what happened in between, so it also holds
after a kill or a long stop.
"""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Self

import numpy as np

from sidecut.agent.sdk import State

from ...common.arrays import Array
from ..model import RECENT
from .estimate import CorrectedModel

# State is stored every few seconds. This many rows give about one for each block of lags.
_STORED_ROWS = 24


@dataclass(frozen=True)
class LastEstimate:
    """The last estimate that was given out, and what it was made from."""

    times: Array
    table: Array
    results: Array
    """Sampling time, value and censoring of the results that corrected it: (results, 3)."""
    estimate: float
    """The model's own."""
    offset: float
    """The value given out, less `estimate`."""
    half_width: float
    model: CorrectedModel | None = None
    """None after a restart."""

    def correction(self, model: CorrectedModel, time: float) -> float:
        """How far `model`, with its bias as of `time`, lies above `estimate` on the same rows."""
        return model.estimate(self.times, self.table, time)[0] - self.estimate

    def withheld(self, model: CorrectedModel, offset: float, time: float, most: float) -> float:
        """What to take off model + `offset`, so that results move the output by at most `most`."""
        wanted = self.correction(model, time) + offset - self.offset
        return wanted - min(max(wanted, -most), most)

    def changes(self, results: Array) -> list[str]:
        """The results that have come or gone since, in words, the newest first."""
        # Beyond the end of a full window, results have only slid in or out.
        ends = [each[0, 0] for each in (self.results, results) if len(each) >= RECENT]
        old, new = (
            {tuple(row) for row in each.tolist() if row[0] >= max(ends, default=-np.inf)}
            for each in (self.results, results)
        )
        return [
            f"{'the' if row in new else 'taking back the'} result {_describe(*row)}"
            for row in sorted(old ^ new, key=lambda row: (row[0], row in new), reverse=True)
        ]

    def stored(self) -> State:
        """With fewer rows, ever further apart with age, and the estimate that these give."""
        last = self
        if self.model is not None:
            rows = -np.unique(np.geomspace(1, len(self.times), _STORED_ROWS).astype(int))[::-1]
            times, table = self.times[rows], self.table[rows]
            estimate = self.model.estimate(times, table, times[-1])[0]
            last = replace(self, times=times, table=table, estimate=estimate)
        return {
            "times": last.times,
            "table": last.table,
            "results": last.results,
            "estimate": last.estimate,
            "offset": last.offset,
            "half_width": last.half_width,
        }

    @classmethod
    def load(cls, stored: State) -> Self:
        """The inverse of `stored`."""
        keys = ("times", "table", "results", "estimate", "offset", "half_width")
        return cls(*(stored[key] for key in keys))


def _describe(sampled_at: float, value: float, censored: float) -> str:
    sign = {-1: "<", 0: "", 1: ">"}[int(censored)]
    when = datetime.fromtimestamp(sampled_at, UTC)
    return f"{sign}{value:g} sampled at {when:%Y-%m-%d %H:%M} UTC"

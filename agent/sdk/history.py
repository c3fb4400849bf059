"""The past, as a plugin gets it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class LabResult:
    """One lab result. A property has at most one accepted result for each sampling time."""

    property: str
    value: float
    sampled_at: float
    reported_at: float
    accepted: bool = True
    """False only in `on_lab`: a result that was given earlier no longer counts."""
    censored: Literal["", "<", ">"] = ""
    """"<" if the lab reported "<20", with `value` 20."""


@dataclass(frozen=True, slots=True)
class Window:
    """Which part of the past a plugin wants. It gets the rows that any of the fields asks for."""

    rows: int = 0
    """The newest rows, however old they are."""
    labs: int = 0
    """The newest accepted results of each of its lab properties."""
    lead: float = 0.0
    """Seconds of rows up to now, and up to the sampling time of each of those results."""
    resolution: float = 0.0
    """If above 0, only the first row in each interval of this length (counted from 1970)."""


@dataclass(frozen=True, slots=True)
class History:
    """Rows and lab results that were known at `now`.

    Rows are as they were recorded or imported: they can be uneven and have gaps.
    """

    now: float
    times: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """Rising, shape (rows,)."""
    columns: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    """For each of the plugin's tags, shape (rows,); NaN where it was bad or not recorded."""
    labs: Sequence[LabResult] = ()
    """Accepted results, in order of sampling time."""

    def matrix(self, tags: Sequence[str]) -> NDArray[np.float64]:
        """The tags side by side, shape (rows, tags)."""
        table = np.empty((len(self.times), len(tags)))
        for index, tag in enumerate(tags):
            table[:, index] = self.columns.get(tag, np.nan)
        return table

    def cut(self, window: Window, now: float | None = None) -> "History":
        """The part that `window` asks for, without anything that became known after `now`."""
        now = self.now if now is None else now
        labs = _newest([lab for lab in self.labs if lab.reported_at <= now], window.labs)
        times = self.times[: np.searchsorted(self.times, now, "right")]
        kept = np.arange(len(times))
        if window.resolution > 0:
            kept = np.flatnonzero(np.diff(times // window.resolution, prepend=-np.inf))
            times = times[kept]
        # +1 where a wanted stretch of rows begins and -1 where it ends.
        edges = np.zeros(len(times) + 1, dtype=np.int64)
        edges[max(len(times) - window.rows, 0)] += 1
        if window.lead > 0:
            ends = np.array([*(lab.sampled_at for lab in labs), now])
            np.add.at(edges, np.searchsorted(times, ends - window.lead, "left"), 1)
            np.add.at(edges, np.searchsorted(times, ends, "right"), -1)
        kept = kept[np.cumsum(edges[:-1]) > 0]
        columns = {tag: column[kept] for tag, column in self.columns.items()}
        return History(now, self.times[kept], columns, labs)


def _newest(labs: list[LabResult], count: int) -> list[LabResult]:
    seen: dict[str, int] = {}
    kept = []
    for lab in reversed(labs):
        seen[lab.property] = seen.get(lab.property, 0) + 1
        if seen[lab.property] <= count:
            kept.append(lab)
    return kept[::-1]

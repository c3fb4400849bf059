"""Recorded data in the place of the plant and of the historian."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future

import numpy as np
from numpy.typing import NDArray

from ..historian.records import WriteAttempt
from ..scan.tag_io import Frame
from ..sdk import History, LabResult, Quality, Window


class RecordedPlant:
    """The rows of a history file, and beside them what the scans make of each.

    `row` is the present. Nothing after it is ever handed out.
    """

    def __init__(self, history: History) -> None:
        self.times = history.times
        self.given = history.columns
        self.columns = {tag: column.copy() for tag, column in history.columns.items()}
        """What the historian would hold: inputs that passed their checks, and outputs."""
        self.row = 0

    def readings(
        self,
        time: float,
        tags: tuple[str, ...],
        values: NDArray[np.float64],
        qualities: NDArray[np.uint8],
    ) -> None:
        kept = np.where(qualities == Quality.BAD, np.nan, values)
        for tag, value in zip(tags, kept.tolist(), strict=True):
            if tag not in self.columns:
                self.columns[tag] = np.full(len(self.times), np.nan)
            self.columns[tag][self.row] = value

    def writes(self, attempts: Sequence[WriteAttempt], /) -> "Future[None]":
        done: Future[None] = Future()
        done.set_result(None)
        return done

    def past(
        self, tags: Iterable[str], window: Window, labs: Sequence[LabResult], now: float
    ) -> History:
        """What was known just before the scan of the present row."""
        unknown = np.full(self.row, np.nan)
        columns = {tag: self.columns.get(tag, unknown)[: self.row] for tag in tags}
        return History(now, self.times[: self.row], columns, labs).cut(window)


class RecordedTagIO:
    """The present row, as a plant that can only be read."""

    def __init__(self, record: RecordedPlant, tags: Sequence[str]) -> None:
        self._record = record
        self.tags = tags
        self._table = History(0.0, record.times, record.given).matrix(tags)

    def part(self, tags: Sequence[str]) -> "RecordedTagIO":
        return RecordedTagIO(self._record, tags)

    async def read(self, timeout: float) -> Frame:
        values = self._table[self._record.row]
        qualities = np.where(np.isnan(values), Quality.BAD, Quality.GOOD).astype(np.uint8)
        times = np.full(len(values), self._record.times[self._record.row])
        return Frame(values, qualities, times, lambda _: "no value in the history")

    def fit(self, tag: str, value: float, low: float, high: float) -> float:
        raise ValueError("a replay writes nothing")

    async def write(
        self, values: Mapping[str, float], timeout: float
    ) -> dict[str, tuple[str, str]]:
        return dict.fromkeys(values, ("failed", "a replay writes nothing"))


def fill_forward(
    times: NDArray[np.float64], values: NDArray[np.float64], longest: float = np.inf
) -> NDArray[np.float64]:
    """Fill each gap with the value before it, for at most `longest` seconds."""
    source = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(times))))
    return np.where(times - times[source] <= longest, values[source], np.nan)


def hold_values(history: History, longest: float) -> History:
    columns = {tag: fill_forward(history.times, it, longest) for tag, it in history.columns.items()}
    return History(history.now, history.times, columns, history.labs)

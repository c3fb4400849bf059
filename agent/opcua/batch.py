"""The result of reading a group of nodes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..sdk.scan import Quality
from .status import status_name


@dataclass
class Batch:
    """One entry per node. A bad entry's value is NaN.

    A String keeps the quality of its status and has its text in `texts`; its value is NaN
    unless the text is a number. Every other entry that is not bad has a finite value.
    """

    values: NDArray[np.float64]
    qualities: NDArray[np.uint8]
    source_times: NDArray[np.float64]
    statuses: NDArray[np.uint32]
    texts: dict[int, str] = field(default_factory=dict)
    problems: dict[int, str] = field(default_factory=dict)
    """Why an entry is bad although the server did not say so."""
    failure: str = ""
    """Why there was no answer at all."""

    @classmethod
    def failed(cls, count: int, reason: str) -> "Batch":
        """All bad for one reason."""
        return cls(
            np.full(count, np.nan),
            np.full(count, Quality.BAD, np.uint8),
            np.full(count, np.nan),
            np.zeros(count, np.uint32),
            failure=reason,
        )

    def reason(self, index: int) -> str:
        """Why an entry is not a good number; empty if it is one."""
        if self.failure or index in self.problems:
            return self.failure or self.problems[index]
        if self.qualities[index] != Quality.GOOD:
            return status_name(int(self.statuses[index]))
        if np.isnan(self.values[index]):
            return f"the text {self.texts[index][:40]!r} is not a number"
        return ""

    def place(self, rows: NDArray[np.intp], part: "Batch") -> None:
        """Fill these rows from the answer to one request."""
        self.values[rows] = part.values
        self.qualities[rows] = part.qualities
        self.source_times[rows] = part.source_times
        self.statuses[rows] = part.statuses
        self.texts.update((int(rows[index]), text) for index, text in part.texts.items())
        self.problems.update((int(rows[index]), why) for index, why in part.problems.items())
        if part.failure:
            self.problems.update(dict.fromkeys(rows.tolist(), part.failure))

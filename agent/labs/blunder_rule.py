"""Decides whether a lab result is too far from what was expected to be believed at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
from numpy.typing import NDArray

from ..config.tables import LabSettings
from ..historian.records import LabEntry
from ..sdk import LabResult

EARLIER_RESULTS = 100
"""How many earlier results the rule looks at."""
_FEWEST = 10
# A surprise of more than this many standard deviations is held.
_SIGMAS = 5.0
# The half-width of a 90 % interval, in standard deviations.
_Z90 = 1.645
# While the estimate stands still, this many are enough, measured by the median error.
_STEADY_SIGMAS = 4.0
_Z50 = 0.674


@dataclass(frozen=True, slots=True)
class Expectation:
    """What the soft sensor said at the sampling time."""

    estimate: float | None = None
    half_width: float | None = None
    """Of its 90 % interval."""


def is_possible_blunder(entry: LabEntry) -> bool:
    """Held for being a surprise, not for being impossible."""
    return entry.status == "held" and entry.held_for == "surprise"


def as_result(entry: LabEntry) -> LabResult:
    """The entry as plugins see it."""
    censored = cast(Literal["", "<", ">"], entry.censored)
    return LabResult(
        entry.property, entry.value, entry.sampled_at, entry.reported_at, censored=censored
    )


class BlunderRule:
    """How far results usually lie from the estimate, and from the result before."""

    def __init__(
        self, earlier: Sequence[LabEntry], settings: LabSettings, expected: Expectation
    ) -> None:
        earlier = [e for e in earlier if not e.censored]
        trusted = [e for e in earlier if e.status == "accepted"]
        values = np.array([e.value for e in trusted])
        errors = np.array([e.value - e.estimate for e in trusted if e.estimate is not None])
        self._last = trusted[-1].value if trusted else None
        self._from_last = _limit(np.diff(values))
        self._from_estimate = _limit(errors)
        if expected.half_width:
            # In an upset the estimate is less sure than usual, and a far result may well be real.
            claimed = _SIGMAS * expected.half_width / _Z90
            self._from_estimate = max(self._from_estimate or 0.0, claimed)
        if self._from_estimate and self._last is not None and expected.estimate is not None:
            steady = _steady_limit(earlier, expected.estimate) + abs(expected.estimate - self._last)
            self._from_estimate = min(self._from_estimate, steady)
        if settings.tolerance is not None:
            self._from_last = self._from_estimate = settings.tolerance

    def confirms(self, entry: LabEntry, held: LabEntry) -> bool:
        """Whether both are off in the same direction, by about as much."""
        both = held.estimate is not None and entry.estimate is not None
        first, second = (self.deviation(e, by_estimate=both) for e in (held, entry))
        return bool(first) and 0.5 <= second / first <= 2.5

    def deviation(self, entry: LabEntry, *, by_estimate: bool) -> float:
        """Signed. "<20" deviates only from what lies above 20."""
        reference = entry.estimate if by_estimate else self._last
        deviation = 0.0 if reference is None else entry.value - reference
        agrees = {"<": deviation > 0, ">": deviation < 0}.get(entry.censored, False)
        return 0.0 if agrees else deviation

    def surprise(self, entry: LabEntry) -> str:
        """Why the result looks like a blunder, if it does."""
        jump = abs(self.deviation(entry, by_estimate=False))
        if entry.estimate is not None and self._from_estimate is not None:
            miss = abs(self.deviation(entry, by_estimate=True))
            # If the lab agrees with its last result, it is the estimate that has gone wrong.
            if miss > self._from_estimate and (self._last is None or jump > miss / 2):
                return (
                    f"{miss:.3g} from the estimate {entry.estimate:.4g}, "
                    f"where {self._from_estimate:.3g} is tolerated"
                )
        elif self._from_last is not None and jump > self._from_last:
            return (
                f"{jump:.3g} from the last result {self._last:.4g}, "
                f"where {self._from_last:.3g} is tolerated"
            )
        return ""


def _limit(deviations: NDArray[np.float64]) -> float | None:
    sizes = np.abs(deviations)
    if len(sizes) < _FEWEST or not sizes.any():
        return None
    # A high quantile respects heavy tails; the floor serves results that mostly repeat.
    return _SIGMAS * float(max(np.quantile(sizes, 0.9), sizes[sizes > 0].min())) / _Z90


def _steady_limit(earlier: Sequence[LabEntry], estimate: float) -> float:
    """A limit that blunders do not widen.

    Each one that gets through widens the quantile and the interval, and so lets in the next.
    """
    pairs = [(e.value, e.estimate) for e in earlier if e.estimate is not None]
    if len(pairs) < 2 * _FEWEST:
        return math.inf
    values, estimates = np.array(pairs).T
    sizes = np.abs(values - estimates)
    usual, level = np.median(sizes), np.median(np.abs(estimates))
    # A lab's noise often grows with the value, and the newest errors show a change of regime.
    size = max(usual, usual * abs(estimate) / (level or math.inf), np.median(sizes[-_FEWEST:]))
    steps = np.diff(np.unique(values))
    resolution = steps.min() if len(steps) else math.inf
    return float(_STEADY_SIGMAS * size / _Z50 + resolution)

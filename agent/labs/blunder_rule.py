"""Finds blunders by Hampel's identifier (Pearson 1999, Data cleaning for dynamic modeling and
control): a result y is a surprise if |y - estimate| > k s, for a robust deviation s of past errors.
Of two such limits, `_wide_limit` and `_hampel_limit`, the smaller counts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
from numpy.typing import NDArray

from ..historian.records import LabEntry
from ..sdk import LabResult

EARLIER_RESULTS = 100  # Enough for a 90th percentile, and few enough to follow the plant.
_FEWEST = 10  # Fewer errors have no 90th percentile.
_Z50, _Z90 = 0.674, 1.645  # The median and 90th percentile of a normal error's size, over s.
_HAMPEL_K, _WIDE_K = 4.0, 5.0  # Above the usual 3, since real errors have heavy tails.
_SAME_SHIFT = 0.5, 2.5  # By the next sample a shift may be half corrected, or still growing.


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


def surprise(
    entry: LabEntry, past: Sequence[LabEntry], tolerance: float | None, half_width: float | None
) -> str:
    """Why the result looks like a blunder, if it does. `past` is accepted and not censored."""
    last = past[-1].value if past else None
    jump = abs(_deviation(entry, last)) if past else math.inf
    if (estimate := entry.estimate) is not None:
        pairs = np.array([(e.value, e.estimate) for e in past if e.estimate is not None], float)
        # In an upset the estimate is less sure than usual, and a far result may well be real.
        limit = max(_wide_limit(np.diff(pairs)), _WIDE_K * (half_width or 0.0) / _Z90)
        if last is not None and len(pairs) >= 2 * _FEWEST:
            limit = min(limit, _hampel_limit(pairs, estimate) + abs(estimate - last))
        if limit := tolerance or limit:
            miss = abs(_deviation(entry, estimate))
            why = f"{miss:.3g} from the estimate {estimate:.4g}, where {limit:.3g} is tolerated"
            # If the lab agrees with its last result, it is the estimate that has gone wrong.
            return why if miss > limit and jump > miss / 2 else ""
    limit = tolerance or _wide_limit(np.diff([e.value for e in past])) or math.inf
    if past and jump > limit:
        return f"{jump:.3g} from the last result {last:.4g}, where {limit:.3g} is tolerated"
    return ""


def is_same_shift(entry: LabEntry, held: LabEntry, past: Sequence[LabEntry]) -> bool:
    """Whether both are off in the same direction, by about as much."""
    both = held.estimate is not None and entry.estimate is not None
    last = past[-1].value if past else None
    first, second = (_deviation(e, e.estimate if both else last) for e in (held, entry))
    return bool(first) and _SAME_SHIFT[0] <= second / first <= _SAME_SHIFT[1]


def _deviation(entry: LabEntry, reference: float | None) -> float:
    """Signed. "<20" deviates only from what lies above 20."""
    deviation = 0.0 if reference is None else entry.value - reference
    return {"<": min(deviation, 0.0), ">": max(deviation, 0.0)}.get(entry.censored, deviation)


def _wide_limit(errors: NDArray[np.float64]) -> float:
    """s = 90th percentile of |error| / 1.645, which respects heavy tails. 0 if it is unknown."""
    sizes = np.abs(errors)
    if len(sizes) < _FEWEST or not sizes.any():
        return 0.0
    # The floor serves results that mostly repeat.
    return _WIDE_K * float(max(np.quantile(sizes, 0.9), sizes[sizes > 0].min())) / _Z90


def _hampel_limit(pairs: NDArray[np.float64], estimate: float) -> float:
    """s = median |error| / 0.674, which blunders that got through do not widen."""
    values, estimates = pairs.T
    sizes = np.abs(values - estimates)
    usual, level = np.median(sizes), np.median(np.abs(estimates))
    # A lab's noise often grows with the value, and the newest errors show a change of regime.
    size = max(usual, usual * abs(estimate) / (level or math.inf), np.median(sizes[-_FEWEST:]))
    rounding = np.diff(np.unique(values)).min(initial=math.inf)
    return float(_HAMPEL_K * size / _Z50 + rounding)

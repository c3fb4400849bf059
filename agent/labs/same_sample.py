"""Tells a second entry of one sample from another sample, where their sampling times differ.

Often that cannot be told. Such a result is neither a repeat nor another sample: it is judged on its
own, and confirms nothing.
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from statistics import median

from ..historian.records import LabEntry
from ..historian.stores.lab_rules import FETCHED, TYPED
from ..times import CLOCK_SLACK

# Samples come early and late, but one that is nearer to the last than to the next is not the next.
_SHARE_OF_SPACING = 0.5
# A median of fewer gaps would follow one odd gap.
_FEWEST_GAPS = 3
# With no past. Few labs sample one property more often than hourly.
_FIRST_INTERVAL = 3600.0
# A daily bottle number comes round after a day, less what the sampling round varies.
_SAME_DAY = 20 * 3600.0
# Of the value: about a slip in the last of three digits.
_SLIP = 0.02


class Sampling:
    """How a property is usually sampled, learned from its accepted results, oldest first."""

    def __init__(self, accepted: Sequence[LabEntry], delay: float) -> None:
        self._delay = delay
        gaps = [b.sampled_at - a.sampled_at for a, b in pairwise(accepted)]
        self._near = _SHARE_OF_SPACING * median(gaps) if len(gaps) >= _FEWEST_GAPS else 0.0
        self.interval = max(self._near, CLOCK_SLACK) if self._near else _FIRST_INTERVAL
        """The least time from one sample to another that confirms it."""
        ids = [_id_key(entry.sample_id) for entry in accepted if entry.sample_id]
        # Most must recur, so that one repeat which a person accepted does not discredit all ids.
        self._reuses_ids = 0 < 2 * len(set(ids)) <= len(ids)

    def is_repeat(self, one: LabEntry, other: LabEntry) -> bool:
        """Whether the two seem to be results of one sample."""
        gap = abs(one.sampled_at - other.sampled_at)
        if same_id(one, other):
            listed, same_day = self._listed_apart(one, other), gap < _SAME_DAY
            if same_day and (one.source in TYPED or not listed):
                return True
            if not self._reuses_ids and same_value(one, other) and (same_day or not listed):
                return True
        if gap >= max(self.interval, _SAME_DAY) or _different_ids(one, other):
            return False
        if self._listed_apart(one, other):
            return gap < min(self._near, CLOCK_SLACK) and same_value(one, other)
        if self._is_untimed(one) or self._is_untimed(other):
            # An assumed sampling time may be hours off, but copies arrive close together.
            gap = min(gap, abs(one.reported_at - other.reported_at))
        return gap < self.interval and alike(one, other)

    def is_another_sample(self, later: LabEntry, first: LabEntry) -> bool:
        """Whether `later` is surely of another sample, taken a real interval after `first`."""
        if later.sampled_at - first.sampled_at < self.interval or self.is_repeat(later, first):
            return False
        if same_id(later, first):
            return self._reuses_ids and not same_value(later, first)
        if _different_ids(later, first) or self._listed_apart(later, first):
            return True
        # Two ways may stamp one sample hours apart, but not with a time after its result.
        taken_after = later.sampled_at > first.reported_at
        return not same_value(later, first) and (taken_after or not alike(later, first))

    def _listed_apart(self, one: LabEntry, other: LabEntry) -> bool:
        """One source states both sampling times."""
        return one.source == other.source and not (self._is_untimed(one) or self._is_untimed(other))

    def _is_untimed(self, entry: LabEntry) -> bool:
        """Its sampling time is just what is assumed where none is given."""
        assumed = entry.reported_at - self._delay
        return entry.source not in FETCHED and abs(entry.sampled_at - assumed) < CLOCK_SLACK


def same_id(one: LabEntry, other: LabEntry) -> bool:
    return bool(one.sample_id) and _id_key(one.sample_id) == _id_key(other.sample_id) != ()


def same_value(one: LabEntry, other: LabEntry) -> bool:
    """Equal, or one is the other rounded."""
    a, b = one.value, other.value
    return a == b or (
        alike(one, other) and any(round(a, n) == b or round(b, n) == a for n in range(7))
    )


def alike(one: LabEntry, other: LabEntry) -> bool:
    return math.isclose(one.value, other.value, rel_tol=_SLIP)


def _different_ids(one: LabEntry, other: LabEntry) -> bool:
    """A DCS often shows a counter of its own, which says nothing beside the lab's id."""
    comparable = (one.source == "tag") == (other.source == "tag")
    both = _id_key(one.sample_id) and _id_key(other.sample_id)
    return comparable and bool(both) and not same_id(one, other)


@lru_cache(maxsize=1024)
def _id_key(sample_id: str) -> tuple[str, ...]:
    """The same for S-1, s1 and S 001."""
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", sample_id.casefold()))

"""The lab results of a replay, which become known one by one and are judged as in live use."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ..config.tables import LabSettings
from ..historian.records import LabEntry
from ..labs.judging import EARLIER_RESULTS, Expectation, as_result, judge
from ..sdk import LabResult


class LabBook:
    def __init__(
        self,
        entries: Sequence[LabEntry],
        settings: Mapping[str, LabSettings],
        expect: Callable[[LabEntry], Expectation],
    ) -> None:
        """An entry with the status "withdrawn" takes back the result for its sample."""
        self.standing: dict[str, list[LabEntry]] = {name: [] for name in settings}
        """The accepted and held results of each property, in order of sampling time."""
        self._coming = deque(sorted(entries, key=lambda e: (e.reported_at, e.sampled_at)))
        self._settings = settings
        self._expect = expect
        self._accepted: dict[tuple[str, float], LabResult] = {}

    def advance(self, now: float) -> list[LabResult]:
        """Take in all that has been reported by `now`. Returns the changes, as `on_lab` wants."""
        changes = []
        while self._coming and self._coming[0].reported_at <= now:
            changes += self._take(self._coming.popleft())
        return changes

    def accepted(self, properties: Sequence[str]) -> list[LabResult]:
        """In order of sampling time."""
        results = [lab for lab in self._accepted.values() if lab.property in properties]
        return sorted(results, key=lambda lab: lab.sampled_at)

    def _take(self, entry: LabEntry) -> list[LabResult]:
        standing, changes = self.standing[entry.property], []
        place = bisect_left(standing, entry.sampled_at, key=lambda other: other.sampled_at)
        withdrawn = entry.status == "withdrawn"
        if place < len(standing) and standing[place].sampled_at == entry.sampled_at:
            old = standing[place]
            same = (old.value, old.censored) == (entry.value, entry.censored)
            if same != withdrawn and entry.value == entry.value:
                return []  # A repeat, or the withdrawal of a value that was corrected since.
            del standing[place]
            if former := self._accepted.pop((old.property, old.sampled_at), None):
                changes.append(replace(former, accepted=False))
        if withdrawn:
            return changes
        earlier = standing[max(place - EARLIER_RESULTS, 0) : place]
        verdicts = judge(entry, self._settings[entry.property], earlier, self._expect(entry))
        standing[place - len(verdicts) + 1 : place] = verdicts
        for verdict in verdicts:
            if verdict.status == "accepted":
                result = self._accepted[verdict.property, verdict.sampled_at] = as_result(verdict)
                changes.append(result)
        return changes

"""The lab results of a replay, which become known one by one and are judged as in live use."""

from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace

from ..config.tables import LabSettings
from ..historian.records import LabEntry
from ..historian.stores.lab_rules import change
from ..labs.blunder_rule import EARLIER_RESULTS, Expectation, as_result, judge
from ..sdk import LabResult


class LabBook:
    def __init__(
        self,
        entries: Sequence[LabEntry],
        settings: Mapping[str, LabSettings],
        expect: Callable[[LabEntry], Expectation],
        dated: Container[LabEntry] = (),
    ) -> None:
        """`entries` and `dated` are as the historian takes them, withdrawals included."""
        self.standing: dict[str, list[LabEntry]] = {name: [] for name in settings}
        """The accepted and held results of each property, in order of sampling time."""
        self._coming = deque(sorted(entries, key=lambda e: (e.reported_at, e.sampled_at)))
        self._settings = settings
        self._expect = expect
        self._dated = dated
        self._rows: dict[tuple[str, float], list[LabEntry]] = defaultdict(list)
        """What the historian would hold of each sample, verdicts apart."""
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
        sample = entry.property, entry.sampled_at
        rows, standing, changes = self._rows[sample], self.standing[entry.property], []
        place = bisect_left(standing, entry.sampled_at, key=lambda other: other.sampled_at)
        _, entry, is_new, ended = change(rows, entry, dated=entry in self._dated)
        if ended is not None:
            if rows[ended.id].status != "withdrawn":
                del standing[place]
            rows[ended.id] = ended
            if former := self._accepted.pop(sample, None):
                changes.append(replace(former, accepted=False))
        if not is_new:
            return changes
        # Entries come in order of reporting, so none is superseded on arrival.
        rows.append(replace(entry, id=len(rows)))
        earlier = standing[max(place - EARLIER_RESULTS, 0) : place]
        verdicts = judge(entry, self._settings[entry.property], earlier, self._expect(entry))
        standing[place - len(verdicts) + 1 : place] = verdicts
        for verdict in verdicts:
            if verdict.status == "accepted":
                result = self._accepted[verdict.property, verdict.sampled_at] = as_result(verdict)
                changes.append(result)
        return changes

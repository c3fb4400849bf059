"""Lab results in memory, which become known one by one and are judged as in live use."""

from bisect import insort
from collections import defaultdict, deque
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace

from ..config.tables import LabSettings
from ..historian.records import LabEntry
from ..historian.stores.lab_rules import change
from ..sdk import LabResult
from .blunder_rule import Expectation, as_result
from .judging import judge, order_of_judging, place_of


def as_entry(result: LabResult) -> LabEntry:
    """As if a program had sent it. One that is not `accepted` is a withdrawal."""
    status = "new" if result.accepted else "withdrawn"
    times = result.sampled_at, result.reported_at
    return LabEntry(result.property, result.value, *times, "api", result.censored, status=status)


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
        self._coming = deque(sorted(entries, key=order_of_judging))
        self._settings = settings
        self._expect = expect
        self._dated = dated
        self._rows: dict[tuple[str, float], list[LabEntry]] = defaultdict(list)
        """What the historian would hold of each sample, verdicts apart."""
        self._accepted: dict[tuple[str, float], LabResult] = {}

    def add(self, entry: LabEntry) -> None:
        """One more entry, which `advance` takes in once its reporting time has come."""
        insort(self._coming, entry, key=order_of_judging)

    def assume(self, results: Sequence[LabResult]) -> None:
        """A past of results that were accepted elsewhere. Call it before any other is added."""
        for result in sorted(results, key=lambda it: it.sampled_at):
            entry = replace(as_entry(result), status="accepted")
            self._rows[result.property, result.sampled_at].append(entry)
            self._accepted[result.property, result.sampled_at] = result
            self.standing[result.property].append(entry)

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
        _, entry, is_new, ended = change(rows, entry, dated=entry in self._dated)
        if ended is not None:
            if rows[ended.id].status != "withdrawn":
                del standing[place_of(entry, standing)]
            rows[ended.id] = ended
            if former := self._accepted.pop(sample, None):
                changes.append(replace(former, accepted=False))
        if not is_new:
            return changes
        rows.append(replace(entry, id=len(rows)))
        if entry.status == "superseded":  # It was added after its own correction.
            return changes
        for verdict in judge(entry, standing, self._settings[entry.property], self._expect(entry)):
            if verdict.status == "accepted":
                result = self._accepted[verdict.property, verdict.sampled_at] = as_result(verdict)
                changes.append(result)
        return changes

"""What a scan must not forget at a reload, a restart or a takeover.

That is when it last wrote each tag, and how long each sensor has stood still. Both are kept by
node, so that a rename forgets nothing either.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from ..config.addresses import AddressBook, TagAddress
from .scanner import Scanner

T = TypeVar("T")
FORMAT = 1
# The rows of `InputChecks.memory` that are times.
_TIMES = (1, 3)


@dataclass
class Carryover:
    """Times are on the agent's monotonic clock."""

    complete: bool
    """Whether `writes` holds the very last ones. After a crash or a takeover it does not."""
    writes: dict[TagAddress, tuple[float, float]] = field(default_factory=dict)
    checks: dict[TagAddress, list[float]] = field(default_factory=dict)

    def take_from(self, scanners: Iterable[Scanner], book: AddressBook) -> None:
        for scanner in scanners:
            for tag, target in scanner.guard.writable.items():
                if target.last_write is not None:
                    self.writes[book.addresses[tag]] = target.last_write
            # A tag that is only recorded, and is sound and changing, has no past worth its cost.
            matters = scanner.checks.suspect | scanner.is_used
            self.checks = {a: c for a, c in self.checks.items() if not _is_of(scanner, book, a)}
            for index in scanner.checks.remembering[matters[scanner.checks.remembering]]:
                column = scanner.checks.memory[:, index].tolist()
                if not math.isnan(column[0]):
                    self.checks[book.addresses[scanner.tags[index]]] = column

    def give_to(self, scanners: Iterable[Scanner], book: AddressBook, now: float) -> None:
        self.writes = _newest(self.writes, book, lambda write: write[0])
        self.checks = _newest(self.checks, book, _last_seen)
        for scanner in scanners:
            for tag, target in scanner.guard.writable.items():
                last = self.writes.get(book.addresses[tag])
                if last is not None or not self.complete:
                    target.resume(last, now)
                    if scanner.watchdog is not None and scanner.watchdog.target is target:
                        scanner.watchdog.resume(now)
            for index in scanner.checks.remembering.tolist():
                if column := self.checks.get(book.addresses[scanner.tags[index]]):
                    scanner.checks.memory[:, index] = column
        self.complete = True

    def add_checks(self, other: "Carryover") -> None:
        for address, column in other.checks.items():
            self.checks[address] = max(column, self.checks.get(address, column), key=_last_seen)

    def stored(self, utc: float, now: float, *, complete: bool) -> dict[str, Any]:
        """Times become ages, which no setting of the wall clock can turn into the future."""
        return {
            "format": FORMAT,
            "time": utc,
            "complete": complete and self.complete,
            "writes": [[a, now - t, _plain(value)] for a, (t, value) in self.writes.items()],
            "checks": [[a, [*map(_plain, _flipped(c, now))]] for a, c in self.checks.items()],
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], utc: float, now: float) -> Self:
        """Raises ValueError, LookupError or TypeError if it cannot be read."""
        if stored["format"] > FORMAT:
            raise ValueError("it is from a newer sidecut")
        then = now - max(utc - stored["time"], 0.0)
        writes = {TagAddress(*a): (then - age, _number(v)) for a, age, v in stored["writes"]}
        checks = {TagAddress(*a): _flipped([*map(_number, c)], then) for a, c in stored["checks"]}
        return cls(stored["complete"], writes if stored["complete"] else {}, checks)


def _newest(
    records: dict[TagAddress, T], book: AddressBook, time: Callable[[T], float]
) -> dict[TagAddress, T]:
    """One record for each tag of the book. Those of other nodes stay, in case they come back."""
    assigned = book.assign(records.items())
    others = {address: it for address, it in records.items() if not book.on_node(address)}
    return others | {book.addresses[tag]: max(own, key=time) for tag, own in assigned.items()}


def _is_of(scanner: Scanner, book: AddressBook, address: TagAddress) -> bool:
    return address.tag in scanner.config.tags and book.addresses[address.tag] == address


def _last_seen(column: list[float]) -> float:
    return max(column[row] for row in _TIMES if not math.isnan(column[row]))


def _flipped(column: list[float], now: float) -> list[float]:
    """Times as ages, or ages as times."""
    return [now - item if row in _TIMES else item for row, item in enumerate(column)]


def _plain(number: float) -> float | None:
    return None if math.isnan(number) else number


def _number(plain: float | None) -> float:
    return math.nan if plain is None else float(plain)

"""What the reader skipped or assumed, to be told to the user."""

from collections.abc import Iterable
from dataclasses import dataclass

_MOST_ENTRIES = 60


def shown(text: str) -> str:
    """A user's text inside a message: quoted, short, and without control characters."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str], most: int = 8) -> str:
    texts = list(texts)
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(shown, texts[:most])) + rest


@dataclass(slots=True)
class _Tally:
    count: int
    first_line: int


class Report:
    """Stays small however much is skipped."""

    def __init__(self) -> None:
        self._notes: dict[str, None] = {}
        self._skipped: dict[tuple[str, str], _Tally] = {}

    def note(self, text: str) -> None:
        if len(self._notes) < _MOST_ENTRIES:
            self._notes[text] = None
        else:
            self._notes["further notes are left out"] = None

    def skip(self, thing: str, reason: str, line: int, count: int = 1) -> None:
        """Count a "row", "value" or "result" that was left out. Line 0 is no line."""
        if (thing, reason) not in self._skipped and len(self._skipped) >= _MOST_ENTRIES:
            reason = "for other reasons"
        self._skipped.setdefault((thing, reason), _Tally(0, int(line))).count += count

    def lines(self) -> list[str]:
        lines = list(self._notes)
        for (thing, reason), tally in self._skipped.items():
            plural, first = ("s", "first on ") if tally.count > 1 else ("", "")
            place = f" ({first}line {tally.first_line})" if tally.first_line else ""
            lines.append(f"skipped {tally.count:,} {thing}{plural} {reason}{place}")
        return lines

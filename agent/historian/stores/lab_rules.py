"""Repeats, corrections and withdrawals of lab results, for the historian and for a replay alike.

A sample is a property and a sampling time. At most one of its rows is not superseded.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from ...units import contradicts
from ..records import LabEntry

Outcome = Literal["added", "repeated", "corrected", "withdrawn"]

# A person who types a value again means it. A file or a tag that shows it again does not.
TYPED = ("cli", "console")
FETCHED = ("file", "folder", "lims")


class Change(NamedTuple):
    """What one entry does to its sample."""

    outcome: Outcome
    row: LabEntry
    """The row that holds its value; for a withdrawal that does nothing, the entry itself."""
    is_new: bool = False
    """Whether `row` is to be added."""
    ended: LabEntry | None = None
    """The row that stops counting, with its new status and reason."""


def change(rows: Sequence[LabEntry], entry: LabEntry, *, dated: bool) -> Change:
    """`rows` are those of the entry's sample, in the order in which they were added.

    An entry with the status "withdrawn" takes back its value, or any if that is NaN. `dated` says
    that the source states the reporting time: if that is the newest, it brings back a value that
    was superseded or withdrawn.
    """
    current = next((row for row in reversed(rows) if row.status != "superseded"), None)
    if entry.status == "withdrawn":
        if current is None or not _takes_back(entry, current, rows, dated=dated):
            return Change("repeated", entry)
        ended = replace(
            current,
            status="withdrawn",
            reason=entry.reason,
            held_for="",
            withdrawn_by=entry.withdrawn_by,
        )
        return Change("withdrawn", ended, ended=ended)
    if current is None:
        return Change("added", entry, is_new=True)
    same = [row for row in rows if (row.value, row.censored) == (entry.value, entry.censored)]
    same = [row for row in same if not contradicts(row.unit, entry.unit)]
    if entry.source in TYPED or (dated and entry.reported_at > current.reported_at):
        same = [row for row in same if row.status not in ("superseded", "withdrawn")]
    if same:
        return Change("repeated", current if current in same else same[-1])
    if entry.reported_at < current.reported_at:
        return Change("added", _superseded(entry, current), is_new=True)
    return Change("corrected", entry, is_new=True, ended=_superseded(current, entry))


def _superseded(row: LabEntry, by: LabEntry) -> LabEntry:
    before = f"{row.reason}; " if row.status == "withdrawn" else ""
    reason = f"{before}corrected to {by.censored}{by.value:g}"
    return replace(row, status="superseded", reason=reason, held_for="")


def _takes_back(
    withdrawal: LabEntry, current: LabEntry, rows: Sequence[LabEntry], *, dated: bool
) -> bool:
    """Each poll and each restart shows a withdrawal again; it must not hit the retest."""
    meant = [row for row in rows if math.isnan(withdrawal.value) or row.value == withdrawal.value]
    if current not in meant or current.status in ("rejected", "withdrawn"):
        return False
    later = current.reported_at > withdrawal.reported_at
    if current.source not in FETCHED:
        # A result that was typed in or came by tag is dated by its arrival, not by the lab.
        return len(meant) == 1 and (withdrawal.value == current.value or not later)
    if dated or withdrawal.source == "lims":
        return not later
    # A query shows how things stand now, but an old file stays as it was: it acts only once.
    done = {row.withdrawn_by for row in meant if row.value != current.value} - {""}
    return withdrawal.withdrawn_by not in done

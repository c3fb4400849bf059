"""Stores the lab results that the file reader found in a file or a query."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ..config.model import Config
from ..errors import InputError
from ..files.labs import LabRow
from ..historian.records import LabEntry
from ..historian.store import Historian
from ..times import format_time
from .review import decide

# Allows for clocks that differ a little, but not for a wrong time zone.
FUTURE_SLACK = 300.0
_FETCHED = ("file", "folder", "lims")


def as_entry(row: LabRow, config: Config, source: str, now: float, user: str = "") -> LabEntry:
    """A row without a reporting time gets the property's usual delay, but no time after `now`."""
    reported_at = row.reported_at
    if reported_at is None:
        reported_at = row.sampled_at + config.labs[row.property].delay
    return LabEntry(
        row.property,
        row.value,
        row.sampled_at,
        min(reported_at, now),
        source,
        censored=row.censored,
        sample_id=row.sample_id,
        user=user,
    )


def store_rows(
    historian: Historian,
    config: Config,
    rows: Sequence[LabRow],
    *,
    origin: str,
    source: str,
    now: float,
    user: str = "",
) -> Counter[str]:
    """Counts of what was added, corrected, repeated and withdrawn. Storing twice adds nothing."""
    for row in rows:
        if row.sampled_at > now + FUTURE_SLACK:
            raise InputError(
                f"{origin}, line {row.line}: sampled at {format_time(row.sampled_at)}, which is in "
                "the future; check --timezone and --date-order, or [files] in agent.toml"
            )
    samples = _by_sample(historian, rows)
    entries, dated = [], set()
    for row in (row for row in rows if not row.withdrawn):
        entry = as_entry(row, config, source, now, user)
        if row.reported_at is not None:
            dated.add(entry)
        elif samples[_sample(row)]:
            # If its value is new, it is a correction that has only now become known.
            entry = replace(entry, reported_at=now)
        entries.append(entry)
    entries.sort(key=lambda entry: entry.reported_at)
    counts = Counter(str(outcome) for _, outcome in historian.labs.add(entries, dated))

    withdrawals = [row for row in rows if row.withdrawn]
    samples = _by_sample(historian, withdrawals)
    for row in withdrawals:
        meant = [entry for entry in samples[_sample(row)] if _means(row, entry, rows)]
        # Each poll shows the withdrawal again; it must not hit a value that was typed in anew.
        if meant and (len(meant) == 1 or meant[-1].source in _FETCHED):
            entry, reason = meant[-1], f"withdrawn by {origin}"
            if entry.status in ("new", "accepted", "held"):
                counts["withdrawn"] += decide(historian, entry, "withdrawn", reason, user, now)
    return counts


def _sample(result: LabRow | LabEntry) -> tuple[str, int]:
    return result.property, round(1000 * result.sampled_at)


def _by_sample(
    historian: Historian, rows: Sequence[LabRow]
) -> dict[tuple[str, int], list[LabEntry]]:
    """What is stored for the samples of these rows, oldest first."""
    samples = defaultdict(list)
    if rows:
        stored = historian.labs.list(since=min(row.sampled_at for row in rows) - 1)
        for entry in sorted(stored, key=lambda entry: entry.id):
            samples[_sample(entry)].append(entry)
    return samples


def _means(withdrawal: LabRow, entry: LabEntry, rows: Sequence[LabRow]) -> bool:
    """Whether a withdrawal is about this entry of its sample, and not about a retest."""
    if withdrawal.reported_at is not None and entry.reported_at > withdrawal.reported_at:
        # A result that was typed in or came by tag is dated by its arrival, not by the lab.
        return entry.source not in _FETCHED and withdrawal.value == entry.value
    if not math.isnan(withdrawal.value):
        return withdrawal.value == entry.value
    later = (row for row in rows if row.line > withdrawal.line and not row.withdrawn)
    return withdrawal.reported_at is not None or not any(
        _sample(row) == _sample(entry) and row.value == entry.value for row in later
    )

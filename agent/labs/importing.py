"""Stores the lab results that the file reader found in a file or a query."""

from collections import Counter
from collections.abc import Sequence

from ..config.model import Config
from ..errors import InputError
from ..files.labs import LabRow
from ..historian.records import LabEntry
from ..historian.store import Historian
from ..times import format_time
from .review import decide

# Allows for clocks that differ a little, but not for a wrong time zone.
FUTURE_SLACK = 300.0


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
    entries = [as_entry(row, config, source, now, user) for row in rows if not row.withdrawn]
    entries.sort(key=lambda entry: entry.reported_at)
    counts = Counter(str(outcome) for _, outcome in historian.labs.add(entries))
    for row in rows:
        if not row.withdrawn:
            continue
        for entry in historian.labs.list(property=row.property, since=row.sampled_at - 1):
            standing = entry.status in ("new", "accepted", "held")
            if standing and withdraws(row, entry):
                reason = f"withdrawn by {origin}"
                counts["withdrawn"] += decide(historian, entry, "withdrawn", reason, user, now)
    return counts


def withdraws(row: LabRow, entry: LabEntry) -> bool:
    """Whether a withdrawn row means this entry. With a value, it means only that value."""
    same_sample = row.property == entry.property and abs(row.sampled_at - entry.sampled_at) < 1e-3
    return same_sample and (row.value != row.value or row.value == entry.value)

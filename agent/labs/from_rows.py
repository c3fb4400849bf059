"""Stores the lab results that the file reader found in a file or a query."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

from ..config.model import Config
from ..errors import InputError
from ..files.labs import LabRow
from ..historian.records import Event, LabEntry
from ..historian.store import Historian
from ..times import CLOCK_SLACK, format_time
from ..units import contradicts
from .judge_stored import describe

_Sample = tuple[str, int]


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
        if problem := wrong_time(row, now):
            raise InputError(f"{origin}, line {row.line}: {problem}")
    stored = historian.labs.list(since=min((row.sampled_at for row in rows), default=now) - 1)
    entries, dated = as_entries(
        rows, config, source, now, known=set(map(_sample, stored)), origin=origin, user=user
    )
    counts: Counter[str] = Counter()
    for entry, (ended, outcome) in zip(entries, historian.labs.add(entries, dated), strict=True):
        if outcome == "withdrawn":
            historian.events.add(Event(now, "info", "labs", describe(ended), user))
        if outcome == "withdrawn" or entry.status != "withdrawn":
            counts[outcome] += 1
    return counts


def wrong_time(row: LabRow, now: float) -> str:
    """Why the sampling time cannot be true, if so."""
    if row.sampled_at > now + CLOCK_SLACK:
        return (
            f"sampled at {format_time(row.sampled_at)}, which is in the future; "
            "check --timezone and --date-order, or [files] in agent.toml"
        )
    return ""


def as_entries(
    rows: Sequence[LabRow],
    config: Config,
    source: str,
    now: float,
    *,
    known: Container[_Sample] = (),
    origin: str = "the file",
    user: str = "",
) -> tuple[list[LabEntry], set[LabEntry]]:
    """The rows in the order in which they were reported, and which of them are `dated`.

    `lab_rules.change` says what that means. `known` are the samples that are stored already.
    """
    samples = defaultdict(list)
    for row in rows:
        samples[_sample(row)].append(row)
    entries, dated = [], set()
    for sample, own in samples.items():
        # News about a stored sample has only now become known.
        usual = now if sample in known else own[0].sampled_at + config.labs[sample[0]].delay
        # A time ahead of the clock would be the newest at every poll.
        trusted = all(row.reported_at is None or row.reported_at <= now for row in own)
        last_word = {}
        for time, row in _in_order(own, usual):
            entry = LabEntry(
                row.property,
                row.value,
                row.sampled_at,
                min(time, now),
                source,
                row.censored,
                row.sample_id,
                user,
                unit=_unit(row, config.labs[row.property].unit),
            )
            if row.withdrawn:
                reason = f"withdrawn by {origin}"
                entry = replace(entry, status="withdrawn", reason=reason, withdrawn_by=origin)
                if row.reported_at is not None:
                    dated.add(entry)
            elif trusted and row.reported_at is not None:
                last_word[time] = entry
            entries.append(entry)
        dated.update(last_word.values())
    return sorted(entries, key=lambda entry: entry.reported_at), dated


def _in_order(rows: Sequence[LabRow], usual: float) -> list[tuple[float, LabRow]]:
    """One sample's rows with their reporting times. Among equal times, the later line wins."""
    last_line = {(row.value, row.censored): row.line for row in rows if not row.withdrawn}
    results = sorted(
        ((row.reported_at or usual, row) for row in rows if not row.withdrawn),
        key=lambda pair: (pair[0], last_line[pair[1].value, pair[1].censored]),
    )
    return sorted([*results, *_withdrawals(rows, results, usual)], key=lambda pair: pair[0])


def _withdrawals(
    rows: Sequence[LabRow], results: Sequence[tuple[float, LabRow]], usual: float
) -> Iterator[tuple[float, LabRow]]:
    """One without a time comes after all results. One without a value spares a later line."""
    by_line = sorted((row for _, row in results), key=lambda row: row.line)
    last_line = {row.reported_at: row.line for row in by_line}
    last_line[None] = max(last_line.values(), default=0)
    for row in rows:
        blank = math.isnan(row.value)
        if not row.withdrawn or (blank and row.line < last_line.get(row.reported_at, 0)):
            continue
        if row.reported_at is None and results:
            time, last = results[-1]
            yield max(time, usual), replace(row, value=last.value) if blank else row
        else:
            yield row.reported_at or usual, row


def _unit(row: LabRow, own: str) -> str:
    """Where a heading and a cell both give one, any that contradicts the property's counts."""
    return max(row.units, key=lambda unit: contradicts(unit, own), default="")


def _sample(result: LabRow | LabEntry) -> _Sample:
    return result.property, round(1000 * result.sampled_at)

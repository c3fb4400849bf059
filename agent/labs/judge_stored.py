"""Judges the lab results that are stored as new. The agent and the commands both do."""

from ..config.model import Config
from ..historian.records import Event, LabEntry
from ..historian.store import Historian
from ..times import format_time
from .judging import expectation, judge, order_of_judging

# More results than this in one go are an import, which gets one event and not one each.
_MOST_EVENTS = 10


def review(historian: Historian, config: Config, now: float) -> list[LabEntry]:
    """Give each new result its status and estimate. Returns those whose status it changed."""
    waiting = historian.labs.list(status="new")
    changed = []
    for name in config.labs.keys() & {entry.property for entry in waiting}:
        changed += _review_property(historian, config, name)
    if len(changed) > _MOST_EVENTS:
        held = sum(entry.status == "held" for entry in {e.id: e for e in changed}.values())
        message = f"{len({entry.id for entry in changed})} results judged, {held} of them held"
        historian.events.add(Event(now, "warning" if held else "info", "labs", message))
    else:
        for entry in changed:
            severity = "warning" if entry.status == "held" else "info"
            historian.events.add(Event(now, severity, "labs", describe(entry)))
    return changed


def decide(
    historian: Historian, entry: LabEntry, status: str, reason: str, user: str, now: float
) -> bool:
    """Record a person's verdict. False if someone else has changed the result meanwhile."""
    if not historian.labs.set_status(entry.id, status, reason, user=user, expect=entry.status):
        return False
    message = describe(historian.labs.get(entry.id) or entry)
    historian.events.add(Event(now, "info", "labs", message, user))
    return True


def describe(entry: LabEntry) -> str:
    """One line about a result and its status."""
    return (
        f"result {entry.id}, {entry.property} {entry.censored}{entry.value:g} sampled at "
        f"{format_time(entry.sampled_at)}, is {entry.status}"
        + (f": {entry.reason}" if entry.reason else "")
    )


def _review_property(historian: Historian, config: Config, name: str) -> list[LabEntry]:
    entries = historian.labs.list(property=name)
    judged = [entry for entry in entries if entry.status in ("accepted", "held", "rejected")]
    periods = {plugin.name: plugin.spec.period for plugin in config.estimators(name)}
    changed = []
    for entry in sorted((e for e in entries if e.status == "new"), key=order_of_judging):
        expected = expectation(entry, periods, historian.readings.value_at)
        *confirmed, verdict = judge(entry, judged, config.labs[name], expected)
        # Another process may be judging too; `expect` lets only one verdict stand.
        if _store(historian, verdict, expect="new"):
            changed += [held for held in confirmed if _store(historian, held, expect="held")]
            changed.append(verdict)
    return changed


def _store(historian: Historian, entry: LabEntry, expect: str) -> bool:
    return historian.labs.set_status(
        entry.id,
        entry.status,
        entry.reason,
        estimate=entry.estimate,
        expect=expect,
        held_for=entry.held_for,
    )

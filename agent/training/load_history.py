"""Fetches the history that a plugin asks for."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence

from ..config.model import within_ranges
from ..historian.store import Historian
from ..labs.blunder_rule import as_result
from ..sdk import History, LabResult, Window


def accepted_labs(historian: Historian, properties: Iterable[str]) -> list[LabResult]:
    """In order of sampling time."""
    entries = [e for p in properties for e in historian.labs.list(property=p, status="accepted")]
    return sorted(map(as_result, entries), key=lambda result: result.sampled_at)


def digest(labs: Sequence[LabResult]) -> str:
    """Shows after a restart whether lab results have changed since the last training."""
    text = repr([(lab.property, lab.sampled_at, lab.value, lab.censored) for lab in labs])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def load_past(
    historian: Historian,
    tags: Sequence[str],
    ranges: Mapping[str, tuple[float, float]],
    window: Window,
    labs: Sequence[LabResult],
    now: float,
    since: float | None = None,
) -> History:
    return within_ranges(historian.readings.history(tags, window, now, labs, since), ranges)


def labs_known_at(labs: Sequence[LabResult]) -> float:
    """When the last of them was reported. Another computer's clock can put that after now."""
    return max((lab.reported_at for lab in labs), default=0.0)

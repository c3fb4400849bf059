"""Times and durations as people read them. Inside sidecut a time is seconds since 1970 UTC."""

import re
from datetime import UTC, datetime

CLOCK_SLACK = 300.0
"""Seconds by which two clocks may differ. A wrong time zone differs by more."""
_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 0.001}
_DURATION = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]{1,9})?)\s*(d|h|min|s|ms)\s*")


def format_time(time: float) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are some."""
    moment = datetime.fromtimestamp(round(time, 3), UTC)
    precision = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def parse_duration(text: object) -> float:
    """Seconds in text such as "100ms" or "1.5h". A bare number is refused: it has no unit."""
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise ValueError('expected a duration with its unit (ms, s, min, h or d), such as "60s"')
    return float(match[1]) * _UNITS[match[2]]


def format_duration(seconds: float) -> str:
    """A duration for people, in the largest unit that leaves at least 2."""
    unit = next((unit for unit, size in _UNITS.items() if abs(seconds) >= 2 * size), "ms")
    if unit == "ms" and (seconds == 0 or abs(seconds) >= 1):
        unit = "s"
    return f"{round(seconds / _UNITS[unit], 1):g}{unit}"

"""Times as people read them. Inside sidecut a time is seconds since 1970-01-01 UTC."""

from datetime import UTC, datetime

CLOCK_SLACK = 300.0
"""Seconds by which two clocks may differ. A wrong time zone differs by more."""


def format_time(time: float) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are some."""
    moment = datetime.fromtimestamp(round(time, 3), UTC)
    precision = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")

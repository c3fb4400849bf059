"""A link's events: each trouble is told once, and so is its end."""

import logging
import time
from collections.abc import Callable

from ..sdk.settings import format_duration

_log = logging.getLogger(__name__)

# A session that ends sooner than this was no recovery.
STEADY_SECONDS = 10.0
_BRIEF_SESSIONS_TOLD = 3
_CLOCK_WARNING_SECONDS = 5.0
_REMIND_SECONDS = 86400.0


class Reporter:
    """Turns what happens to a link, however often, into few events."""

    def __init__(self, name: str, on_event: Callable[[str, str], None]) -> None:
        self._name, self._on_event = name, on_event
        self._down_since: float | None = None
        self._up_told = False
        self._brief_sessions = 0
        self._refusals: set[str] = set()
        self._clock_told = 0.0
        self._warned_at: dict[str, float] = {}

    def up(self, age: float) -> None:
        """There is a session, `age` seconds old."""
        if age >= STEADY_SECONDS:
            self._brief_sessions = 0
        # A link that keeps dropping is told as one outage.
        if self._up_told or self._brief_sessions > _BRIEF_SESSIONS_TOLD:
            return
        message = f"server {self._name} is connected"
        if self._down_since is not None:
            message += f" after {format_duration(time.monotonic() - age - self._down_since)}"
        self._down_since, self._up_told = None, True
        self._refusals.clear()
        self.tell("info", message)

    def down(self, reason: str, *, age: float | None, refused: bool) -> None:
        """An attempt failed, or a session ended at this `age`."""
        if age is not None and age < STEADY_SECONDS:
            self._brief_sessions += 1
        # A refusal needs a person, so it is news even during an outage.
        if self._down_since is None or (refused and reason not in self._refusals):
            state = "is lost" if self._up_told else "is not connected"
            self.tell("error", f"server {self._name} {state}: {reason}")
        if refused:
            self._refusals.add(reason)
        if self._down_since is None:
            self._down_since = time.monotonic()
        self._up_told = False

    def clock(self, offset: float) -> None:
        """The server's clock is `offset` seconds ahead of ours."""
        if self._clock_told and abs(offset) < _CLOCK_WARNING_SECONDS / 2:
            self._clock_told = 0.0
            self.tell("info", f"the clock of server {self._name} agrees with ours again")
        elif abs(offset - self._clock_told) > max(_CLOCK_WARNING_SECONDS, abs(self._clock_told)):
            self._clock_told = offset
            self.tell(
                "warning",
                f"the clock of server {self._name} is {format_duration(abs(offset))} "
                f"{'ahead of' if offset > 0 else 'behind'} ours; its timestamps are corrected",
            )

    def remind(self, warning: str) -> None:
        """Warn at most once a day."""
        now = time.monotonic()
        if warning not in self._warned_at or now - self._warned_at[warning] > _REMIND_SECONDS:
            self._warned_at[warning] = now
            self.tell("warning", f"server {self._name}: {warning}")

    def tell(self, severity: str, message: str) -> None:
        """Raise an event. A failing listener must not stop the link from reconnecting."""
        try:
            self._on_event(severity, message)
        except Exception:
            _log.exception("could not report: %s", message)

"""How many nodes go into one request."""

import time

# Also for servers that state no limit: larger requests save nothing and hold up other scans.
_MOST = 5000
# A lost connection only suggests a limit, so a bad network must not push it down to one node.
_FEWEST_ON_SUSPICION = 8
_REMEMBER_SECONDS = 3600.0


class CallLimit:
    """What the server states, lowered by what it does. It outlives a session."""

    def __init__(self) -> None:
        self._stated = self._learned = _MOST
        self._answered = 0
        self._lowered_at = 0.0

    @property
    def size(self) -> int:
        """The most nodes to send now."""
        return min(self._stated, self._learned)

    def begin_session(self, stated: int) -> None:
        """`stated` is from the server's OperationLimits, where 0 means none."""
        self._stated, self._answered = stated or _MOST, 0
        if time.monotonic() - self._lowered_at > _REMEMBER_SECONDS:
            self._learned = _MOST

    def answered(self, count: int) -> None:
        """A request of this size was served."""
        self._answered = max(self._answered, count)

    def refused(self, count: int) -> bool:
        """The server called a request too large. Returns whether a smaller one is possible."""
        if count > 1:
            self._learned = min(self._learned, (count + 1) // 2)
            self._lowered_at = time.monotonic()
        return count > 1

    def unanswered(self, count: int, fewest: int = _FEWEST_ON_SUSPICION) -> None:
        """The server hung up or kept silent. Its size is blamed if this session never served it."""
        if count > max(self._answered, fewest):
            self.refused(count)

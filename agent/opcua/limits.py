"""How many nodes go into one request."""

import time

# Also for servers that state no limit: larger requests save nothing and hold up other scans.
_MOST = 5000
_DOUBT_SECONDS = 30.0
_REMEMBER_SECONDS = 3600.0


class CallLimit:
    """What the server states, lowered by what it does. It outlives a session.

    Silence or a lost connection only suggests a limit: a server that is starting up does the same.
    With `probe`, such a limit is raised again once things work, and stands if that fails too.
    """

    def __init__(self, *, probe: bool = False) -> None:
        self._probe = probe
        self._stated = self._learned = _MOST
        self._answered = 0
        self._lowered_at = 0.0
        self._in_doubt = self._probing = False

    @property
    def size(self) -> int:
        """The most nodes to send now."""
        return min(self._stated, self._learned)

    def begin_session(self, stated: int) -> None:
        """`stated` is from the server's OperationLimits, where 0 means none."""
        self._stated, self._answered = stated or _MOST, 0
        if time.monotonic() - self._lowered_at > _REMEMBER_SECONDS:
            self._learned, self._in_doubt, self._probing = _MOST, False, False

    def answered(self, count: int) -> None:
        """A request of this size was served."""
        self._answered = max(self._answered, count)
        calm = time.monotonic() - self._lowered_at > _DOUBT_SECONDS
        if self._in_doubt and calm and count >= self._learned:
            self._learned, self._probing = min(2 * self._learned, _MOST), True

    def refused(self, count: int) -> bool:
        """The server called a request too large. Returns whether a smaller one is possible."""
        if count > 1:
            self._learned = min(self._learned, (count + 1) // 2)
            self._lowered_at = time.monotonic()
            self._in_doubt = self._probing = False
        return count > 1

    def unanswered(self, count: int) -> None:
        """The server hung up or kept silent. The size is blamed if this session never served it."""
        confirmed = self._probing
        if count > self._answered and self.refused(count):
            self._in_doubt = self._probe and not confirmed

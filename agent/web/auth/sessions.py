"""Who is logged in. Sessions live in memory, so a restart logs everybody out."""

import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ...historian.records import User
from .accounts import digest

LIFETIME = 12 * 3600.0
"""A shift. A viewer's counts from the last request, so that a wall display stays on."""
DEMO_USER = User("demo", "engineer", "")
_MOST_FOR_A_USER = 50


@dataclass
class Session:
    user: User
    """As at the login."""
    expires: float
    csrf_token: str = field(default_factory=secrets.token_urlsafe)


class Sessions:
    """For the event loop's thread only."""

    def __init__(
        self,
        login_code: str | None,
        on_new_code: Callable[[str], None],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._sessions: dict[str, Session] = {}
        self._code = login_code
        self._on_new_code = on_new_code
        self._clock = clock

    def open(self, user: User) -> tuple[str, Session]:
        """Returns the cookie's value too."""
        theirs = [key for key, other in self._sessions.items() if other.user.name == user.name]
        for key in theirs[: 1 - _MOST_FOR_A_USER]:
            del self._sessions[key]
        cookie, session = secrets.token_urlsafe(), Session(user, self._clock() + LIFETIME)
        self._sessions[digest(cookie)] = session
        return cookie, session

    def close(self, cookie: str) -> None:
        self._sessions.pop(digest(cookie), None)

    def find(self, cookie: str, users: Mapping[str, User]) -> tuple[Session, User] | None:
        """With the user as they are now. A new password, or their removal, ends their sessions."""
        session = self._sessions.get(digest(cookie))
        if session is None:
            return None
        user = DEMO_USER if session.user is DEMO_USER else users.get(session.user.name)
        now = self._clock()
        if not user or user.password_hash != session.user.password_hash or now > session.expires:
            self.close(cookie)
            return None
        if user.role == "viewer":
            session.expires = now + LIFETIME
        return session, user

    def redeem(self, code: str) -> bool:
        """True once for each code of the demo's login link."""
        if self._code is None or not secrets.compare_digest(digest(code), digest(self._code)):
            return False
        self._code = secrets.token_urlsafe(16)
        self._on_new_code(self._code)
        return True

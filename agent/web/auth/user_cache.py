"""A copy of the users and tokens, so that people can still look while the database is down."""

import threading

from ...errors import SidecutError
from ...historian.errors import HistorianDown
from ...historian.records import Token, User
from ...historian.store import Historian

_REFRESH_EVERY = 1.0


class UserCache:
    def __init__(self, historian: Historian) -> None:
        self.users: dict[str, User] = {}
        self.tokens: dict[str, Token] = {}
        self.trouble = ""
        """Why the database could not be read the last time; empty if it could."""
        self._historian = historian
        self._turn = threading.Lock()
        self._stop = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._keep_fresh, name="users", daemon=True).start()

    def stop(self) -> None:
        self._stop.set()

    def refresh(self) -> None:
        """Read both again. Raises HistorianDown, at once if that is known already."""
        if not self.trouble:
            with self._turn:
                # Whoever had the turn before may just have waited in vain.
                if not self.trouble:
                    self._read()
        if trouble := self.trouble:
            raise HistorianDown(trouble)

    def _keep_fresh(self) -> None:
        while not self._stop.is_set():
            with self._turn:
                self._read()
            self._stop.wait(_REFRESH_EVERY)

    def _read(self) -> None:
        try:
            users, tokens = self._historian.users.list(), self._historian.users.tokens()
        except (SidecutError, OSError) as error:
            self.trouble = str(error)
            return
        self.users = {user.name: user for user in users}
        self.tokens = {token.hash: token for token in tokens}
        self.trouble = ""

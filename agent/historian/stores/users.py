"""The console's users and their tokens. Hashing is the console's job."""

from dataclasses import asdict

import sqlalchemy as sa

from ...errors import InputError
from ..db import tables
from ..db.database import Part
from ..records import Token, User

_USERS = tables.users.c
_TOKENS = tables.tokens.c


class Users(Part):
    """Each agent name has its own."""

    def save(self, user: User) -> None:
        """Adds a user, or replaces the one of that name."""
        with self._database.writing("users") as connection:
            self._database.put(connection, tables.users, agent=self._agent, **asdict(user))

    def get(self, name: str) -> User | None:
        return next((user for user in self.list() if user.name == name), None)

    def remove(self, name: str) -> bool:
        """Removes a user with their tokens. False if there is none."""
        with self._database.writing("users") as connection:
            theirs = (_TOKENS.agent == self._agent) & (_TOKENS.user_name == name)
            connection.execute(tables.tokens.delete().where(theirs))
            return connection.execute(tables.users.delete().where(self._named(name))).rowcount == 1

    def add_token(self, token: Token) -> None:
        with self._database.writing("users") as connection:
            if connection.scalar(sa.select(_USERS.name).where(self._named(token.user))) is None:
                raise InputError(f"there is no user {token.user!r}; add the user first")
            row = {"hash": token.hash, "label": token.label, "created": token.created}
            connection.execute(
                tables.tokens.insert(), {"agent": self._agent, "user_name": token.user, **row}
            )

    def token(self, hash: str) -> Token | None:
        return next((token for token in self.tokens() if token.hash == hash), None)

    def tokens(self, user: str | None = None) -> list[Token]:
        """Oldest first."""
        query = sa.select(_TOKENS.hash, _TOKENS.user_name, _TOKENS.label, _TOKENS.created)
        query = query.where(self._matching(tables.tokens, user_name=user))
        return [Token(*row) for row in self._rows(query.order_by(_TOKENS.created))]

    def remove_token(self, hash: str) -> bool:
        delete = tables.tokens.delete().where(_TOKENS.agent == self._agent, _TOKENS.hash == hash)
        with self._database.writing("users") as connection:
            return connection.execute(delete).rowcount == 1

    def _named(self, name: str) -> sa.ColumnElement[bool]:
        return (_USERS.agent == self._agent) & (_USERS.name == name)

    def list(self) -> list[User]:
        """By name."""
        query = sa.select(_USERS.name, _USERS.role, _USERS.password_hash)
        query = query.where(_USERS.agent == self._agent).order_by(_USERS.name)
        return [User(*row) for row in self._rows(query)]

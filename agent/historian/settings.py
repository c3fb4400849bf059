"""The `[historian]` table of agent.toml."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator

from ..sdk import Duration, Settings

_SQLITE = re.compile(r"sqlite(?:\+pysqlite)?:///(?!:memory:)([^?\0]+)")
_POSTGRES = re.compile(
    r"postgres(?:ql)?(?:\+psycopg)?://(?P<login>[^\0]*?@)??"
    r"(?P<place>(?:[^@/?:\0]*|\[[0-9a-fA-F:.]+\])(?::[0-9]{1,5})?(?:/[^@?\0]*)?)"
    r"(?P<query>\?\w+=[^\0]*)?"
)


class HistorianSettings(Settings):
    """Where everything is recorded, and for how long."""

    url: str | None = Field(default=None, repr=False, max_length=2000)
    """`postgresql+psycopg://user:password@host/database` or `sqlite:///file`. Without it,
    historian.db in the data folder."""
    retention: Duration | None = Field(default=None, gt=0)
    """Readings older than this are removed, except those that a plugin learns from. Their hourly
    roll-ups stay. Without it they are kept for ever."""
    rollup_retention: Duration | None = Field(default=None, gt=0)
    """Hourly roll-ups older than this are removed. Without it they are kept for ever."""
    audit_retention: Duration | None = Field(default=None, gt=0)
    """Events and the audit of writes older than this are removed. Without it they are kept for
    ever."""
    spool_megabytes: float = Field(default=1000.0, ge=0.1)
    """Room on disk for rows that wait for the database. When it is full the oldest readings go."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is None or _SQLITE.fullmatch(url):
            return url
        if match := _POSTGRES.fullmatch(url):
            # A password from the environment arrives unescaped. With an @ in it, its tail would
            # be taken for the host and shown in messages.
            login, place, query = match.groups("")
            login = login[:-1].replace("@", "%40") + login[-1:]
            return f"postgresql+psycopg://{login}{place}{query.replace('@', '%40')}"
        raise ValueError(
            'expected "postgresql+psycopg://user:password@host/database" or "sqlite:///file"'
        )

    def sqlite_file(self, folder: Path) -> Path | None:
        """The database's file, a relative one taken from `folder`. None for PostgreSQL."""
        match = _SQLITE.fullmatch(self.url or "sqlite:///historian.db")
        return folder / match[1] if match else None

    def anchored(self, folder: Path) -> Self:
        """These settings with a relative SQLite file in `url` starting at `folder`."""
        file = self.sqlite_file(folder)
        if self.url is None or file is None:
            return self
        return self.model_copy(update={"url": f"sqlite:///{file.absolute()}"})

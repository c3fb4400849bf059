"""Brings a database to the tables of this version, with the migrations that were installed."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

import sidecut.migrations

from ...errors import InputError
from .tables import REVISION

if TYPE_CHECKING:
    from alembic.config import Config

LOCK = threading.Lock()


def alembic_config() -> "Config":
    # Imported late: it is slow to load, and most starts have nothing to migrate.
    from alembic.config import Config

    config = Config()
    folder = Path(sidecut.migrations.__file__).parent
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def exists(connection: sa.Connection) -> bool:
    return sa.inspect(connection).has_table("alembic_version")


def is_current(connection: sa.Connection, where: str) -> bool:
    """Whether there is nothing to migrate. Only reads; InputError if the database is not for us."""
    if not exists(connection):
        return False
    found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalars().all()
    if found == [REVISION]:
        return True
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory.from_config(alembic_config()).walk_revisions()
    if unknown := set(found) - {script.revision for script in scripts}:
        raise InputError(
            f"the database at {where} has schema version {min(unknown)!r}, and this sidecut knows "
            f"versions up to {REVISION!r}: it is from a newer sidecut or another program. Nothing "
            "was changed. Upgrade sidecut, or set historian.url to another database"
        )
    return False


def upgrade(connection: sa.Connection, where: str) -> None:
    """Migrates inside the caller's transaction, so a crash leaves the old version whole."""
    from alembic import command

    if not is_current(connection, where):
        config = alembic_config()
        config.attributes["connection"] = connection
        command.upgrade(config, "head")

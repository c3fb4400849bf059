"""A consistent copy of the database, made while agents go on writing."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from ...errors import InputError, SidecutError
from ..errors import HistorianDamaged, HistorianMissing
from ..export.atomic_file import replacing
from ..export.views import VIEWS
from .database import Database
from .wal_pairing import is_corruption


def back_up(database: Database, target: Path) -> None:
    """Copies the rows of every agent. Nothing is migrated, so it can be run before an upgrade."""
    if database.file is not None:
        if database.sqlite is not None and not database.sqlite.follow():
            if database.existed:
                raise HistorianMissing(database.where)
            raise InputError(f"there is no historian at {database.where} yet, so nothing to copy")
        live = [Path(f"{database.file.resolve()}{ending}") for ending in ("", "-wal", "-shm")]
        if target.resolve() in live:
            raise InputError(f"{target} is the historian itself; give another name")
    # It holds the hashes of the console's passwords.
    with replacing(target, mode=0o600) as partial:
        if database.file is None:
            _dump(database, partial)
        else:
            _copy(database.file, partial)


def _copy(file: Path, target: Path) -> None:
    try:
        with (
            closing(sqlite3.connect(file, timeout=30, isolation_level=None)) as source,
            closing(sqlite3.connect(target, isolation_level=None)) as copy,
        ):
            # Without a snapshot held open, each commit of the agent would start the copy again.
            source.execute("BEGIN")
            source.execute("SELECT count(*) FROM sqlite_master").fetchall()
            # In steps, with a callback, so that Ctrl-C is heard.
            source.backup(copy, pages=4096, progress=lambda *_: None)
            source.execute("COMMIT")
            copy.execute("PRAGMA journal_mode = DELETE")
            verdict = copy.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.Error as error:
        if is_corruption(error):
            raise HistorianDamaged(str(file), f"{error}; no copy was kept") from None
        raise SidecutError(f"cannot copy {file}: {error}") from None
    if verdict != "ok":
        raise HistorianDamaged(str(file), f"{' '.join(verdict.split())}; no copy was kept")


def _dump(database: Database, target: Path) -> None:
    url = database.url
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_dump"))
    program = shutil.which("pg_dump") or (installed[-1] if installed else None)
    if program is None:
        raise SidecutError(
            "a backup of PostgreSQL needs pg_dump on PATH; install the PostgreSQL client programs"
        )
    # A command line can be seen by every user of the machine.
    environment = {"PGCONNECT_TIMEOUT": "10", **os.environ}
    if password := url.password or url.query.get("password"):
        environment["PGPASSWORD"] = str(password)
    query = {key: value for key, value in url.query.items() if key != "password"}
    address = sa.URL.create(
        "postgresql", url.username, None, url.host, url.port, url.database, query
    )
    ours = [f"--table={name}" for name in ("sidecut_*", "alembic_version", *VIEWS)]
    options = ["--format=custom", "--no-password", f"--file={target}", *ours]
    # libpq does not read + as a space.
    place = address.render_as_string().replace("+", "%20")
    done = subprocess.run(
        [program, *options, f"--dbname={place}"],
        env=environment,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode != 0:
        raise SidecutError(f"cannot copy {database.where}: {' '.join(done.stderr.split())}")

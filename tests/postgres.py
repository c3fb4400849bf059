"""A private PostgreSQL cluster for tests. Import the fixtures `cluster` and `postgres_url`."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

PASSWORD = "s3cret-of-the-tests"


def find_programs():
    """The folder with initdb and pg_ctl, or None."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    installed = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    newest = max(installed, key=lambda path: float(path.parts[-3]), default=None)
    return newest and newest.parent


class Cluster:
    """A server on a free loopback port, with its files in a temporary folder."""

    def __init__(self, programs, durable=False):
        self.programs = programs
        self.folder = Path(tempfile.mkdtemp(prefix="sidecut-postgres-"))
        self._names = itertools.count()
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self.folder, self._user)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        (self.folder / "password").write_text(PASSWORD)
        (self.folder / "password").chmod(0o644)
        options = "-D data -U sidecut -A password --pwfile password -E UTF8 --no-locale --no-sync"
        self._run("initdb", *options.split())
        with (self.folder / "data/postgresql.conf").open("a") as settings:
            settings.write(
                f"port = {self.port}\nlisten_addresses = '127.0.0.1'\n"
                f"unix_socket_directories = ''\nfsync = {durable}\n"
                # Not UTC, so that code which leans on the server's zone fails.
                "timezone = 'Asia/Kathmandu'\n"
            )

    def url(self, database):
        return f"postgresql+psycopg://sidecut:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def connect(self, database="postgres"):
        import psycopg

        return psycopg.connect(self.url(database).replace("+psycopg", ""), autocommit=True)

    def new_database(self):
        """The URL of an empty database."""
        name = f"plant{next(self._names)}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    @property
    def running(self):
        return (self.folder / "data/postmaster.pid").exists()

    def start(self):
        if not self.running:
            self._run("pg_ctl", "start", "-D", "data", "-l", "log", "-w")

    def stop(self, mode="fast"):
        """The mode "immediate" is a crash."""
        if self.running:
            self._run("pg_ctl", "stop", "-D", "data", "-m", mode, "-w")

    @contextmanager
    def frozen(self):
        """The server keeps its sockets open and answers nothing, as behind a cut cable."""
        with self.connect() as connection:
            sessions = connection.execute(
                "SELECT pid FROM pg_stat_activity "
                "WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
            ).fetchall()
        postmaster = int((self.folder / "data/postmaster.pid").read_text().split()[0])
        processes = [postmaster, *(pid for (pid,) in sessions)]
        try:
            self._signal(processes, signal.SIGSTOP)
            yield
        finally:
            self._signal(processes, signal.SIGCONT)

    def remove(self):
        self.stop("immediate")
        shutil.rmtree(self.folder)

    def _signal(self, processes, number):
        for process in processes:
            with suppress(ProcessLookupError):
                os.kill(process, number)

    def _run(self, program, *arguments):
        done = subprocess.run(
            [self.programs / program, *arguments],
            cwd=self.folder,
            user=self._user,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr


_shared = []


@pytest.fixture
def cluster(request):
    """The running cluster of this test process. A test may stop it and leave it stopped."""
    # Kept here and not by scope, since each module that imports a fixture gets its own copy.
    if not _shared:
        pytest.importorskip("psycopg", reason='needs: pip install "sidecut[postgres]"')
        programs = find_programs()
        if programs is None:
            pytest.skip("PostgreSQL is not installed: no initdb on PATH or in /usr/lib/postgresql")
        _shared.append(Cluster(programs))
        request.config.add_cleanup(_shared[0].remove)
    _shared[0].start()
    return _shared[0]


@pytest.fixture
def postgres_url(cluster):
    """The URL of an empty database."""
    return cluster.new_database()

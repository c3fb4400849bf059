"""Fixtures that run a test on both databases, and small helpers."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
import sqlalchemy as sa

from sidecut.agent.historian.recording.recorder import Recorder
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian

START = 1_740_787_200.0
"""2025-03-01 00:00 UTC."""
HOUR, DAY = 3600.0, 86400.0

_names = iter(range(10**9))
_databases = {}


@pytest.fixture(params=["sqlite", "postgres"])
def empty(request):
    """Settings for a database of the test's own, without tables."""
    if request.param == "sqlite":
        return HistorianSettings()
    return HistorianSettings(url=request.getfixturevalue("postgres_url"))


@pytest.fixture(params=["sqlite", "postgres"])
def settings(request, tmp_path_factory):
    """Settings for a database that tests share, each under an agent name of its own."""
    cluster = request.getfixturevalue("cluster") if request.param == "postgres" else None
    if request.param not in _databases:
        file = tmp_path_factory.mktemp("shared") / "plant.db"
        _databases[request.param] = cluster.new_database() if cluster else f"sqlite:///{file}"
    return HistorianSettings(url=_databases[request.param])


@pytest.fixture
def historian(settings, tmp_path):
    with closing(Historian(settings, tmp_path, f"agent{next(_names)}")) as opened:
        yield opened


@contextmanager
def recording(historian, folder, settings=None, **options):
    recorder = Recorder(historian, folder, settings or HistorianSettings(), **options)
    recorder.start()
    try:
        yield recorder
    finally:
        recorder.close()


@pytest.fixture
def recorder(historian, tmp_path):
    with recording(historian, tmp_path) as started:
        yield started


def sql(historian, query, **parameters):
    """Rows as tuples; `:agent` is the historian's name."""
    with historian.database.reading() as connection:
        parameters["agent"] = historian.database.agent
        return [tuple(row) for row in connection.execute(sa.text(query), parameters)]


def record(recorder, time, qualities=0, **values):
    numbers = np.array(list(values.values()), dtype=float)
    recorder.readings(time, tuple(values), numbers, np.zeros(len(values), np.uint8) + qualities)


def load(historian, times, **columns):
    values = np.column_stack(list(columns.values())).astype(float)
    return historian.readings.import_rows([(np.array(times, dtype=float), tuple(columns), values)])

"""The historian's cost as it grows: python -m benchmarks.historian [--readings N] [--postgres]

One-minute scans of random doubles go through the recorder into three databases: two weeks of 1,000
tags (20 million readings), a tenth of that time, and a tenth of those tags. The baseline is the
usual table with one row for each reading and an index on tag and time. Times are this process's CPU
time unless they say otherwise; queries on PostgreSQL are the best wall time.
"""

import argparse
import math
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from sidecut.agent.historian.readings.rollups import roll_up
from sidecut.agent.historian.recording.recorder import Recorder
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from sidecut.agent.sdk import LabResult, Window

START = 1_740_787_200.0
DAY = 86400.0
ONE_DAY = (
    "SELECT time, value FROM readings "
    "WHERE tag = 'tag7' AND time >= '2025-03-01' AND time < '2025-03-02' ORDER BY time"
)
READINGS_A_COMMIT = 10_000
"""What an agent with 10,000 tags delivers each second."""


def record(
    historian: Historian, folder: Path, tags: int, scans: range, period: float = 60.0
) -> tuple[float, float]:
    """Microseconds a reading: of CPU in all threads, and on the wall."""
    names = tuple(f"tag{index}" for index in range(tags))
    random, good = np.random.default_rng(scans.start), np.zeros(tags, dtype=np.uint8)
    recorder = Recorder(historian, folder, HistorianSettings())
    recorder.start()
    cpu, wall = time.process_time(), time.perf_counter()
    for count, scan in enumerate(scans, 1):
        recorder.readings(START + scan * period, names, random.random(tags), good)
        if count * tags % READINGS_A_COMMIT == 0:
            recorder.flush().result()
    recorder.close(timeout=600)
    assert recorder.status().lost_rows == 0
    share = 1e6 / (len(scans) * tags)
    return (time.process_time() - cpu) * share, (time.perf_counter() - wall) * share


def best(work: Callable[[], object], repeats: int, clock: Callable[[], float]) -> float:
    """Milliseconds."""
    least = math.inf
    for _ in range(repeats):
        began = clock()
        work()
        least = min(least, clock() - began)
    return least * 1000


def query(historian: Historian, text: str) -> list[tuple[object, ...]]:
    """On SQLite by a new connection, as a user's tool would."""
    if historian.database.file is None:
        with historian.database.reading() as connection:
            return [tuple(row) for row in connection.exec_driver_sql(text)]
    with closing(sqlite3.connect(historian.database.file)) as plain:
        return plain.execute(text).fetchall()


def size(historian: Historian) -> float:
    """Bytes."""
    if historian.database.file is None:
        return float(str(query(historian, "SELECT pg_database_size(current_database())")[0][0]))
    historian.close()
    return sum(file.stat().st_size for file in historian.database.file.parent.glob("historian.db*"))


def plain_table(folder: Path, tags: int, scans: int) -> tuple[float, float]:
    """The baseline's microseconds and bytes for a reading."""
    file, random = folder / "plain.db", np.random.default_rng(0)
    with closing(sqlite3.connect(file)) as connection:
        connection.executescript(
            "PRAGMA journal_mode = WAL;"
            "CREATE TABLE r (tag INT, time INT, value REAL, quality INT);"
            "CREATE INDEX i ON r (tag, time)"
        )
        began = time.process_time()
        for scan in range(scans):
            stamp = round(START + scan * 60) * 1000
            rows = [(tag, stamp, value) for tag, value in enumerate(random.random(tags).tolist())]
            connection.executemany("INSERT INTO r VALUES (?, ?, ?, 0)", rows)
            if (scan + 1) * tags % READINGS_A_COMMIT == 0:
                connection.commit()
        spent = time.process_time() - began
    return spent * 1e6 / (tags * scans), file.stat().st_size / (tags * scans)


def growth(
    fresh: Callable[[], tuple[Historian, Path]], readings: int, clock: Callable[[], float]
) -> None:
    scans, turn = readings // 1000, readings // 1_000_000
    (small, small_folder), (young, young_folder), (large, folder) = fresh(), fresh(), fresh()
    record(small, small_folder, 100, range(scans))
    starts = (scans // 10 - 50 * turn, scans - 50 * turn)
    pairs = list(zip((young, large), (young_folder, folder), starts, strict=True))
    for historian, place, start in pairs:
        record(historian, place, 1000, range(start))
    # By turns, so that other load on the machine falls on both alike.
    costs = [
        [
            record(historian, place, 1000, range(start + step, start + step + 5 * turn))
            for historian, place, start in pairs
        ]
        for step in range(0, 50 * turn, 5 * turn)
    ]
    for name, (early, late) in zip(("CPU", "wall"), np.mean(costs, axis=0).T, strict=True):
        print(
            f"insert, {name} us a reading: {early:.2f} at {readings // 10:,}, {late:.2f} at "
            f"{readings:,}; the rate is {early / late:.2f} of what it was (target: above 0.5)"
        )
    assert query(large, "SELECT count(*) FROM readings") == [(readings,)]
    assert len(query(small, ONE_DAY)) == len(query(large, ONE_DAY)) == min(scans, 1440)
    few, many = (best(lambda h=h: query(h, ONE_DAY), 30, clock) for h in (small, large))
    print(
        f"one tag's day: {few:.2f} ms among 100 tags, {many:.2f} ms among 1,000; "
        f"ratio {many / few:.2f} (target: at most 3)"
    )
    for what, text in {
        "one tag's newest": "SELECT * FROM readings WHERE tag = 'tag7' ORDER BY time DESC LIMIT 1",
        "newest 20 of all": "SELECT * FROM readings ORDER BY time DESC LIMIT 20",
    }.items():
        print(f"{what}: {best(lambda text=text: query(large, text), 3, clock):.2f} ms")
    spent = best(lambda: roll_up(large.database, math.inf), 1, time.process_time)
    print(f"roll-ups: {spent * 1000 / readings:.2f} us a reading")
    print(f"bytes a reading, with roll-ups: {size(large) / readings:.1f} (target on SQLite: 40)")


def months(historian: Historian, clock: Callable[[], float]) -> None:
    times = START + 60.0 * np.arange(213 * 1440)
    tags, end = list("abcde"), float(times[-1])
    values = np.random.default_rng(0).random((len(times), len(tags)))
    spent = best(lambda: historian.readings.import_rows([(times, tags, values)]), 1, clock)
    print(
        f"seven months of 5 tags, each minute: import {spent * 1000 / values.size:.2f} us a reading"
    )
    roll_up(historian.database, end)
    labs = [LabResult("x", 0, time, time) for time in np.linspace(START + DAY, end, 604).tolist()]
    readings = historian.readings
    for what, work in {
        "604 labs with 4 h before each": lambda: readings.history(
            tags, Window(0, 604, 14400), end, labs
        ),
        "3 labs with 4 h before each": lambda: readings.history(
            tags, Window(0, 3, 14400), end, labs
        ),
        "trend of all of it": lambda: readings.trend("a", START, end),
    }.items():
        print(f"  {what}: {best(work, 3, clock):.0f} ms")
    print(f"  bytes a reading, with roll-ups: {size(historian) / values.size:.1f}")


@contextmanager
def databases(postgres: bool) -> Iterator[Callable[[], tuple[Historian, Path]]]:
    """Makes empty historians, and removes them all at the end."""
    with ExitStack() as stack:
        cluster = None
        if postgres:
            from tests.postgres import Cluster, find_programs

            cluster = Cluster(find_programs(), durable=True)
            stack.callback(cluster.remove)
            cluster.start()

        def fresh() -> tuple[Historian, Path]:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            settings = HistorianSettings(url=cluster and cluster.new_database())
            historian = stack.enter_context(closing(Historian(settings, folder, timeout=600)))
            historian.migrate()
            return historian, folder

        yield fresh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=20_000_000, help="a multiple of 2,000,000")
    parser.add_argument("--postgres", action="store_true", help="on a private PostgreSQL cluster")
    arguments = parser.parse_args()
    clock = time.perf_counter if arguments.postgres else time.process_time
    with databases(arguments.postgres) as fresh:
        growth(fresh, arguments.readings, clock)
        historian, folder = fresh()
        record(historian, folder, 10_000, range(100), period=1.0)
        ours, _ = record(historian, folder, 10_000, range(100, 200), period=1.0)
        print(f"10,000 tags, a commit each scan: {ours:.2f} us of CPU a reading")
        cost, space = plain_table(folder, 10_000, 200)
        print(f"  baseline on SQLite, a row a reading: {cost:.2f} us, {space:.1f} bytes")
        months(fresh()[0], clock)


if __name__ == "__main__":
    main()

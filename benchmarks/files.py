"""How fast history files are read, beside a plain loop over the csv module in the same run."""

import csv
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from sidecut.agent.files.history import HistoryFile
from sidecut.agent.files.options import FileOptions

START = 1_717_200_000
BERLIN = FileOptions(timezone="Europe/Berlin")


def lines(rows: int, tags: int, style: str) -> Iterator[str]:
    values = np.random.default_rng(0).normal(300, 30, (rows, tags)).round(4)
    names = [f"tag_{number}" for number in range(tags)]
    yield {"clean": ",".join(["time", *names]), "German": ";".join(["Zeit", *names])}.get(
        style, "time,tag,value"
    )
    for number, row in enumerate(values.tolist()):
        moment = datetime.fromtimestamp(START + 60 * number, UTC)
        if style == "German":
            cells = ["Bad" if value > 370 else str(value).replace(".", ",") for value in row]
            yield ";".join([f"{moment.astimezone(BERLIN.zone):%d.%m.%Y %H:%M}", *cells])
        elif style == "clean":
            yield ",".join([moment.isoformat(), *map(str, row)])
        else:
            yield from (f"{moment.isoformat()},{n},{v}" for n, v in zip(names, row, strict=True))


def plain_loop(path: Path) -> None:
    """The least that a clean wide file needs: no checks, nothing kept."""
    with path.open() as file:
        rows = csv.reader(file)
        next(rows)
        for stamp, *cells in rows:
            datetime.fromisoformat(stamp).timestamp()
            list(map(float, cells))


def stream(path: Path) -> None:
    for _ in HistoryFile(path, BERLIN).chunks():
        pass


def cpu_seconds(work: Callable[[], None]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    print("rows x tags   style    MB   CPU s   x plain loop   peak MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history.csv")
        for rows, tags in ((300_000, 5), (40_000, 50)):
            for style in ("clean", "German", "long"):
                with path.open("w") as file:
                    file.writelines(f"{line}\n" for line in lines(rows, tags, style))
                if style == "clean":
                    baseline = cpu_seconds(partial(plain_loop, path))
                seconds = cpu_seconds(partial(stream, path))
                peak = ""
                if style == "clean":
                    tracemalloc.start()
                    stream(path)
                    peak = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"
                    tracemalloc.stop()
                print(
                    f"{rows:>7} x {tags:<3} {style:<7} {path.stat().st_size / 1e6:3.0f} "
                    f"{seconds:7.2f} {seconds / baseline:14.1f} {peak:>9}"
                )


if __name__ == "__main__":
    main()

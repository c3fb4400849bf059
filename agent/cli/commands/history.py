"""`sidecut history`: tag history into the historian, and any view out of it."""

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError, SidecutError
from ...status_file import plant_time
from ...times import CLOCK_SLACK, format_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    console,
    current_user,
    load_for_historian,
    open_historian,
    printable,
    time_flag,
    with_file_options,
)

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from ...config.model import Config
    from ...historian.readings.importing import Chunk

app = typer.Typer(help="Import, export and delete tag history.", no_args_is_help=True)


@app.command("import")
@with_file_options
def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV or xlsx file.")],
    config_file: ConfigOption = DEFAULT_CONFIG,
    all_columns: Annotated[
        bool, typer.Option("--all", help="Also store the tags that agent.toml does not name.")
    ] = False,
    *,
    file_flags: dict[str, Any],
) -> None:
    """Store past values of tags. What is already stored stays. The agent can keep running."""
    import numpy as np

    from ...files.history import HistoryFile
    from ...historian.export.formats import defused, restored
    from ...historian.readings.rollups import roll_up

    config = load_for_historian(config_file)
    options, now = config.files.overridden(file_flags), plant_time(config.data_dir)
    with open_historian(config) as historian:
        named = _named_tags(config)
        known = [*named, *historian.readings.tags()]
        # Our own CSV export puts an apostrophe before a name that looks like a formula.
        known += list(map(defused, known))
        source = HistoryFile(
            file, options, list(dict.fromkeys(known)), others=all_columns or not named
        )

        def chunks(storing: ExitStack) -> Iterator["Chunk"]:
            for times, tags, values in source.chunks():
                _refuse_future(file, times[~np.isnan(values).all(axis=1)], now)
                yield times, list(map(restored, tags)), values
            # Up to here nothing is stored. From here on, stopping would leave a part.
            storing.enter_context(_finishing())

        with ExitStack() as storing:
            counts = historian.readings.import_rows(chunks(storing))
        for line in source.report.lines():
            console.print(printable(line))
        if counts.first is None or counts.last is None:
            raise InputError(f"{file}: there is no value in it to store")
        console.print(
            f"Added {counts.added:,} readings of {counts.tags:,} tag{'s' * (counts.tags != 1)}, "
            f"from {format_time(counts.first)} to {format_time(counts.last)}."
        )
        if counts.already_there:
            console.print(f"{counts.already_there:,} were already there.")
        if counts.differing:
            console.print(
                f"{counts.differing:,} of those differ; the stored values were kept. "
                "If they are wrong, `sidecut history delete` removes them."
            )
        roll_up(historian.database, time.time())


def _refuse_future(file: Path, times: "NDArray[np.float64]", now: float) -> None:
    """The first reading of a time stays, so these would displace what the agent is yet to read."""
    if len(times) and times.max() > now + CLOCK_SLACK:
        raise InputError(
            f"{file}: it has a value at {format_time(times.max())}, which is in the future; check "
            "--timezone and --date-order, or [files] in agent.toml. Nothing was stored"
        )


@contextmanager
def _finishing() -> Iterator[None]:
    """Only a second Ctrl-C or SIGTERM stops what is inside. A closed terminal does not."""
    from ...historian.readings.importing import UNFINISHED

    asked = False

    def hear(*_: object) -> None:
        nonlocal asked
        if asked:
            raise KeyboardInterrupt
        asked = True
        with suppress(OSError, RuntimeError):
            print("Finishing, so that the import is whole. Ctrl-C again stops it.", file=sys.stderr)

    handlers: dict[int, Any] = {signal.SIGINT: hear, signal.SIGTERM: hear}
    if sys.platform != "win32":
        handlers[signal.SIGHUP] = signal.SIG_IGN
    if threading.current_thread() is not threading.main_thread():
        handlers = {}
    former = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    except KeyboardInterrupt:
        raise SidecutError(f"stopped while storing. {UNFINISHED}") from None
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)


def _named_tags(config: "Config") -> list[str]:
    names = list(config.tags)
    for plugin in config.plugins.values():
        names += [*plugin.tags, *(f"{plugin.name}.{output}" for output in plugin.outputs or ())]
    return names


@app.command()
def delete(
    tags: Annotated[list[str], typer.Option("--tag", "-t", help="Can be repeated.")],
    start: Annotated[str, typer.Option(help="From this time on.")],
    end: Annotated[str, typer.Option(help="Up to, and not including, this time.")],
    config_file: ConfigOption = DEFAULT_CONFIG,
    yes: Annotated[bool, typer.Option("--yes", help="Without this, it only counts.")] = False,
) -> None:
    """Remove readings for good, such as those of a wrong import."""
    from ...config.problems import suggest
    from ...historian.readings.deleting import count_readings, delete_readings
    from ...historian.readings.rollups import roll_up
    from ...historian.records import Event

    config = load_for_historian(config_file)
    first, last = time_flag("--start", start, config.files), time_flag("--end", end, config.files)
    if first >= last:
        raise InputError("--start must be before --end")
    what = f"of {', '.join(tags)} from {format_time(first)} to {format_time(last)}"
    with open_historian(config) as historian:
        stored = historian.readings.tags()
        for tag in tags:
            if tag not in stored:
                raise InputError(f"--tag: the historian has no tag {tag!r}{suggest(tag, stored)}")
        if yes:
            count = delete_readings(historian.database, tags, first, last)
            message = f"{count:,} readings {what} were deleted"
            now = plant_time(config.data_dir)
            historian.events.add(Event(now, "warning", "historian", message, current_user()))
            roll_up(historian.database, now)
        else:
            count = count_readings(historian.database, tags, first, last)
            message = f"With --yes, {count:,} readings {what} will be deleted"
    console.print(printable(f"{message}."))


@app.command()
def export(
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="Ends in .csv, .xlsx or .parquet.")
    ] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="The same as FILE.")] = None,
    config_file: ConfigOption = DEFAULT_CONFIG,
    tags: Annotated[
        list[str] | None,
        typer.Option(
            "--tag",
            "-t",
            help="Only this tag (or lab property, plugin or source of events). Can be repeated.",
        ),
    ] = None,
    start: Annotated[str | None, typer.Option(help="From this time on.")] = None,
    end: Annotated[str | None, typer.Option(help="Up to, and not including, this time.")] = None,
    view: Annotated[
        str | None,
        typer.Option(
            help="The rows of an SQL view instead of a column for each tag: readings, "
            "hourly_readings, lab_results, setpoint_writes, model_versions or events."
        ),
    ] = None,
) -> None:
    """Write tag history, or another view, to a file. Without one, CSV goes to standard output."""
    from ...historian.export.atomic_file import replacing
    from ...historian.export.formats import WRITERS
    from ...historian.export.views import history_sheet, view_sheet

    if file and out:
        raise InputError("give FILE or --out, not both")
    target = file or out
    write = WRITERS.get(target.suffix.lower().removeprefix(".") if target else "csv")
    if write is None:
        raise InputError(f"{target}: the name must end in .csv, .xlsx or .parquet")
    config = load_for_historian(config_file)
    first = -math.inf if start is None else time_flag("--start", start, config.files)
    last = math.inf if end is None else time_flag("--end", end, config.files)
    if first >= last:
        raise InputError("--start must be before --end")
    with open_historian(config) as historian:
        if view is None:
            sheet = history_sheet(historian, tags or (), first, last)
        else:
            sheet = view_sheet(historian, view, tags or (), first, last)
        if target is None:
            write(sheet, sys.stdout.buffer)
            return
        with replacing(target) as partial, partial.open("wb") as opened:
            rows = write(sheet, opened)
    console.print(printable(f"Wrote {rows:,} rows to {target}."))

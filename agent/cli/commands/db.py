"""`sidecut db`: looking after the historian's database."""

from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from ...errors import InputError
from ...status_file import plant_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    console,
    current_user,
    load_for_historian,
    printable,
)

app = typer.Typer(help="Look after the historian's database.", no_args_is_help=True)


@app.command()
def backup(
    target: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="The copy, or a folder for one named by the time."),
    ] = Path(),
    config_file: ConfigOption = DEFAULT_CONFIG,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Copy the whole historian. The agent can keep running."""
    from ...historian.db.backup import back_up
    from ...historian.store import Historian

    config = load_for_historian(config_file)
    with closing(Historian(config.historian, config.data_dir, config.agent.name)) as historian:
        if not target.suffix and not target.exists():
            target.mkdir(parents=True)
        if target.is_dir():
            ending = "dump" if historian.database.file is None else "db"
            target /= f"historian-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.{ending}"
        if target.exists() and not force:
            raise InputError(f"{target} exists; give another name, or --force to replace it")
        back_up(historian.database, target)
    size = target.stat().st_size / 1e6
    console.print(printable(f"Copied {historian.where} to {target} ({size:,.1f} MB)."))


@app.command()
def create(config_file: ConfigOption = DEFAULT_CONFIG) -> None:
    """Begin an empty historian where the former one is gone. A running agent takes it up."""
    from ...historian.records import Event
    from ...historian.store import Historian

    config = load_for_historian(config_file)
    with closing(Historian(config.historian, config.data_dir, config.agent.name)) as historian:
        historian.database.create()
        message, now = "an empty historian was created", plant_time(config.data_dir)
        historian.events.add(Event(now, "warning", "historian", message, current_user()))
    console.print(printable(f"Created an empty historian at {historian.where}."))

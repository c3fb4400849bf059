"""`sidecut init`."""

from pathlib import Path
from typing import Annotated

import typer

from ...errors import InputError
from ..support.common import console, printable


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put it.")] = Path(),
) -> None:
    """Write a starter agent.toml, which works with `sidecut simulate` and moves no setpoint."""
    path = folder / "agent.toml"
    if folder.is_file():
        raise InputError(f"{folder} is a file; give the folder in which to write agent.toml")
    if path.exists():
        raise InputError(f"{path} exists already, and was left as it is")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes((Path(__file__).parent / "templates" / "starter.toml").read_bytes())
    console.print(
        printable(
            f"Wrote {path}. To try it, start `sidecut simulate` in another terminal, then:\n"
            f"  sidecut check {path} --connect\n"
            f"  sidecut run {path}\n"
            "For your own plant, `sidecut browse URL` lists the tags."
        )
    )

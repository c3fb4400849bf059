"""What the commands share: arguments, output and opening the historian."""

import functools
import getpass
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_origin

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...errors import InputError
from ...times import parse_duration

if TYPE_CHECKING:
    from ...config.model import Config
    from ...files.options import FileOptions
    from ...historian.store import Historian

DEFAULT_CONFIG = Path("agent.toml")
ConfigOption = Annotated[Path, typer.Option("--config", "-c", help="The configuration file.")]
ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")]
DurationOption = Annotated[
    str | None, typer.Option(help='Stop after this much real time, such as "90s".')
]

console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """The text without the characters that steer a terminal."""
    return _CONTROL.sub("?", text)


def cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else printable(str(value))


def build_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(Text(printable(heading)), overflow="fold")
    for row in rows:
        table.add_row(*(value if isinstance(value, Text) else Text(cell(value)) for value in row))
    return table


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """In a pipe, rows are never folded, so that they can be searched."""
    if title:
        console.print(f"\n{printable(title)}", style="bold underline")
    wide = console if console.is_terminal else Console(width=10_000, highlight=False)
    with wide.capture() as captured:
        wide.print(build_table(headings, rows))
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def duration_flag(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}, found {text!r}") from None


def time_flag(flag: str, text: str, options: "FileOptions") -> float:
    from ...files.cells.times import parse_time

    try:
        return parse_time(text, options)
    except InputError as error:
        # The reader's advice names flags that not every command has.
        advice = f"{text!r} is ambiguous; write it like 2025-03-01T06:00+01:00"
        raise InputError(f"{flag}: {advice if ' --' in str(error) else error}") from None


def current_user() -> str:
    """The login name, for the record of who changed what."""
    try:
        return getpass.getuser()
    except (OSError, KeyError, ImportError):
        return ""


def load_for_historian(path: Path, *uses: str) -> "Config":
    """agent.toml for a command that needs no secret but the historian's and those in `uses`."""
    from ...config.load import load_config

    return load_config(path, uses=["historian", *uses])


@contextmanager
def open_historian(config: "Config") -> Iterator["Historian"]:
    """The historian, created or migrated if need be."""
    from ...historian.store import Historian

    with closing(Historian(config.historian, config.data_dir, config.agent.name)) as historian:
        historian.migrate()
        yield historian


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add a flag for each key of `[files]`; the command gets the given ones as `file_flags`."""
    from ...files.options import FileOptions

    fields = FileOptions.model_fields
    shapes = {name: get_origin(field.annotation) for name, field in fields.items()}

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        flags = {name: given for name in fields if (given := arguments.pop(name))}
        for name in flags:
            if shapes[name] is dict:
                flags[name] = dict(_pair(name, text) for text in flags[name])
        command(**arguments, file_flags=flags)

    signature = inspect.signature(command)
    parameters = [p for p in signature.parameters.values() if p.name != "file_flags"]
    for name, field in fields.items():
        kind: Any = list[str] if shapes[name] in (dict, list, tuple) else str
        option = typer.Option(
            help=" ".join(f"{field.description} Also {name} in [files].".split()),
            metavar="KEY=VALUE" if shapes[name] is dict else "TEXT",
        )
        annotation = Annotated[kind | None, option]
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        )
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _pair(flag: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--{flag.replace('_', '-')}: expected KEY=VALUE, found {text!r}")
    return key.strip(), value.strip()

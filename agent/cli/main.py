"""The `sidecut` command."""

import io
import os
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from ..errors import InputError, SidecutError

# Each is a module in `commands`, with a function of its own name or a group called `app`.
COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "status",
    "reload",
    "rename",
    "replay",
    "train",
    "simulate",
    "browse",
    "lab",
    "history",
    "models",
    "mode",
    "plugins",
    "cert",
    "db",
    "users",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sidecut {version('sidecut')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Soft sensors, estimators and guarded setpoint control beside a DCS."""


def build_app(wanted: str = "") -> typer.Typer:
    """With the name of a command, only that one is imported, which starts quicker."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        callback=_root,
    )
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        module = import_module(f".commands.{name}", __package__)
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(getattr(module, name))
    return app


def run_command(arguments: list[str]) -> int:
    """The exit status: 0 done, 1 failed, 2 bad configuration or input."""
    try:
        build_app(arguments[0] if arguments else "")(arguments, prog_name="sidecut")
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else 1
    except KeyboardInterrupt:
        return 130
    except (SidecutError, OSError) as error:
        from .support.common import printable

        print(printable(f"error: {error}"), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def main() -> None:
    # Our matrices are small: BLAS threads would only take cores from the scans, and would make
    # results depend on the number of cores.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    sys.exit(run_command(sys.argv[1:]))

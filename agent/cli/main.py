"""The `sidecut` command."""

import io
import os
import sys
from collections.abc import Collection
from importlib import import_module
from typing import Annotated

import typer

from ..errors import InputError, SidecutError

# Each is a module in `commands`, with a function of its own name or a group called `app`.
# The lines are here so that `sidecut --help` need import none of them.
COMMANDS = {
    "demo": "Run the simulated plant and the agent together.",
    "init": "Write a starter agent.toml.",
    "check": "Say what is wrong with a configuration.",
    "run": "Run the agent, in real time.",
    "status": "Show links, scans, plugins and the last lab results.",
    "reload": "Have the running agent take over a changed configuration.",
    "rename": "Carry the past of a tag, plugin or lab property over to a new name.",
    "replay": "Run the plugins over recorded data, and score them.",
    "train": "Train a plugin now, from the historian.",
    "simulate": "Serve the simulated plants over OPC UA.",
    "browse": "List a server's tags.",
    "lab": "Enter, import and judge lab results.",
    "history": "Import, export and delete tag history.",
    "models": "Model versions and rollback.",
    "mode": "Put a controller in shadow, or make it active.",
    "plugins": "Installed plugins, and a skeleton for a new one.",
    "cert": "The agent's OPC UA certificate, and those that it trusts.",
    "db": "Look after the historian's database.",
    "users": "Who may use the console and its API.",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sidecut {version('sidecut')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Soft sensors, estimators and guarded setpoint control beside a DCS."""


def build_app(wanted: Collection[str] = COMMANDS) -> typer.Typer:
    """Only the commands in `wanted` are imported. The others are just listed."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        # Plain help loads in half the time, and takes no [table] for markup.
        rich_markup_mode=None,
        callback=_root,
    )
    for name, line in COMMANDS.items():
        module = import_module(f".commands.{name}", __package__) if name in wanted else None
        if module and hasattr(module, "app"):
            app.add_typer(module.app, name=name, short_help=line)
        else:
            app.command(name, short_help=line)(getattr(module, name) if module else lambda: None)
    return app


def run_command(arguments: list[str]) -> int:
    """The exit status: 0 done, 1 failed, 2 bad configuration or input."""
    try:
        # No option before the command takes a value.
        build_app([word for word in arguments if not word.startswith("-")][:1])(
            arguments, prog_name="sidecut"
        )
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

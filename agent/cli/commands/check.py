"""`sidecut check`."""

import asyncio
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import SidecutError
from ...sdk.settings import format_duration
from ..support.common import DEFAULT_CONFIG, ConfigArgument, console, print_table, printable

if TYPE_CHECKING:
    from ...config.model import Config


def check(
    path: ConfigArgument = DEFAULT_CONFIG,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also look up every tag on its server.")
    ] = False,
) -> None:
    """Say what is wrong with a configuration. Nothing is written to the plant."""
    from ...config.load import load_config
    from ...web.process.listening import tls_context

    config = load_config(path)
    if config.web is not None:
        tls_context(config.web, config.folder)
    console.print(printable(f"{path} is valid."))
    _summarise(config)
    if not config.scans:
        console.print("It has no [scans.NAME] table, so it reads no tag and runs no plugin.")
    if not config.servers and config.scans:
        columns = ", ".join({tag: None for scan in config.scans.values() for tag in scan.tags})
        console.print("It has no [servers] table, so it serves only `sidecut replay`.")
        console.print(printable(f"The history file needs these columns: {columns or 'none'}."))
    elif connect and config.servers:
        _connect(config)


def _summarise(config: "Config") -> None:
    rows = [
        [
            scan.name,
            format_duration(scan.period),
            plugin.name,
            plugin.common.type,
            plugin.common.mode if plugin.mvs else "",
            ", ".join(plugin.written),
        ]
        for scan in config.scans.values()
        for plugin in scan.plugins
    ]
    if rows:
        print_table(["scan", "period", "plugin", "type", "mode", "writes"], rows)
    for scan in config.scans.values():
        for plugin in scan.plugins:
            if plugin.common.mode != "active" or not config.servers:
                continue
            lacking = [] if scan.watchdog else [f"scans.{scan.name}.watchdog"]
            lacking += [
                f"tags.{mv}.write.{key}"
                for mv in plugin.mvs
                for key in ("max_move", "permit")
                if getattr(config.tags[mv].write, key) is None
            ]
            if lacking:
                console.print(
                    printable(f"Note: {plugin.name} is active without {', '.join(lacking)}.")
                )


def _connect(config: "Config") -> None:
    from ..support.check_tags import HEADINGS, check_tags

    found = asyncio.run(check_tags(config))
    print_table(HEADINGS, found.rows, "Tags")
    for note in found.notes:
        console.print(printable(note))
    if found.problems:
        raise SidecutError("\n".join(found.problems))
    console.print(f"All {len(found.rows)} tags are as the configuration needs them.")

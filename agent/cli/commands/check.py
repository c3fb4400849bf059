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
    """With the modes and limits that an agent would use, which need not be the file's."""
    from ...config.safeguards import lacking_safeguards
    from ...decisions.deciding import outlook
    from ...decisions.ledger import Plant

    plant = Plant.of(config)
    modes, notes = {}, []
    if plant.controllers and config.servers:
        ledger, remark = outlook(config)
        modes, notes = ledger.modes(plant), remark.splitlines()
        notes += [
            f"{name} is {'active' if mode.active else 'in shadow'}, though agent.toml says "
            f"{plant.controllers[name].file_mode}: {mode.reason}."
            for name, mode in modes.items()
            if str(mode) != plant.controllers[name].file_mode
        ]
        notes += [
            f"the limits of {tag} are narrowed to {it.limits[0]:g} to {it.limits[1]:g}."
            for tag, it in ledger.limits(plant).items()
            if it.limits
        ]
    rows = [
        [
            plugin.scan,
            format_duration(plugin.spec.period),
            name,
            plugin.common.type,
            str(modes.get(name, plugin.common.mode)) if plugin.mvs else "",
            ", ".join(plugin.written),
        ]
        for name, plugin in config.plugins.items()
    ]
    if rows:
        print_table(["scan", "period", "plugin", "type", "mode", "writes"], rows)
    for note in notes:
        console.print(printable(f"Note: {note}"))
    for name, mode in modes.items():
        if mode.active and (warning := lacking_safeguards(config, config.plugins[name])):
            console.print(printable(f"Warning: {name} is {warning}."))


def _connect(config: "Config") -> None:
    from ..support.check_tags import HEADINGS, check_tags

    found = asyncio.run(check_tags(config))
    print_table(HEADINGS, found.rows, "Tags")
    for note in found.notes:
        console.print(printable(note))
    if found.problems:
        raise SidecutError("\n".join(found.problems))
    console.print(f"All {len(found.rows)} tags are as the configuration needs them.")

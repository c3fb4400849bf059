"""`sidecut rename`."""

from typing import Annotated

import typer

from ... import status_file
from ..support.common import DEFAULT_CONFIG, ConfigOption, console, open_historian, printable


def rename(
    old: Annotated[str, typer.Argument(help="The name that agent.toml had.")],
    new: Annotated[str, typer.Argument(help="The name that it has now.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Carry the past of a tag, plugin or lab property over to its new name.

    Change the name in agent.toml first. A running agent reloads the file.
    """
    from ...config.load import find_data_dir, load_config
    from ...decisions.file_rules import follow_renames
    from ...decisions.ledger import Plant
    from ...decisions.local_copy import LocalCopy
    from ...training.renames import carry_over, find_renames

    data_dir = find_data_dir(path)
    if status_file.is_alive(data_dir):
        lines = [status_file.ask(data_dir, old=old, new=new), f"{old} is now called {new}"]
    else:
        config = load_config(path, uses=["historian", "servers.*.url", "tags", "scans"])
        with open_historian(config) as historian:
            renames = find_renames(historian, config, {old: new})
            with LocalCopy(data_dir).editing() as ledger:
                follow_renames(ledger, Plant.of(config), {old: new})
            lines = carry_over(historian, config, renames)
    console.print(printable("\n".join(lines)))

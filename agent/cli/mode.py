"""`sidecut mode`."""

from typing import Annotated

import typer

from ..service import mailbox
from .common import DEFAULT_CONFIG, ConfigOption, console, current_user, open_historian


def mode(
    name: Annotated[str, typer.Argument(help="The controller.")],
    wanted: Annotated[str, typer.Argument(metavar="MODE", help="shadow or active.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Put a controller in shadow, or make it active. This outlasts a restart."""
    from ..config.load import find_data_dir, load_config
    from ..service.controls import set_mode

    data_dir = find_data_dir(path)
    if mailbox.probe_status(data_dir)["state"] == "running":
        # The agent knows its controllers, whatever state the file is in by now.
        mailbox.ask(data_dir, plugin=name, mode=wanted, user=current_user())
    else:
        config = load_config(path)
        with open_historian(config) as historian:
            now = mailbox.plant_time(config.data_dir)
            set_mode(historian, config, name, wanted, current_user(), now)
    console.print(f"The mode of {name} is now {wanted}.")

"""`sidecut mode`."""

from typing import Annotated

import typer

from ... import status_file
from ..support.common import DEFAULT_CONFIG, ConfigOption, console, current_user, open_historian


def mode(
    name: Annotated[str, typer.Argument(help="The controller.")],
    wanted: Annotated[str, typer.Argument(metavar="MODE", help="shadow or active.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Put a controller in shadow, or make it active. This outlasts a restart."""
    from ...config.load import find_data_dir, load_config
    from ...decisions.modes_and_limits import set_mode

    data_dir = find_data_dir(path)
    if status_file.probe_status(data_dir)["state"] == "running":
        # The agent knows its controllers, whatever state the file is in by now.
        status_file.ask(data_dir, plugin=name, mode=wanted, user=current_user())
    else:
        config = load_config(path)
        with open_historian(config) as historian:
            now = status_file.plant_time(config.data_dir)
            set_mode(historian, config, name, wanted, current_user(), now)
    console.print(f"The mode of {name} is now {wanted}.")

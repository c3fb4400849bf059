"""`sidecut mode`."""

from typing import Annotated

import typer

from ..service.mailbox import plant_time
from .common import DEFAULT_CONFIG, ConfigOption, console, current_user, open_historian


def mode(
    name: Annotated[str, typer.Argument(help="The controller.")],
    wanted: Annotated[str, typer.Argument(metavar="MODE", help="shadow or active.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Put a controller in shadow, or make it active. This outlasts a restart."""
    from ..config.load import load_config
    from ..service.controls import set_mode

    config = load_config(path)
    with open_historian(config) as historian:
        set_mode(historian, config, name, wanted, current_user(), plant_time(config.data_dir))
    console.print(f"The mode of {name} is now {wanted}; a running agent follows within a second.")

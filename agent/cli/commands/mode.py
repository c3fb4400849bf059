"""`sidecut mode`."""

from functools import partial
from typing import Annotated

import typer

from ..support.common import DEFAULT_CONFIG, ConfigOption, console, current_user, printable


def mode(
    name: Annotated[str, typer.Argument(help="The controller.")],
    wanted: Annotated[str, typer.Argument(metavar="MODE", help="shadow or active.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Put a controller in shadow, or make it active. This outlasts a restart."""
    from ...config.load import find_data_dir, load_config
    from ...decisions.deciding import set_mode

    load = partial(load_config, path, uses=["historian", "servers.*.url", "tags"])
    remark = set_mode(find_data_dir(path), load, name, wanted, current_user())
    console.print(printable(f"The mode of {name} is now {wanted}. {remark}".strip()))

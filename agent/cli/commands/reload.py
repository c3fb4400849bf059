"""`sidecut reload`."""

from ... import status_file
from ..support.common import DEFAULT_CONFIG, ConfigArgument, console, printable


def reload(path: ConfigArgument = DEFAULT_CONFIG) -> None:
    """Have the running agent take over a changed configuration, as SIGHUP does."""
    from ...config.load import find_data_dir

    console.print(printable(status_file.ask(find_data_dir(path))))

"""`sidecut reload`."""

import time

from ..errors import InputError, SidecutError
from ..service import mailbox
from .common import DEFAULT_CONFIG, ConfigArgument, console, printable

_PATIENCE = 60.0


def reload(path: ConfigArgument = DEFAULT_CONFIG) -> None:
    """Have the running agent take over a changed configuration, as SIGHUP does."""
    from ..config.load import load_config

    data_dir = load_config(path).data_dir
    if mailbox.read_status(data_dir)["state"] not in ("running", "standby"):
        raise SidecutError(f"no agent is running on {data_dir}")
    request = mailbox.request_reload(data_dir)
    deadline = time.monotonic() + _PATIENCE
    while (answer := mailbox.read_status(data_dir).get("reload", {})).get("request") != request:
        if time.monotonic() > deadline:
            mailbox.take_reload_request(data_dir)
            raise SidecutError(f"the agent did not answer within {_PATIENCE:g} s; see its log")
        time.sleep(0.1)
    if not answer["accepted"]:
        raise InputError(answer["message"])
    console.print(printable(answer["message"]))

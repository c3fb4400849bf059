"""Tells systemd that the agent is ready, alive or stopping. See sd_notify(3)."""

import os
import socket
import sys
from contextlib import suppress


def notify(message: str) -> None:
    """Does nothing unless systemd started the process and asked for this."""
    address = os.environ.get("NOTIFY_SOCKET")
    if sys.platform == "win32" or not address:
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        # A leading "@" stands for the abstract namespace.
        channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)

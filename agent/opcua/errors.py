"""What can go wrong between the agent and a server."""

from ..errors import SidecutError


class Lost(SidecutError):
    """There is no connection, or it ended before the answer came."""


class Refused(SidecutError):
    """One side will not accept the other. It takes a person to put that right."""


class Unwritable(SidecutError):
    """A node cannot take a value, and why."""

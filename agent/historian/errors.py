"""What the historian raises. No message holds a password."""

from ..errors import InputError, SidecutError


class HistorianDown(SidecutError):
    """The database cannot be used now: unreachable, silent, locked or full. Try again later."""


class RowRefused(InputError):
    """The database will never take this row, so trying again is of no use."""

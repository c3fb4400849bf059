"""Errors that a command shows as one plain message, with no traceback."""


class SidecutError(Exception):
    """The work failed. Exit status 1."""


class InputError(SidecutError):
    """Bad configuration or input. Exit status 2."""

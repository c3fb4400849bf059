"""What the historian raises. No message holds a password."""

from ..errors import InputError, SidecutError


class HistorianDown(SidecutError):
    """The database cannot be used now: unreachable, silent, locked or full. Try again later."""


class RowRefused(InputError):
    """The database will never take this row, so trying again is of no use."""


class HistorianMissing(HistorianDown):
    """There was a database, and now there is none."""

    def __init__(self, where: str) -> None:
        super().__init__(
            f"the historian at {where} is gone or empty, though it was in use. Put it back or "
            "restore a backup in its place; to begin afresh without its history, lab results, "
            "models and users, run `sidecut db create`"
        )


class HistorianDamaged(HistorianDown):
    """Waiting does not mend it."""

    def __init__(self, where: str, cause: object) -> None:
        super().__init__(
            f"the historian at {where} is corrupt ({cause}). Move it away and restore a backup in "
            "its place; without one, move it away and run `sidecut db create`"
        )

"""The historian as the rest of the agent sees it."""

from pathlib import Path

from .db.database import Database
from .readings.store import Readings
from .settings import HistorianSettings
from .stores.audit import Events, Writes
from .stores.labs import Labs
from .stores.lease import Leases
from .stores.models import Models
from .stores.plugin_state import Controls, States
from .stores.renaming import Renaming
from .stores.users import Users


class Historian:
    """The rows of one agent name. Making one does not connect.

    Every call is synchronous and thread-safe, and several processes may use one database. A call
    raises `HistorianDown` when the database has not answered for about `timeout` seconds. Scans
    record through a `Recorder`, which never waits.
    """

    def __init__(
        self,
        settings: HistorianSettings,
        data_dir: Path,
        agent: str = "sidecut",
        timeout: float = 10.0,
    ) -> None:
        self.database = Database(settings, data_dir, agent, timeout)
        self.where = self.database.where
        """The file, or the address without its password."""
        self.readings = Readings(self.database, data_dir)
        self.labs = Labs(self.database)
        self.models = Models(self.database)
        self.states = States(self.database)
        self.controls = Controls(self.database)
        self.renaming = Renaming(self.database)
        self.events = Events(self.database)
        self.writes = Writes(self.database)
        self.users = Users(self.database)
        self.lease = Leases(self.database)

    def migrate(self) -> None:
        """Creates or upgrades the tables now; otherwise the first call does.

        InputError for a database from a newer version, which is left as it is.
        """
        self.database.migrate()

    def close(self) -> None:
        self.database.close()

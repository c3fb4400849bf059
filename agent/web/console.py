"""What the console's routes share."""

import asyncio
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from .. import status_file
from ..config.model import Config
from ..errors import SidecutError
from ..historian.errors import HistorianDown
from ..historian.records import Event
from ..historian.store import Historian
from ..sdk import NotReady
from ..training.job import Job, describe_version
from ..training.process import TrainingProcess
from .auth.sessions import Sessions
from .auth.throttle import Throttle
from .auth.user_cache import UserCache

# Seconds that a request waits for the database.
_DATABASE_WAIT = 8.0


class Refusal(Exception):
    """An answer with an HTTP status, and a sentence that says what to do."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers


class Console:
    def __init__(
        self,
        config: Config,
        login_code: str | None = None,
        tell: Callable[[str, str], None] = lambda kind, text: None,
    ) -> None:
        """`tell` sends the agent a new "login code" or a "fault"."""
        assert config.web is not None
        self.config = config
        self.settings = config.web
        self.tell = tell
        self._historian = Historian(
            config.historian, config.data_dir, config.agent.name, _DATABASE_WAIT
        )
        self.user_cache = UserCache(self._historian)
        self.sessions = Sessions(login_code, lambda code: tell("login code", code))
        self.throttle = Throttle()
        self.trainings: dict[str, asyncio.Task[None]] = {}
        self._one_training = asyncio.Lock()

    @property
    def historian(self) -> Historian:
        """Raises HistorianDown at once while it is known to be down, so that nobody waits."""
        if trouble := self.user_cache.trouble:
            raise HistorianDown(trouble)
        return self._historian

    def now(self) -> float:
        return status_file.plant_time(self.config.data_dir)

    def status(self) -> dict[str, Any]:
        return status_file.read_status(self.config.data_dir)

    def record(self, severity: str, source: str, message: str, user: str = "") -> None:
        self.historian.events.add(Event(self.now(), severity, source, message, user))

    def close(self) -> None:
        self.user_cache.stop()
        self._historian.close()

    def train(self, name: str, user: str) -> None:
        """Train in the background. The outcome is an event."""
        self.trainings[name] = asyncio.create_task(self._train(self.config, name, user))
        self.trainings[name].add_done_callback(lambda _: self.trainings.pop(name))

    async def _train(self, config: Config, name: str, user: str) -> None:
        async with self._one_training:
            with closing(TrainingProcess()) as process:
                try:
                    job = Job.of(config, name, "manual", self.now())
                    version = await process.run(job, config.training.timeout)
                except (NotReady, SidecutError) as error:
                    severity, message = "warning", f"not trained: {error}"
                else:
                    severity, message = "info", describe_version(version)
        with suppress(HistorianDown):
            await asyncio.to_thread(self.record, severity, name, message, user)

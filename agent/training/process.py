"""The process in which models are trained, so that no scan ever waits for one."""

import asyncio
from contextlib import closing
from multiprocessing.process import BaseProcess
from typing import Any

from ..errors import SidecutError
from ..historian.records import ModelVersion
from ..historian.store import Historian
from ..processes import spawn
from ..sdk import NotReady
from ..sdk.loading import describe_error
from ..sdk.settings import format_duration
from ..threads import Worker
from .job import Job, run_job


class TrainingProcess:
    """Starts with its first job, and again after it has died or been stopped."""

    def __init__(self) -> None:
        self._process: BaseProcess | None = None
        self._pipe: Any = None
        self._waiter = Worker("training")

    async def run(self, job: Job, timeout: float) -> ModelVersion:
        """Raises NotReady or SidecutError. If the caller gives up, the training is stopped."""
        try:
            async with asyncio.timeout(timeout):
                answer = await self._waiter.run(lambda: self._exchange(job))
        except TimeoutError:
            self.stop()
            limit = format_duration(timeout)
            raise SidecutError(f"it took longer than training.timeout, {limit}") from None
        except (EOFError, OSError):
            self.stop()
            raise SidecutError("the training process died") from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def stop(self) -> None:
        """Kill it. A model is stored in one transaction, so nothing is left half done."""
        if self._process is not None:
            self._process.kill()
            self._process = None

    def close(self) -> None:
        self.stop()
        self._waiter.close()

    def _exchange(self, job: Job) -> ModelVersion | Exception:
        if self._process is None or not self._process.is_alive():
            self._process, self._pipe = spawn(_serve)
        self._pipe.send(job)
        answer: ModelVersion | Exception = self._pipe.recv()
        return answer


def _serve(pipe: Any) -> None:
    while True:
        try:
            job = pipe.recv()
        except EOFError:
            return
        pipe.send(_answer(job))


def _answer(job: Job) -> ModelVersion | Exception:
    try:
        with closing(Historian(job.historian, job.data_dir, job.agent)) as historian:
            return run_job(job, historian)
    except NotReady as waiting:
        return NotReady(str(waiting))
    except Exception as error:
        return SidecutError(
            str(error) if isinstance(error, SidecutError) else describe_error(error)
        )

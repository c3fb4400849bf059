"""The simulated plant, its past and an agent, joined on one stepped clock."""

import asyncio
import re
import time
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np

from sidecut.simulators.dcs.server import StandInDcs

from ...config.load import load_config
from ...config.model import Config
from ...errors import InputError
from ...historian.records import LabEntry
from ...historian.store import Historian
from ...labs.judge_stored import review
from ...scan.clock import SteppedClock
from ...service.agent import Agent, lock_data_dir
from ...training.job import Job, run_job
from ..support.common import open_historian

SHIPPED_CONFIG = Path(__file__).parents[3] / "agent.toml"
MARK = "# The demo's copy. Edit it as you like; each start of the demo sets data_dir and url.\n"
# Simulated seconds.
_SYNC_EVERY = 60.0


@asynccontextmanager
async def simulated_plant(
    folder: Path,
    *,
    speed: float | None,
    text: str | None = None,
    say: Callable[[str], None] = lambda message: None,
    **plant_options: object,
) -> AsyncIterator[tuple[StandInDcs, Agent]]:
    """A served plant, and an agent for it that is ready to `run`. Time stands still until then.

    `text` is an agent.toml to use in place of the shipped one. A folder that has been used before
    goes on where it ended.
    """
    path = _place_config(folder, text)
    config = load_config(path)
    # Only this run's simulator has this namespace, and the agent talks to no server without it.
    proof = f"urn:sidecut:demo:{uuid.uuid4()}"
    with lock_data_dir(config), open_historian(config) as historian:
        newest = historian.readings.newest_time()
        start = (max(time.time(), newest or 0.0) // 60 + (newest is not None)) * 60
        options = {"auto_remote": True, "early_lab": True} | plant_options
        dcs = StandInDcs(start=start, port=0, extra_namespace=proof, **options)  # type: ignore[arg-type]
        if not historian.models.active():
            _give_a_past(dcs, config, historian, start, say)
    await dcs.start()
    try:
        _rewrite(path, r'^url = "opc\.tcp://[^"]*"', f'url = "{dcs.url}"')
        clock = SteppedClock(start, speed)
        agent = Agent(load_config(path), clock, simulator=proof, sync_every=_SYNC_EVERY)

        async def drive() -> None:
            periods = {unit.period for unit in dcs.site.units.values()}
            await agent.ready.wait()
            while True:
                # The plants change only when one of them takes a sample.
                await clock.sleep(min(period - clock.now() % period for period in periods))
                await dcs.advance_to(clock.now())

        driver = clock.spawn(drive())
        try:
            yield dcs, agent
        finally:
            driver.cancel()
            await asyncio.wait([driver])
    finally:
        await dcs.stop()


def _place_config(folder: Path, text: str | None) -> Path:
    path = folder / "agent.toml"
    ours = path.is_file() and MARK.encode().strip() in path.read_bytes()
    if not ours and (path.exists() or (folder / "historian.db").exists()):
        raise InputError(
            f"{folder} holds an agent's files that are not the demo's; use another --dir"
        )
    if not ours:
        folder.mkdir(parents=True, exist_ok=True)
        text = text or SHIPPED_CONFIG.read_text(encoding="utf-8")
        path.write_text(MARK + text, encoding="utf-8")
    _rewrite(path, r'^data_dir = "[^"]*"', 'data_dir = "."')
    config = load_config(path)
    if config.historian.url is not None or config.data_dir.resolve() != folder.resolve():
        raise InputError(f"{path}: the demo keeps its simulated data in its own folder only")
    return path


def _rewrite(path: Path, pattern: str, line: str) -> None:
    text = path.read_text(encoding="utf-8")
    path.write_text(re.sub(pattern, line, text, flags=re.MULTILINE), encoding="utf-8")


def _give_a_past(
    dcs: StandInDcs, config: Config, historian: Historian, now: float, say: Callable[[str], None]
) -> None:
    say("Simulating seven months of operation ...")
    recorded = {name: tag.node for scan in config.scans.values() for name, tag in scan.tags.items()}
    for past in dcs.past().values():
        tags = [name for name, node in recorded.items() if node in past.columns]
        if tags:
            # The row at `now` is left to the first scan.
            table = np.column_stack([past.columns[str(recorded[tag])][:-1] for tag in tags])
            historian.readings.import_rows([(past.times[:-1], tags, table)])
        historian.labs.add(
            [
                LabEntry("penetration", s.value, s.sampled_at, s.reported_at, "tag", "", str(s.id))
                for s in past.labs
            ]
        )
    review(historian, config, now)
    for name, plugin in config.plugins.items():
        if plugin.labs and plugin.training:
            say(f"Training {name} on {len(historian.labs.list())} lab results ...")
            run_job(Job.of(config, name, "start", now), historian)

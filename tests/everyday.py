"""A live loop in a real agent process, driven through everyday events in a random order.

Every write is judged as the server receives it, against what the people in the story have decided.

    python -m tests.everyday [--seeds 10] [--events 60]
"""

import argparse
import asyncio
import math
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from sidecut.agent import status_file
from sidecut.agent.config.load import load_config
from sidecut.agent.decisions import deciding
from tests.rig import SIDECUT, command, still_plant
from tests.waiting import until

PERIOD, MAX_MOVE, WIDEST = 0.4, 0.25, (365.0, 395.0)
# The cv lies above the lab's value, so the controller wants to go down; a blunder would send it up.
CONFIG = """
[servers.{server}]
url = "{url}"
security = "none"

[tags]
{cv} = {{ server = "{server}", node = "NS AY106.VALUE", frozen_after = "1s" }}
remote = {{ server = "{server}", node = "NS TIC101.REMOTE" }}
beat = {{ server = "{server}", node = "NS VACUUM.WATCHDOG", write = {{ min = 0, max = 30000 }} }}

[tags.{sp}]
server = "{server}"
node = "NS TIC101.SP"
write = {{ min = 365, max = 395, max_move = 0.25, permit = "remote" }}

[labs.{lab}]
tolerance = 20

[scans.main]
period = "400ms"
watchdog = "beat"
isolate = false

[[scans.main.plugins]]
name = "{last}"
type = "tests.probes:LastLab"
lab = "{lab}"

[[scans.main.plugins]]
name = "{pi}"
type = "pi"
mode = "active"
cv = "{cv}"
setpoint = "{last}.value"
mv = "{sp}"
gain = 0.01
reset_time = "{reset}ms"
""".replace("NS ", "nsu=urn:sidecut:simulator;s=")
EVENTS = (
    *("reload", "rename", "restart", "kill", "restore_historian", "restore_folder"),
    *("shadow", "shadow", "active", "active", "active", "narrow", "freeze", "thaw", "thaw"),
    *("lab", "blunder_twice"),
)


class Story:
    """It takes the place of the server's log of writes."""

    def __init__(self, folder, dcs, seed):
        self.folder, self.dcs, self.random = folder, dcs, random.Random(seed)
        self.path, self.data = folder / "agent.toml", folder / "data"
        self.names = {name: name for name in ("server", "cv", "sp", "lab", "last", "pi")}
        self.reset, self.samples = 100, 0
        self.process = None
        self.in_shadow = self.stuck = self.judged_bad = False
        self.limits = WIDEST
        self.setpoint, self.moved_at, self.scan_was_restarted = None, -math.inf, False
        self.move_times, self.faults, self.told = [], [], []
        dcs.write_log = self

    def append(self, write):
        if write.name != "TIC101.SP":
            return
        now, value, (low, high) = time.monotonic(), write.value, self.limits
        # One scan can be late and the next on time, but a restart has no such excuse.
        late_and_early = len(self.move_times) > 2 and now - self.move_times[-3] < PERIOD
        broken = {
            "a write after a person chose shadow": self.in_shadow,
            "a write outside the narrowed limits": not low <= value <= high,
            "a move larger than max_move": abs(value - self.setpoint) > MAX_MOVE + 1e-4,
            "two moves within a period": late_and_early
            or (self.scan_was_restarted and now - self.moved_at < PERIOD - 0.01),
            "a write from a sensor judged bad": self.judged_bad,
            "a move on a blunder": value > max(self.setpoint, low),
        }
        self.faults += [f"{fault}, after {self.told}" for fault, found in broken.items() if found]
        self.setpoint, self.moved_at, self.scan_was_restarted = value, now, False
        self.move_times.append(now)

    async def play(self, events):
        sensor = asyncio.create_task(self._wiggle())
        try:
            self._write_config()
            await self._set_by_hand(390.0)
            await self.lab()
            await self._start()
            await self._back_up()
            for event in events:
                self.told.append(event)
                await getattr(self, event)()
                await self._settle()
        finally:
            sensor.cancel()
            await self._end(signal.SIGKILL)

    async def reload(self):
        for _ in range(3):
            self.reset += 1
            await self._reload()

    async def rename(self):
        for key in self.random.sample(sorted(self.names), 3):
            old, self.names[key] = self.names[key], f"{key}{len(self.told)}"
            if key == "lab":
                self._write_config()
                assert await command("reload", self.path) == 2
                assert await command("rename", old, self.names[key], "-c", self.path) == 0
        await self._reload()

    async def restart(self):
        await self._end(signal.SIGTERM)
        assert self.process.returncode == 0
        await self._start()

    async def kill(self):
        await self._end(signal.SIGKILL)
        await self._start()

    async def restore_historian(self):
        await self._end(signal.SIGTERM)
        for file in self.data.glob("historian.db*"):
            file.unlink()
        shutil.copy(self.folder / "backup" / "historian.db", self.data)
        await self._start_restored()

    async def restore_folder(self):
        await self._end(signal.SIGTERM)
        shutil.rmtree(self.data)
        shutil.copytree(self.folder / "backup", self.data)
        # All else is lost with it, so the agent must not move until a person has looked.
        self.in_shadow, self.judged_bad, self.limits = True, False, WIDEST
        await self._start_restored()

    async def shadow(self):
        assert await command("mode", self.names["pi"], "shadow", "-c", self.path) == 0
        self.in_shadow = True

    async def active(self):
        self.in_shadow = False
        assert await command("mode", self.names["pi"], "active", "-c", self.path) == 0

    async def narrow(self):
        low = self.setpoint - self.random.uniform(0.6, 1.5)
        limits, self.limits = (max(low, WIDEST[0]), 394.0), WIDEST
        config = load_config(self.path)
        await asyncio.to_thread(deciding.set_limits, config, self.names["sp"], *limits, "ann")
        self.limits = limits
        if self.setpoint < limits[0]:
            await self._set_by_hand(limits[0])

    async def freeze(self):
        self.stuck = True
        await until(lambda: "frozen" in self._scan.get("doubtful_inputs", ""))
        self.judged_bad = True

    async def thaw(self):
        self.stuck = self.judged_bad = False

    async def lab(self):
        self.samples += 1
        sampled_at = time.strftime("%FT%TZ", time.gmtime(time.time() - 4e6 + 14400 * self.samples))
        value = self.random.randint(80, 90)
        arguments = self.names["lab"], value, "--sampled-at", sampled_at, "-c", self.path
        assert await command("lab", "add", *arguments) == 0

    async def blunder_twice(self):
        sample = self.random.choice([(), ("--sample-id", f"S-{len(self.told)}")])
        for _ in range(2):
            assert (
                await command("lab", "add", self.names["lab"], 140, *sample, "-c", self.path) == 0
            )

    @property
    def _scan(self):
        status = status_file.read_status(self.data)
        return status["scans"].get("main", {}) if status.get("pid") == self.process.pid else {}

    async def _settle(self):
        """A loop that may move must move, or the story would prove nothing."""
        moves, scans = len(self.move_times), self._scan.get("scans", 0)
        if self.in_shadow or self.stuck:
            await until(lambda: self._scan.get("scans", 0) >= scans + 2)
        else:
            await until(lambda: len(self.move_times) > moves, 60)

    async def _wiggle(self):
        while True:
            if not self.stuck:
                await self.dcs.write("AY106.VALUE", 110 + time.monotonic() % 1)
            await asyncio.sleep(0.05)

    async def _set_by_hand(self, value):
        self.setpoint = value
        await self.dcs.write("TIC101.OPERATOR_SP", value)
        await self.dcs.write("TIC101.REMOTE", True)

    def _write_config(self):
        self.path.write_text(CONFIG.format(url=self.dcs.url, reset=self.reset, **self.names))

    async def _reload(self):
        """Just after a move, which is when a forgetful agent would make the next too soon."""
        self._write_config()
        moves, log = len(self.move_times), self.folder / "log"
        reloads = log.read_text().count("reloaded;")
        if not (self.in_shadow or self.stuck):
            await until(lambda: len(self.move_times) > moves, 60)
        self.process.send_signal(signal.SIGHUP)
        await until(lambda: log.read_text().count("reloaded;") > reloads, 60)
        recent = self.move_times[max(moves - 1, 0) :]
        if len(recent) > 2 and recent[-1] - recent[-3] < PERIOD:
            self.faults.append(f"three moves within a period, after {self.told}")
        self.scan_was_restarted = len(self.move_times) <= moves + 1

    async def _start(self):
        self.scan_was_restarted = True
        with (self.folder / "log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                *SIDECUT, "run", self.path, stderr=log
            )
        await until(lambda: self._scan.get("scans") or self.process.returncode is not None)
        assert self.process.returncode is None, (self.folder / "log").read_text()[-2000:]

    async def _start_restored(self):
        if self.names["lab"] != self.backed_up_lab:
            assert (
                await command("rename", self.backed_up_lab, self.names["lab"], "-c", self.path) == 0
            )
        await self._start()

    async def _back_up(self):
        await self._settle()
        live = shutil.ignore_patterns("historian.db*", "spool", "*.tmp")
        shutil.copytree(self.data, self.folder / "backup", ignore=live)
        copy = self.folder / "backup" / "historian.db"
        assert await command("db", "backup", copy, "-c", self.path) == 0
        self.backed_up_lab = self.names["lab"]

    async def _end(self, how):
        if self.process is not None:
            with suppress(ProcessLookupError):
                self.process.send_signal(how)
            await until(lambda: self.process.returncode is not None, 60)


async def tell(folder, seed, count):
    """Every kind of event comes once before any comes again."""
    shuffler, events = random.Random(seed), []
    while len(events) < count:
        events += shuffler.sample(EVENTS, len(EVENTS))
    async with still_plant() as dcs:
        story = Story(folder, dcs, seed)
        await story.play(events[:count])
    return story


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--events", type=int, default=60)
    options = parser.parse_args()
    faults, told, writes = [], Counter(), 0
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        story = asyncio.run(tell(folder := Path(tempfile.mkdtemp()), seed, options.events))
        faults += [f"seed {seed}, in {folder}: {fault}" for fault in story.faults]
        told.update(story.told)
        writes += len(story.move_times)
        if not story.faults:
            shutil.rmtree(folder)
    print(f"{told.total()} events: {dict(told)}\n{writes} writes, {len(faults)} faults")
    raise SystemExit("\n".join(faults) or None)


if __name__ == "__main__":
    main()

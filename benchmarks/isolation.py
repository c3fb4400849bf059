"""What it costs to run plugins in other processes, and what a crash there costs another scan.

    python -m benchmarks.isolation

The plugins copy one tag, so all that is measured is the way to them and back. CPU is that of the
agent and its children together.
"""

import asyncio
import logging
import tempfile
import time
from pathlib import Path

import psutil

from tests.waiting import until

SCANS = 2000
WAYS = {"in the agent": False, "a process each": None, "one process for the scan": True}
NEIGHBOURS = """
[scans.fast]
period = "200ms"
watchdog = "beat"

[scans.trial]
period = "200ms"
max_megabytes = 400
plugins = [{{ name = "rogue", type = "tests.probes:Rogue", gate = '{gate}' }}]
"""


def family():
    return [psutil.Process(), *psutil.Process().children(recursive=True)]


async def cost(count, isolate):
    """Milliseconds of CPU for a scan, and the megabytes that the processes hold."""
    # Imported late, or each child would load them with this module and count them as its memory.
    from tests.agent.scan.desk import Desk

    plugins = [
        {"name": f"p{n}", "type": "tests.probes:Copy", "source": "wish"} for n in range(count)
    ]
    before = set(family())
    desk = Desk(*plugins, threaded=True, scan={"isolate": isolate})
    await desk.scanner.runner.launch(120)
    await desk.scan()
    members = [psutil.Process(), *(set(family()) - before)]
    began = sum(sum(member.cpu_times()[:2]) for member in members)
    for _ in range(SCANS):
        await desk.scan()
        assert not desk.scanner.fault, desk.scanner.fault
    cpu = sum(sum(member.cpu_times()[:2]) for member in members) - began
    megabytes = sum(member.memory_info().rss for member in members[1:]) / 1e6
    desk.scanner.runner.close()
    return 1000 * cpu / SCANS, megabytes


async def neighbours(folder):
    from tests.rig import messages, output, running, still_plant, write_config

    gate = folder / "gate"
    async with still_plant() as dcs:
        path = write_config(folder, dcs, NEIGHBOURS.format(gate=gate))
        async with running(path) as agent:
            pacer = agent.active.pacers["fast"]
            for number, misdeed in enumerate(("segfault", "leak", "hold the lock"), 1):
                pid = await until(lambda: output(agent, "rogue.pid"))
                scans, skipped, counted = pacer.scans, pacer.skipped, dcs.read("VACUUM.WATCHDOG")
                began = time.monotonic()
                gate.write_text(misdeed)
                await until(
                    lambda number=number: (
                        messages(folder).count("will be started again") >= number
                        and not output(agent, "rogue.pid")
                    )
                )
                gate.unlink(missing_ok=True)
                await until(lambda: output(agent, "rogue.pid") not in (None, pid))  # noqa: B023
                print(
                    f"{misdeed}: back after {time.monotonic() - began:.1f} s; the other scan ran "
                    f"{pacer.scans - scans} times, skipped {pacer.skipped - skipped}, and counted "
                    f"{dcs.read('VACUUM.WATCHDOG') - counted}"
                )


async def main():
    logging.disable()
    for count in (1, 5):
        figures = {way: await cost(count, isolate) for way, isolate in WAYS.items()}
        for way, (cpu, megabytes) in figures.items():
            ratio = cpu / figures["in the agent"][0]
            print(
                f"{count} plugins, {way}: {cpu:.2f} ms a scan ({ratio:.1f} ×), {megabytes:.0f} MB"
            )
    with tempfile.TemporaryDirectory() as folder:
        await neighbours(Path(folder))


if __name__ == "__main__":
    asyncio.run(main())

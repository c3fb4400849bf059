"""The cost of 10 to 100 soft sensors in one live agent, on the simulated vacuum unit.

Each sensor has its own copy of one trained model. The hours that are measured hold a lab result,
so they include the correction and retraining of every sensor.

    python -m benchmarks.many_sensors
"""

import asyncio
import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import psutil

from sidecut.agent.cli.demo.plant import SHIPPED_CONFIG, simulated_plant
from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config

COUNTS = (10, 30, 100)
MINUTES = 120
SENSOR = """
[[scans.vacuum.plugins]]
name = "pen{}"
type = "soft_sensor"
inputs = ["heater_outlet", "flash_pressure", "feed_rate", "stripping_steam"]
lab = "penetration"
"""


def cpu(process):
    return sum(process.cpu_times()[:2])


async def measure(folder, count):
    text = SHIPPED_CONFIG.read_text(encoding="utf-8").partition("[[scans.vacuum.plugins]]")[0]
    options = {"speed": None, "text": text + SENSOR.format(0), "units": ("vacuum",)}
    async with simulated_plant(folder, **options) as (_, agent):
        with (folder / "agent.toml").open("a", encoding="utf-8") as file:
            file.writelines(SENSOR.format(number) for number in range(1, count))
        agent.config = replace(load_config(folder / "agent.toml"), web=None)
        with open_historian(agent.config) as historian:
            model, payload = historian.models.active()["pen0"], historian.models.payload("pen0", 1)
            for number in range(1, count):
                historian.models.add(replace(model, plugin=f"pen{number}"), payload)

        async def run():
            process = psutil.Process()
            await agent.ready.wait()
            await agent.clock.sleep(60)
            before = cpu(process)
            await agent.clock.sleep(60 * MINUTES)
            while not agent.active.trainer.idle:
                await asyncio.sleep(0.5)
            await agent.clock.sleep(180)
            plugins = agent.status()["plugins"].values()
            assert all(plugin["quality"] != "bad" for plugin in plugins)
            assert len(agent.historian.models.list()) >= 2 * count
            training = sum(map(cpu, process.children()))
            figures = (cpu(process) - before, training, process.memory_info().rss / 1e6)
            agent.stop()
            return figures

        figures, _ = await asyncio.gather(agent.clock.spawn(run()), agent.run())
    return figures


def main():
    logging.getLogger("sidecut").addHandler(logging.NullHandler())
    print("sensors  agent CPU s  training CPU s  memory MB  CPU a sensor, against the first row")
    first = None
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            scanning, training, memory = asyncio.run(measure(Path(folder), count))
        each = (scanning + training) / count
        first = first or each
        print(f"{count:7} {scanning:12.1f} {training:15.1f} {memory:10.0f} {each / first:8.2f}")


if __name__ == "__main__":
    main()

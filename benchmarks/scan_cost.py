"""CPU, overruns and memory of the whole agent, beside clients that only read.

    python -m benchmarks.scan_cost [--tags 1000 5000 10000] [--scans 30] [--odd 0.05]

Each client runs in a process of its own and reads the same changing Doubles from a node-opcua
server once a second. The agent also checks each value (range, age, frozen time, rate) and records
it in SQLite. CPU is that of the client's whole process, idle time included, after a warm-up.
Needs Node and `npm install --no-package-lock` in tests/field.
"""

import argparse
import asyncio
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from tests.field.node_server import HERE, NAMESPACE, FieldServer, NodeProcess, missing, node

WARM_UP = 5
CLIENTS = {
    "stock": "asyncua, read only",
    "node": "node-opcua, read only",
    "agent": "sidecut, whole",
}
Figures = dict[str, float]


def tag_name(number: int) -> str:
    return f"Unit.Tag{number}.PV"


def peak_megabytes() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


async def run_stock(url: str, tags: int, scans: int, _: Path) -> Figures:
    from asyncua import Client

    # Its default watchdog would drop the session during a read that takes a second.
    async with Client(url, timeout=60, watchdog_intervall=60) as client:
        index = await client.get_namespace_index(NAMESPACE)
        nodes = [client.get_node(f"ns={index};s={tag_name(number)}") for number in range(tags)]
        before = good = overruns = 0.0
        for scan in range(-WARM_UP, scans):
            if scan == 0:
                before, good, overruns = time.process_time(), 0, 0
            due = time.monotonic() + 1
            good += sum(isinstance(value, float) for value in await client.read_values(nodes))
            overruns += time.monotonic() > due
            await asyncio.sleep(due - time.monotonic())
        cpu = time.process_time() - before
    return {"cpu": cpu, "scans": scans, "good": good, "overruns": overruns}


async def run_agent(url: str, tags: int, scans: int, folder: Path) -> Figures:
    from sidecut.agent.config.load import load_config
    from sidecut.agent.service.agent import Agent

    checks = 'range = [0, 1000], max_age = "1min", frozen_after = "1min", max_rate = 10'
    lines = ["[servers.dcs]", f'url = "{url}"', 'security = "none"', "[tags]"]
    lines += [
        f't{n} = {{ server = "dcs", node = "{node(tag_name(n))}", {checks} }}' for n in range(tags)
    ]
    lines += ["[scans.all]", 'period = "1s"', f"record = {[f't{n}' for n in range(tags)]}"]
    (folder / "agent.toml").write_text("\n".join(lines))
    agent = Agent(load_config(folder / "agent.toml"))
    running = asyncio.create_task(agent.run())
    await asyncio.wait(
        [running, asyncio.create_task(agent.ready.wait())], return_when="FIRST_COMPLETED"
    )
    if agent.active is None:
        raise SystemExit(f"the agent did not start: {running.exception()}")
    pacer = agent.active.pacers["all"]

    async def mark(count: int) -> tuple[float, int, int]:
        while pacer.scans < count:
            await asyncio.sleep(0.25)
        scanned, skipped = pacer.scans, pacer.skipped
        await asyncio.wrap_future(agent.recorder.flush())
        return time.process_time(), scanned, skipped

    first = await mark(WARM_UP)
    last = await mark(first[1] + scans)
    agent.stop()
    await running
    megabytes = peak_megabytes()
    # What counts is what arrived in the historian.
    with closing(sqlite3.connect(agent.config.data_dir / "historian.db")) as database:
        by_scan = "SELECT sum(quality = 'good') FROM readings GROUP BY time ORDER BY time"
        good = sum(count for (count,) in database.execute(by_scan).fetchall()[first[1] : last[1]])
    cpu, scanned, overruns = (last[field] - first[field] for field in range(3))
    return {
        "cpu": cpu,
        "scans": scanned,
        "good": good,
        "overruns": overruns,
        "megabytes": megabytes,
    }


def measure(client: str, url: str, tags: int, scans: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        if client == "node":
            command = [shutil.which("node"), HERE / "reader.js", url, tags, WARM_UP, scans, folder]
        else:
            command = [sys.executable, "-m", "benchmarks.scan_cost", "--tags", tags]
            command += ["--scans", scans, "--client", client, url, folder]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{CLIENTS[client]} failed:\n{done.stdout}{done.stderr}")
    return json.loads(done.stdout.rpartition("\n=")[2].splitlines()[0])


def furnish(server: FieldServer, tags: int, odd: float) -> None:
    """With `odd`, that share of the tags is in turn bad, text and an array."""
    oddities = [
        {"value": None, "status": "BadSensorFailure"},
        {"value": "AUTO", "type": "String"},
        {"value": [1, 2, 3]},
    ]
    every = round(1 / odd) if odd else 0
    traits = {
        tag_name(number): (
            oddities[number // every % 3]
            if every and number % every == 0
            else {"value": 500, "noise": 1}
        )
        | {"path": [f"Area{number // 100}"]}
        for number in range(tags)
    }
    server.set_many(traits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tags", type=int, nargs="+", default=[1000, 5000, 10000])
    parser.add_argument("--scans", type=int, default=30)
    parser.add_argument("--odd", type=float, default=0.0, help="share of bad, text or array tags")
    parser.add_argument("--client", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.client:
        client, url, folder = options.client
        run = run_agent if client == "agent" else run_stock
        figures = asyncio.run(run(url, options.tags[0], options.scans, Path(folder)))
        print(f"\n={json.dumps({'megabytes': peak_megabytes()} | figures)}")
        return
    if reason := missing():
        raise SystemExit(reason)

    with closing(NodeProcess()) as process:
        server = FieldServer(process)
        furnish(server, max(options.tags), options.odd)
        print("  tags  client                 ms/scan  µs/tag  ratio  overruns  good %  peak MB")
        for tags in options.tags:
            stock = 0.0
            for client, label in CLIENTS.items():
                got = measure(client, server.url, tags, options.scans)
                cost = got["cpu"] / got["scans"]
                stock = stock or cost
                print(
                    f"{tags:6}  {label:22}{1e3 * cost:8.1f}{1e6 * cost / tags:8.1f}"
                    f"{cost / stock:7.2f}{got['overruns']:10.0f}"
                    f"{100 * got['good'] / got['scans'] / tags:8.1f}{got['megabytes']:9.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
